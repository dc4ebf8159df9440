package server

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"os"
	"slices"

	"github.com/weir-limits/weir/gen/weir/v1/weirv1connect"
	"github.com/weir-limits/weir/sdk/go/weirhttp"
	"github.com/weir-limits/weir/server/internal/core/auth"
	"github.com/weir-limits/weir/server/internal/core/catalog"
	"github.com/weir-limits/weir/server/internal/core/identity"
	"github.com/weir-limits/weir/server/internal/edge/proxy"
)

// EnvoyConfig holds the flags that begin with --envoy.
type EnvoyConfig struct {
	proxy.HookConfig
	// Listen is the address at which Envoy is trusted by its certificate. The other fields are for it.
	Listen                    string
	TLSCert, TLSKey, ClientCA string
	// ClientNames, if there are any, are the DNS names and URIs of which a certificate needs one.
	ClientNames []string
	// Workspace is the name or id of the workspace for which such an Envoy acts.
	Workspace string
	// Delegate lets it name callers by claims that it has verified, as the scope of that name does.
	Delegate bool
}

// tls returns the settings of the listener for certificates, or nil if there is none.
func (c *EnvoyConfig) tls() (*tls.Config, error) {
	given := []string{c.Listen, c.TLSCert, c.TLSKey, c.ClientCA}
	if slices.Max(given) == "" && len(c.ClientNames) == 0 && !c.Delegate {
		return nil, nil
	}
	if slices.Contains(given, "") {
		return nil, errors.New("--envoy-listen, --envoy-tls-cert, --envoy-tls-key and --envoy-client-ca go together, and --envoy-client-name and --envoy-delegate need them")
	}
	certificate, err := tls.LoadX509KeyPair(c.TLSCert, c.TLSKey)
	if err != nil {
		return nil, fmt.Errorf("--envoy-tls-cert and --envoy-tls-key: %w", err)
	}
	text, err := os.ReadFile(c.ClientCA)
	if err != nil {
		return nil, fmt.Errorf("--envoy-client-ca: %w", err)
	}
	authorities := x509.NewCertPool()
	if !authorities.AppendCertsFromPEM(text) {
		return nil, errors.New("--envoy-client-ca must be a file of PEM certificates")
	}
	return &tls.Config{Certificates: []tls.Certificate{certificate}, MinVersion: tls.VersionTLS12, ClientAuth: tls.RequireAndVerifyClientCert, ClientCAs: authorities}, nil
}

// takes reports whether a certificate that the CA has signed has one of the names of --envoy-client-name.
func (c *EnvoyConfig) takes(certificate *x509.Certificate) bool {
	return len(c.ClientNames) == 0 || slices.ContainsFunc(c.ClientNames, func(name string) bool {
		return slices.Contains(certificate.DNSNames, name) || slices.ContainsFunc(certificate.URIs, func(uri *url.URL) bool { return uri.String() == name })
	})
}

// mountEnvoy serves ext_proc to an Envoy with a token, and on a port of its own to one with a certificate.
func (s *Server) mountEnvoy(ctx context.Context, mux *http.ServeMux, directory *catalog.Catalog) error {
	config := &s.config.Envoy
	hook, err := proxy.NewHook(s.config.Proxy, config.HookConfig, proxy.Host{
		Admission: func(workspace string) weirv1connect.AdmissionServiceClient {
			// The hook checks that an Envoy may delegate before it names a group.
			return s.API.AdmissionClient(&auth.Principal{Workspace: workspace, Actor: "envoy", Scopes: auth.Admit | auth.Delegate})
		},
		CallerOf: func(workspace string, claims map[string]any) (catalog.Caller, error) {
			w := directory.Snapshot().Workspace(workspace)
			if err := w.Err(); err != nil {
				return catalog.Caller{}, err
			}
			return identity.CallerOf(w, claims)
		},
		GroupOf:  s.admission.GroupOf,
		Enter:    func(group string) weirhttp.Pass { return s.API.EnterGroup(group) },
		Stopping: s.stopping.Load,
		Log:      s.config.Log,
	})
	if err != nil {
		return err
	}
	s.closers = append(s.closers, hook.Close)
	hook.Mount(mux, func(r *http.Request) (*auth.Principal, error) { return s.API.Authorize(r, auth.Admit) })

	secure, err := config.tls()
	if secure == nil {
		return err
	}
	envoy := &auth.Principal{Workspace: findWorkspace(directory.Snapshot(), config.Workspace), Scopes: auth.Admit}
	if envoy.Workspace == "" {
		return fmt.Errorf("--envoy-workspace: there is no workspace %q; create it first", config.Workspace)
	}
	if config.Delegate {
		envoy.Scopes |= auth.Delegate
	}
	port, err := s.listen(ctx, "--envoy-listen", config.Listen, secure)
	if err != nil {
		return err
	}
	own := http.NewServeMux()
	s.mountHealth(own)
	hook.Mount(own, func(r *http.Request) (*auth.Principal, error) {
		if !config.takes(r.TLS.PeerCertificates[0]) {
			return nil, errors.New("its certificate has no name that --envoy-client-name lists")
		}
		return envoy, nil
	})
	port.Handler, s.EnvoyURL = own, port.url
	return nil
}
