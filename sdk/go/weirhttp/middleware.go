// Package weirhttp meters a net/http handler that speaks the OpenAI or Anthropic API. It is apart
// from package weir because it links a tokenizer.
package weirhttp

import (
	"cmp"
	"context"
	"log/slog"
	"net/http"
	"net/netip"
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
	// EndUserHeader names a header that holds the end user. If a request has it, it wins over the body.
	EndUserHeader string
	// StrictFields refuses a request with a field or a kind of tool that Weir does not know.
	StrictFields bool
	// ServeTokenCounts passes /v1/messages/count_tokens and /v1/responses/input_tokens on, unmetered, for
	// a key that may call the model. Set it only if the next handler tells them from the other paths.
	ServeTokenCounts bool
	// Models lists what the next handler serves. GET /v1/models adds them for a key that may call "*".
	Models func(context.Context) []string
	// Enter is called with each request's key, which may be a false one, before its body is read. It
	// lets a server bound its memory. By default there is no bound.
	Enter func(apiKey string) Pass
}

// Middleware admits each POST to /v1/chat/completions, /v1/completions, /v1/embeddings,
// /v1/responses, /v1/responses/compact and /v1/messages, passes it to next, and settles the usage in
// the reply. It answers GET /v1/models itself, and refuses every other path. It takes Azure OpenAI's
// paths too, which reach next in their /v1 form.
//
// The request that next gets has no customer's key, and names the model that was granted. Replies
// are read as next writes them, so compression belongs outside the middleware.
//
// The request may have gained an output cap, and next is called again if it answers 400 or 422 to the
// way that cap is written. Its context outlasts the customer's while the usage is worth waiting for.
func Middleware(client *weir.Client, options Options, next http.Handler) http.Handler {
	options.Log = cmp.Or(options.Log, slog.Default())
	if options.Enter == nil {
		options.Enter = func(string) Pass { return freePass{} }
	}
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
	client    *weir.Client
	options   Options
	next      http.Handler
	capFields exchange.CapFields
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
	target, found := exchange.Resolve(r.URL.EscapedPath())
	if !found || (target.Route != nil && target.Route.CountsOnly && !m.options.ServeTokenCounts) {
		return &exchange.Refusal{Status: http.StatusNotFound, Code: "unmetered_path", Message: "This path cannot be metered, so it is not served."}
	}
	if method := target.Method(); r.Method != method {
		w.Header().Set("Allow", method)
		return &exchange.Refusal{Status: http.StatusMethodNotAllowed, Code: "method_not_allowed", Message: "This path takes only " + method + "."}
	}
	caller, pass, err := m.enter(r)
	if err != nil {
		return err
	}
	defer pass.Leave()
	if !pass.Hold(0) {
		return exchange.ErrOverloaded
	}
	if target.Route == nil {
		return m.listModels(w, r, caller, target.Model)
	}
	body, err := readBody(r, pass, func() error { return target.Route.Screen(r.Context(), m.client, caller) })
	if err != nil {
		if r.ProtoMajor == 1 {
			// To keep the connection, net/http would read more of the body before it answers.
			w.Header().Set("Connection", "close")
		}
		return err
	}
	request, err := target.Parse(body)
	if err != nil {
		return err
	}
	if err := request.ReadEndUser(r.Header, m.options.EndUserHeader); err != nil {
		return err
	}
	if r.URL.Path != target.Path {
		r = r.Clone(r.Context())
		r.URL.Path, r.URL.RawPath = target.Path, ""
	}
	if !target.Route.CountsOnly {
		return m.forward(w, r, request, caller)
	}
	x, err := request.Permit(r.Context(), m.client, caller)
	if err == nil {
		m.next.ServeHTTP(w, admitted(r.Context(), r, x))
	}
	return err
}

// admitted returns the request for the next handler.
func admitted(ctx context.Context, r *http.Request, x *exchange.Exchange) *http.Request {
	r = r.Clone(exchange.NewContext(ctx, x))
	for _, name := range exchange.KeyHeaders {
		r.Header.Del(name)
	}
	// A compressed reply would hide its usage, and another type or charset would change the body's meaning.
	r.Header.Set("Accept-Encoding", "identity")
	r.Header.Set("Content-Type", "application/json")
	x.Attach(r, exchange.Upstream{})
	return r
}
