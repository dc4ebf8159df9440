// Package weirhttp meters a net/http handler that speaks the OpenAI or Anthropic API. It is apart
// from package weir because it links a tokenizer.
package weirhttp

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"io"
	"log/slog"
	"net/http"
	"net/netip"
	"strconv"
	"strings"
	"sync/atomic"

	weir "github.com/weir-limits/weir/sdk/go"
)

const (
	maxBody = 32 << 20
	// uncheckedBody is how much of a body is read before its key is known to be good.
	uncheckedBody = 256 << 10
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

type admissionKey struct{}

// AdmissionFrom returns the admission of the request that [Middleware] passed on with ctx.
func AdmissionFrom(ctx context.Context) (weir.Admission, bool) {
	admission, ok := ctx.Value(admissionKey{}).(weir.Admission)
	return admission, ok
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
	route, method := routes[r.URL.Path], http.MethodPost
	listing := r.URL.Path == modelsPath || strings.HasPrefix(r.URL.Path, modelsPath+"/")
	if listing {
		method = http.MethodGet
	} else if route == nil || r.URL.RawPath != "" {
		return &refusal{status: http.StatusNotFound, code: "unmetered_path", message: "This path cannot be metered, so it is not served."}
	}
	if r.Method != method {
		w.Header().Set("Allow", method)
		return &refusal{status: http.StatusMethodNotAllowed, code: "method_not_allowed", message: "This path takes only " + method + "."}
	}
	key := customerKey(r.Header)
	if key == "" {
		return errNoKey
	}
	if listing {
		return m.listModels(w, r, key)
	}
	body, err := m.readBody(r, key)
	if err != nil {
		return err
	}
	call, err := parseCall(route, body)
	if err != nil {
		return err
	}
	guard, err := m.client.Guard(r.Context(), weir.Request{
		APIKey:          key,
		Model:           call.model,
		InputTokens:     call.estimate.InputTokens,
		MaxOutputTokens: call.estimate.OutputTokens,
		ServiceTier:     call.tier,
		NoOutput:        !route.generates(),
		EndUser:         call.endUser,
		ClientIP:        clientAddress(r, m.options.TrustedProxies),
	})
	if err != nil {
		return err
	}

	reply := &replyWriter{ResponseWriter: w, ctx: r.Context(), call: call, guard: guard}
	// A reverse proxy panics when either side hangs up, so the settle must be deferred.
	defer reply.settle()
	m.next.ServeHTTP(reply, admitted(r, guard.Admission, call.rewrite(guard.Model)))
	reply.finish()
	return nil
}

var errTooLarge = &refusal{status: http.StatusRequestEntityTooLarge, code: "request_too_large", message: "The request body must be at most 32 MiB."}

// readBody reads the whole body, but little of it for a stranger.
func (m *middleware) readBody(r *http.Request, key string) ([]byte, error) {
	if isEncoded(r.Header) {
		return nil, &refusal{status: http.StatusUnsupportedMediaType, code: "unsupported_encoding", message: "The request body must not be compressed."}
	}
	if r.ContentLength > maxBody {
		return nil, errTooLarge
	}
	body := bytes.NewBuffer(make([]byte, 0, min(max(r.ContentLength, 0), uncheckedBody)+bytes.MinRead))
	_, err := body.ReadFrom(io.LimitReader(r.Body, uncheckedBody))
	if err == nil && body.Len() == uncheckedBody {
		// What an outage means is left to Admit, which may fail open.
		_, keyErr := m.client.AllowedModels(r.Context(), key)
		if _, outage := errors.AsType[*weir.OutageError](keyErr); keyErr != nil && !outage {
			return nil, keyErr
		}
		_, err = body.ReadFrom(io.LimitReader(r.Body, maxBody+1-uncheckedBody))
	}
	if _, capped := errors.AsType[*http.MaxBytesError](err); capped || body.Len() > maxBody {
		return nil, errTooLarge
	}
	if err != nil {
		return nil, badRequest("", "The request body could not be read.")
	}
	return body.Bytes(), nil
}

func isEncoded(header http.Header) bool {
	encoding := strings.Join(header.Values("Content-Encoding"), ",")
	return encoding != "" && !strings.EqualFold(encoding, "identity")
}

// admitted returns the request for the next handler.
func admitted(r *http.Request, admission weir.Admission, body []byte) *http.Request {
	r = r.Clone(context.WithValue(r.Context(), admissionKey{}, admission))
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
