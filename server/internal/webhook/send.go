package webhook

import (
	"bytes"
	"context"
	"crypto/hmac"
	"crypto/sha256"
	"crypto/tls"
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/netip"
	"syscall"
	"time"
)

const (
	sendTimeout = 10 * time.Second
	// maxReply is how much of a reply is read, only so that its connection can be used again.
	maxReply = 16 << 10
)

// sender posts to receivers. It calls the transport and not a client, so it follows no redirect.
type sender struct{ transport *http.Transport }

func newSender(allow []netip.Prefix) *sender {
	// The guard sees the very address that is connected to, so no answer from DNS gets round it.
	dialer := &net.Dialer{Timeout: sendTimeout, Control: func(_, address string, _ syscall.RawConn) error {
		if target, err := netip.ParseAddrPort(address); err != nil || !permitted(target.Addr(), allow) {
			return errGuarded
		}
		return nil
	}}
	return &sender{&http.Transport{
		// A proxy would connect to addresses that the guard never saw.
		Proxy:                  nil,
		DialContext:            dialer.DialContext,
		TLSHandshakeTimeout:    sendTimeout,
		DisableCompression:     true,
		MaxIdleConns:           256,
		MaxIdleConnsPerHost:    2 * roundSize,
		IdleConnTimeout:        30 * time.Second,
		MaxResponseHeaderBytes: 64 << 10,
	}}
}

func (s *sender) close() { s.transport.CloseIdleConnections() }

func sign(secret string, body []byte) string {
	mac := hmac.New(sha256.New, []byte(secret))
	mac.Write(body)
	return "v1=" + hex.EncodeToString(mac.Sum(nil))
}

// post sends a body. It returns the part of the URL that is safe to show, and a sentence if it failed.
func (s *sender) post(ctx context.Context, url, secret, id string, body []byte) (receiver, problem string) {
	ctx, cancel := context.WithTimeout(ctx, sendTimeout)
	defer cancel()
	request, err := http.NewRequestWithContext(ctx, http.MethodPost, url, bytes.NewReader(body))
	if err != nil {
		return "", "The URL is not valid."
	}
	receiver, signature := request.URL.Scheme+"://"+request.URL.Host, sign(secret, body)
	request.Header.Set("Content-Type", "application/json")
	request.Header.Set("User-Agent", "Weir")
	request.Header.Set("X-Weir-Delivery", id)
	request.Header.Set("X-Weir-Signature", signature)
	request.Header.Set("X-Baseten-Signature", signature)
	if user := request.URL.User; user != nil {
		password, _ := user.Password()
		request.SetBasicAuth(user.Username(), password)
	}
	response, err := s.transport.RoundTrip(request)
	if err != nil {
		return receiver, explain(err)
	}
	_, _ = io.CopyN(io.Discard, response.Body, maxReply)
	_ = response.Body.Close()
	switch response.StatusCode / 100 {
	case 2:
		return receiver, ""
	case 3:
		return receiver, fmt.Sprintf("The receiver answered %d, and redirects are not followed.", response.StatusCode)
	}
	return receiver, fmt.Sprintf("The receiver answered %d.", response.StatusCode)
}

// explain never quotes an error, since its text can hold the URL or whatever the receiver sent.
func explain(err error) string {
	_, unresolved := errors.AsType[*net.DNSError](err)
	_, untrusted := errors.AsType[*tls.CertificateVerificationError](err)
	_, plain := errors.AsType[tls.RecordHeaderError](err)
	network, _ := errors.AsType[net.Error](err)
	switch {
	case errors.Is(err, errGuarded):
		return "The receiver's address is not public; the operator can permit it with --webhook-allow."
	case errors.Is(err, context.Canceled):
		return "Weir stopped before the receiver answered."
	case unresolved:
		return "The receiver's name could not be resolved."
	case network != nil && network.Timeout():
		return fmt.Sprintf("The receiver did not answer within %d s.", sendTimeout/time.Second)
	case errors.Is(err, syscall.ECONNREFUSED):
		return "The receiver refused the connection."
	case untrusted:
		return "The receiver's TLS certificate could not be verified."
	case plain:
		return "The receiver does not speak TLS."
	}
	return "The connection failed, or the answer was not HTTP."
}
