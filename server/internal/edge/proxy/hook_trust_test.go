package proxy_test

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"errors"
	"log/slog"
	"net"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"google.golang.org/grpc/credentials"

	"github.com/weir-limits/weir/server/internal/server"
	. "github.com/weir-limits/weir/server/internal/test/servertest"
)

// An authority signs certificates, and keeps each in a folder as NAME.pem and NAME.key. Its own is "ca".
type authority struct {
	t   testing.TB
	dir string
	own *tls.Certificate
}

func newAuthority(t testing.TB) *authority {
	a := &authority{t: t, dir: t.TempDir()}
	a.own = new(a.issue("ca"))
	return a
}

func (a *authority) path(file string) string { return filepath.Join(a.dir, file) }

func (a *authority) issue(name string) tls.Certificate {
	key, _ := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	leaf := &x509.Certificate{
		Subject: pkix.Name{CommonName: name}, NotAfter: time.Now().Add(time.Hour), IsCA: a.own == nil, BasicConstraintsValid: true,
		DNSNames: []string{name}, IPAddresses: []net.IP{{127, 0, 0, 1}}, URIs: []*url.URL{{Scheme: "spiffe", Host: "example.com", Path: "/" + name}},
	}
	parent, signer := leaf, any(key)
	if a.own != nil {
		parent, signer = a.own.Leaf, a.own.PrivateKey
	}
	signed, signErr := x509.CreateCertificate(rand.Reader, leaf, parent, key.Public(), signer)
	secret, _ := x509.MarshalPKCS8PrivateKey(key)
	public, private := pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: signed}), pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: secret})
	pair, err := tls.X509KeyPair(public, private)
	if err = errors.Join(signErr, err, os.WriteFile(a.path(name+".pem"), public, 0o600), os.WriteFile(a.path(name+".key"), private, 0o600)); err != nil {
		a.t.Fatal(err)
	}
	return pair
}

// trusted opens the port for an Envoy with one of the authority's certificates.
func (a *authority) trusted(config *server.Config) {
	a.issue("weir")
	c := &config.Envoy
	c.Listen, c.TLSCert, c.TLSKey, c.ClientCA = "127.0.0.1:0", a.path("weir.pem"), a.path("weir.key"), a.path("ca.pem")
}

func (a *authority) player(w *Weir, certificates ...tls.Certificate) player {
	roots := x509.NewCertPool()
	roots.AddCert(a.own.Leaf)
	return newPlayer(a.t, w.Servers[0].EnvoyURL, credentials.NewTLS(&tls.Config{RootCAs: roots, Certificates: certificates}))
}

func TestTheHooksTokenChoosesTheWorkspace(t *testing.T) {
	t.Parallel()
	w := Embedded(t)
	other := w.NewWorkspace("other")
	ours, theirs, e := w.Key(w.Group()), other.Key(other.Group()), playEnvoy(t, w.Client)
	token := other.Write("POST", "/v1/tokens", M{"name": "envoy", "scopes": []string{"admit"}})
	e.token = token.Text("token")
	e.post(chat, theirs, M{"model": Model}).forwarded()
	e.post(chat, ours, M{"model": Model}).stopped(401, "invalid_api_key")

	// An Envoy that fails open would take an error of the stream alone as leave to go on.
	other.Write("DELETE", "/v1/tokens/"+token.Text("id"), nil)
	for _, e.token = range []string{e.token, "", theirs, other.Write("POST", "/v1/tokens", M{"name": "reader", "scopes": []string{"read"}}).Text("token")} {
		e.post(chat, theirs, M{"model": Model}).stopped(500, "gateway_misconfigured")
	}
}

func TestTheHookTrustsACertificateOfTheRightAuthorityAndName(t *testing.T) {
	t.Parallel()
	ca := newAuthority(t)
	w := Embedded(t, ca.trusted, func(config *server.Config) { config.Envoy.ClientNames = []string{"envoy", "spiffe://example.com/mesh"} })
	key := w.Key(w.Group())
	for _, name := range []string{"envoy", "mesh"} {
		ca.player(w, ca.issue(name)).post(chat, key, M{"model": Model}).answer(200).finish(wholeReplies[chat])
	}
	ca.player(w, ca.issue("printer")).post(chat, key, M{"model": Model}).stopped(500, "gateway_misconfigured")
	for _, e := range []player{ca.player(w), ca.player(w, newAuthority(t).issue("envoy"))} {
		if _, err := e.client.Process(t.Context()); err == nil {
			t.Error("a stream was opened without a good certificate")
		}
	}

	other := w.NewWorkspace("other")
	theirs := other.Key(other.Group())
	w.Config.Envoy.Workspace = "other"
	w.Restart()
	e := ca.player(w, ca.issue("envoy"))
	e.post(chat, theirs, M{"model": Model}).forwarded()
	e.post(chat, key, M{"model": Model}).stopped(401, "invalid_api_key")
}

func TestABadEnvoyFlagStopsTheStart(t *testing.T) {
	t.Parallel()
	ca, data := newAuthority(t), t.TempDir()
	for flag, spoil := range map[string]func(*server.EnvoyConfig){
		"--envoy-cap-field number 2":   func(c *server.EnvoyConfig) { c.CapFields = []string{"max_tokens", "a=tokens"} },
		"--envoy-keep-header number 1": func(c *server.EnvoyConfig) { c.KeepHeaders = []string{"x-api-key"} },
		"--envoy-unseen-input":         func(c *server.EnvoyConfig) { c.UnseenInput = -1 },
		"--envoy-body-timeout":         func(c *server.EnvoyConfig) { c.BodyTimeout = 0 },
		"go together":                  func(c *server.EnvoyConfig) { c.ClientCA = "" },
		"--envoy-client-ca must":       func(c *server.EnvoyConfig) { c.ClientCA = c.TLSKey },
		"--envoy-workspace":            func(c *server.EnvoyConfig) { c.Workspace = "absent" },
	} {
		config := server.Defaults()
		config.Listen, config.Data, config.Log = "127.0.0.1:0", data, slog.New(slog.DiscardHandler)
		ca.trusted(&config)
		spoil(&config.Envoy)
		if _, err := server.Start(t.Context(), config); err == nil || !strings.Contains(err.Error(), flag) {
			t.Errorf("got %v, want an error about %s", err, flag)
		}
	}
}
