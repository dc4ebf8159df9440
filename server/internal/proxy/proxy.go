// Package proxy puts the Go SDK's middleware in front of model servers, for "weir serve --upstream".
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
	"github.com/weir-limits/weir/server/internal/cidr"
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
	if err = errors.Join(err, config.check()); err != nil {
		return nil, err
	}
	trusted, err := cidr.Parse("--trusted-proxies", config.TrustedProxies)
	if err != nil {
		return nil, err
	}
	client, err := weir.New(weir.Config{
		Admission: admission,
		// The server merges its own calls to the stores, and in an outage the customer's client retries.
		DisableBatching: true,
		RetryFor:        -1,
		OnSettleError: func(_ string, usage weir.Usage, err error) {
			log.Error("The proxy gave up a settle", "input_tokens", usage.InputTokens, "output_tokens", usage.OutputTokens, "error", err)
		},
	})
	if err != nil {
		return nil, err
	}
	p := &Proxy{client: client, transport: newTransport(), running: newRunning()}
	p.handler = weirhttp.Middleware(client, weirhttp.Options{
		TrustedProxies:   trusted,
		Log:              log,
		EndUserHeader:    config.EndUserHeader,
		StrictFields:     config.StrictFields,
		ServeTokenCounts: true,
		Models:           newModelList(all, p.transport, log).get,
		Enter:            enter,
	}, p.running.cancellable(newForwarder(all, p.transport, log)))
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
