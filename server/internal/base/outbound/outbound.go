// Package outbound calls the URLs that a workspace's managers choose, such as those of webhooks and identity
// providers. It reaches only public addresses, and the networks that the operator allows.
package outbound

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"net/http"
	"net/netip"
	"syscall"
	"time"
)

// Timeout is how long a call may take.
const Timeout = 10 * time.Second

var errPlain = errors.New("plain HTTP to an address that is not allowed")

// NewTransport returns a transport that passes the guard. Called without a client, it follows no redirect.
func NewTransport(allow []netip.Prefix) *http.Transport {
	return newTransport(func(address netip.Addr) error {
		if !permitted(address, allow) {
			return errGuarded
		}
		return nil
	})
}

func newTransport(check func(netip.Addr) error) *http.Transport {
	// The check sees the very address that is connected to, so no answer from DNS gets round it.
	dialer := &net.Dialer{Timeout: Timeout, Control: func(_, address string, _ syscall.RawConn) error {
		target, err := netip.ParseAddrPort(address)
		if err != nil {
			return errGuarded
		}
		return check(target.Addr())
	}}
	return &http.Transport{
		// A proxy would connect to addresses that the guard never saw.
		Proxy:                  nil,
		DialContext:            dialer.DialContext,
		TLSHandshakeTimeout:    Timeout,
		DisableCompression:     true,
		MaxIdleConns:           256,
		IdleConnTimeout:        30 * time.Second,
		MaxResponseHeaderBytes: 64 << 10,
	}
}

// NewClient returns a client for calls whose replies are trusted. It passes the guard and follows no
// redirect, and it speaks plain HTTP only to the networks that the operator allows.
func NewClient(allow []netip.Prefix) *http.Client {
	plain := newTransport(func(address netip.Addr) error { return checkPlain(address, allow) })
	return &http.Client{
		Transport:     &byScheme{secure: NewTransport(allow), plain: plain},
		Timeout:       Timeout,
		CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
	}
}

type byScheme struct{ secure, plain *http.Transport }

func (t *byScheme) RoundTrip(request *http.Request) (*http.Response, error) {
	if request.URL.Scheme == "https" {
		return t.secure.RoundTrip(request)
	}
	return t.plain.RoundTrip(request)
}

func (t *byScheme) CloseIdleConnections() {
	t.secure.CloseIdleConnections()
	t.plain.CloseIdleConnections()
}

// Explain says in a sentence why a call to a peer, such as "receiver", failed. It never quotes the error,
// whose text can hold the URL or whatever the peer sent.
func Explain(peer string, err error) string {
	_, unresolved := errors.AsType[*net.DNSError](err)
	_, untrusted := errors.AsType[*tls.CertificateVerificationError](err)
	_, plain := errors.AsType[tls.RecordHeaderError](err)
	network, _ := errors.AsType[net.Error](err)
	switch {
	case errors.Is(err, errGuarded):
		return "The " + peer + "'s address is not public; the operator can permit it with --webhook-allow."
	case errors.Is(err, errPlain):
		return "The " + peer + "'s URL must use https, unless --webhook-allow names its network."
	case errors.Is(err, context.Canceled):
		return "Weir stopped before the " + peer + " answered."
	case unresolved:
		return "The " + peer + "'s name could not be resolved."
	case network != nil && network.Timeout():
		return fmt.Sprintf("The %s did not answer within %d s.", peer, Timeout/time.Second)
	case errors.Is(err, syscall.ECONNREFUSED):
		return "The " + peer + " refused the connection."
	case untrusted:
		return "The " + peer + "'s TLS certificate could not be verified."
	case plain || errors.Is(err, http.ErrSchemeMismatch):
		return "The " + peer + " does not speak TLS."
	}
	return "The connection failed, or the answer was not HTTP."
}
