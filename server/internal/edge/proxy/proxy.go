// Package proxy puts the Go SDK's middleware in front of model servers: as Weir's own proxy, for
// "weir serve --upstream", and as a hook in Envoy.
package proxy

import (
	"context"
	"errors"
	"log/slog"
	"net/http"

	"github.com/rs/cors"

	"github.com/weir-limits/weir/gen/weir/v1/weirv1connect"
	weir "github.com/weir-limits/weir/sdk/go"
	"github.com/weir-limits/weir/sdk/go/weirhttp"
	"github.com/weir-limits/weir/server/internal/base/cidr"
)

// patterns are the parts of /v1 that the proxy takes from the API, and Azure OpenAI's paths. It refuses
// what it cannot meter within them, and the API refuses all else.
var patterns = []string{
	"/v1/chat/completions", "/v1/completions", "/v1/embeddings", "/v1/responses", "/v1/responses/",
	"/v1/messages", "/v1/messages/", "/v1/models", "/v1/models/", "/openai/",
}

// Proxy meters requests and forwards them to their upstreams.
type Proxy struct {
	handler   http.Handler
	client    *weir.Client
	transport *http.Transport
	running   *running
}

// New returns a proxy that gets its decisions from admission, which is in this process, and the room for
// each request from enter.
func New(config Config, admission weirv1connect.AdmissionServiceClient, enter func(apiKey string) weirhttp.Pass, log *slog.Logger) (*Proxy, error) {
	all, err := config.upstreams()
	if err != nil {
		return nil, err
	}
	options, err := config.options(log)
	if err != nil {
		return nil, err
	}
	p := &Proxy{client: newClient(admission, log), transport: newTransport(), running: newRunning()}
	options.Models, options.Enter = newModelList(all, p.transport, log).get, enter
	p.handler = weirhttp.Middleware(p.client, options, p.running.cancellable(newForwarder(all, p.transport, log)))
	if len(config.CORSOrigins) > 0 {
		p.handler = cors.New(cors.Options{
			AllowedOrigins: config.CORSOrigins,
			AllowedMethods: []string{http.MethodGet, http.MethodPost},
			// The official clients send many headers of their own, and a page sends no cookie.
			AllowedHeaders: []string{"*"},
			ExposedHeaders: []string{"*"},
			MaxAge:         3600,
		}).Handler(p.handler)
	}
	return p, nil
}

// options returns what the flags ask of the middleware, in the proxy and in the hook alike.
func (c Config) options(log *slog.Logger) (weirhttp.Options, error) {
	trusted, err := cidr.Parse("--trusted-proxies", c.TrustedProxies)
	options := weirhttp.Options{TrustedProxies: trusted, Log: log, EndUserHeader: c.EndUserHeader, StrictFields: c.StrictFields, ServeTokenCounts: true}
	return options, errors.Join(c.check(), err)
}

// newClient returns a client of this process.
func newClient(admission weirv1connect.AdmissionServiceClient, log *slog.Logger) *weir.Client {
	// New checks only what is not set here.
	client, _ := weir.New(weir.Config{
		Admission: admission,
		// The server merges its own calls to the stores, and in an outage the customer's client retries.
		DisableBatching: true,
		RetryFor:        -1,
		OnSettleError: func(_ string, usage weir.Usage, err error) {
			log.Error("The proxy gave up a settle", "input_tokens", usage.InputTokens, "output_tokens", usage.OutputTokens, "error", err)
		},
	})
	return client
}

// Mount adds the proxy's routes to a mux.
func (p *Proxy) Mount(mux *http.ServeMux) {
	for _, pattern := range patterns {
		mux.Handle(pattern, p.running.awaited(p.handler))
	}
}

// Close settles the requests that are still running, and makes a last attempt at the settles that met an
// outage. The customers' connections must be closed, and the stores still open.
func (p *Proxy) Close() error {
	p.running.stop()
	p.transport.CloseIdleConnections()
	return p.client.Close(context.Background())
}
