// Package weirhttp meters a net/http handler that speaks the OpenAI or Anthropic API. It is apart
// from package weir because it links a tokenizer.
package weirhttp

import (
	"bytes"
	"cmp"
	"context"
	"io"
	"log/slog"
	"net/http"
	"net/netip"
	"strconv"
	"strings"
	"sync/atomic"

	"github.com/weir-limits/weir/internal/exchange"
	weir "github.com/weir-limits/weir/sdk/go"
)

// Options configures [Middleware].
type Options struct {
	// TrustedProxies are the peers whose X-Forwarded-For is believed. By default none is.
	TrustedProxies []netip.Prefix
	// Log takes the causes that customers are not told. The default is slog's.
	Log *slog.Logger
}

// Middleware admits each POST to /v1/chat/completions, /v1/completions, /v1/embeddings,
// /v1/responses and /v1/messages, passes it to next, and settles the usage in the reply. It answers
// GET /v1/models itself, and refuses every other path.
//
// The request that next gets has no customer's key, and names the model that was granted. Replies
// are read as next writes them, so compression belongs outside the middleware.
func Middleware(client *weir.Client, options Options, next http.Handler) http.Handler {
	options.Log = cmp.Or(options.Log, slog.Default())
	return &middleware{client: client, options: options, next: next}
}

// AdmissionFrom returns the admission of the request that [Middleware] passed on with ctx.
func AdmissionFrom(ctx context.Context) (weir.Admission, bool) {
	if x := exchange.FromContext(ctx); x != nil {
		return x.Admission, true
	}
	return weir.Admission{}, false
}

type middleware struct {
	client  *weir.Client
	options Options
	next    http.Handler
	// loggedAt is the second of the last entry in the log.
	loggedAt atomic.Int64
}

func (m *middleware) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	if err := m.serve(w, r); err != nil {
		m.writeError(w, r, err)
	}
}

// serve returns an error only if it has written nothing.
func (m *middleware) serve(w http.ResponseWriter, r *http.Request) error {
	route, method := exchange.RouteOf(r.URL.Path), http.MethodPost
	listing := r.URL.Path == modelsPath || strings.HasPrefix(r.URL.Path, modelsPath+"/")
	if listing {
		method = http.MethodGet
	} else if route == nil || r.URL.RawPath != "" {
		return &exchange.Refusal{Status: http.StatusNotFound, Code: "unmetered_path", Message: "This path cannot be metered, so it is not served."}
	}
	if r.Method != method {
		w.Header().Set("Allow", method)
		return &exchange.Refusal{Status: http.StatusMethodNotAllowed, Code: "method_not_allowed", Message: "This path takes only " + method + "."}
	}
	key := customerKey(r.Header)
	if key == "" {
		return exchange.ErrNoKey
	}
	if listing {
		return m.listModels(w, r, key)
	}
	body, err := m.readBody(r, key)
	if err != nil {
		return err
	}
	request, err := exchange.Parse(route, body)
	if err != nil {
		return err
	}
	return m.forward(w, r, request, exchange.Caller{APIKey: key, ClientIP: clientAddress(r, m.options.TrustedProxies)})
}

// admitted returns the request for the next handler.
func admitted(ctx context.Context, r *http.Request, body []byte) *http.Request {
	r = r.Clone(ctx)
	r.Header.Del("Authorization")
	r.Header.Del("X-Api-Key")
	// A compressed reply would hide its usage, and another type or charset would change the body's meaning.
	r.Header.Set("Accept-Encoding", "identity")
	r.Header.Set("Content-Type", "application/json")
	r.Header.Set("Content-Length", strconv.Itoa(len(body)))
	r.ContentLength, r.TransferEncoding, r.Trailer = int64(len(body)), nil, nil
	r.GetBody = func() (io.ReadCloser, error) { return io.NopCloser(bytes.NewReader(body)), nil }
	r.Body, _ = r.GetBody()
	return r
}
