package weirhttp

import (
	"context"
	"maps"
	"net/http"

	"github.com/weir-limits/weir/internal/exchange"
)

// maxHeldError is how much of an error is held back while its request may yet be sent again.
const maxHeldError = 64 << 10

// forward admits a request, passes it to the next handler and settles what the reply used. It returns
// an error only if it has written nothing.
func (m *middleware) forward(w http.ResponseWriter, r *http.Request, request *exchange.Request, caller exchange.Caller) error {
	if m.options.StrictFields {
		if err := request.CheckStrictly(); err != nil {
			return err
		}
	}
	ctx, leave := context.WithCancel(r.Context())
	defer leave()
	x, err := request.Admit(ctx, m.client, caller)
	if err != nil {
		return err
	}
	// A reverse proxy panics when either side hangs up, so the settle must be deferred.
	defer x.Settle()
	x.Recall(&m.capFields)
	for headers := w.Header().Clone(); ; {
		reply := &replyWriter{ResponseWriter: w, exchange: x, leave: leave}
		reply.serve(m.next, admitted(x.Context(), r, x))
		if reply.held == 0 || !x.Retry(reply.heldBody) {
			reply.finish()
			return nil
		}
		clear(w.Header())
		maps.Copy(w.Header(), headers)
	}
}

// A replyWriter passes a reply through its exchange. It takes writes after the customer has left, so
// that the handler goes on to the usage, until the exchange's context ends.
type replyWriter struct {
	http.ResponseWriter
	exchange *exchange.Exchange
	// leave tells the exchange that the customer has gone.
	leave func()
	begun bool
	// held is the status of an error that is held back, or 0.
	held     int
	heldBody []byte
}

// serve calls the handler. When Weir has cut a stream off, a reverse proxy panics with http.ErrAbortHandler. The
// panic ends here, so that the customer gets the error event and a clean end.
func (w *replyWriter) serve(next http.Handler, r *http.Request) {
	defer func() {
		if !w.exchange.StoppedAtLimit() {
			return
		}
		if cause := recover(); cause != nil && cause != any(http.ErrAbortHandler) {
			panic(cause)
		}
	}()
	next.ServeHTTP(w, r)
}

func (w *replyWriter) WriteHeader(status int) {
	switch {
	case w.held != 0:
	case w.begun || status < http.StatusOK:
		w.ResponseWriter.WriteHeader(status)
	case w.exchange.MayRetry(status):
		w.held = status
	default:
		w.begin(status)
	}
}

// begin sends the status, unless one has been sent. An error that was held back goes in its place.
func (w *replyWriter) begin(status int) {
	if w.begun {
		return
	}
	if w.held != 0 {
		status, w.held = w.held, 0
	}
	w.begun = true
	w.exchange.Begin(status, w.Header())
	w.ResponseWriter.WriteHeader(status)
	w.send(w.exchange.Feed(w.heldBody))
}

func (w *replyWriter) Write(p []byte) (int, error) {
	if w.held != 0 && len(w.heldBody)+len(p) <= maxHeldError {
		w.heldBody = append(w.heldBody, p...)
		return len(p), nil
	}
	w.begin(http.StatusOK)
	w.send(w.exchange.Feed(p))
	if err := w.exchange.Context().Err(); err != nil {
		return 0, err
	}
	return len(p), nil
}

func (w *replyWriter) send(p []byte) {
	if len(p) == 0 {
		return
	}
	if _, err := w.ResponseWriter.Write(p); err != nil {
		w.leave()
	} else if w.exchange.Streaming() {
		w.Flush()
	}
}

// Flush implements [http.Flusher].
func (w *replyWriter) Flush() {
	if w.held == 0 {
		w.begin(http.StatusOK)
		_ = http.NewResponseController(w.ResponseWriter).Flush()
	}
}

// Unwrap serves [http.ResponseController].
func (w *replyWriter) Unwrap() http.ResponseWriter { return w.ResponseWriter }

// finish sends what is held back when the handler returns.
func (w *replyWriter) finish() {
	w.begin(http.StatusOK)
	w.send(w.exchange.End())
}
