package weirhttp

import (
	"context"
	"net/http"

	"github.com/weir-limits/weir/internal/exchange"
)

// forward admits a request, passes it to the next handler and settles what the reply used. It returns
// an error only if it has written nothing.
func (m *middleware) forward(w http.ResponseWriter, r *http.Request, request *exchange.Request, caller exchange.Caller) error {
	ctx, leave := context.WithCancel(r.Context())
	defer leave()
	x, err := request.Admit(ctx, m.client, caller)
	if err != nil {
		return err
	}
	reply := &replyWriter{ResponseWriter: w, exchange: x, leave: leave}
	// A reverse proxy panics when either side hangs up, so the settle must be deferred.
	defer x.Settle()
	m.next.ServeHTTP(reply, admitted(ctx, r, x))
	reply.finish()
	return nil
}

// A replyWriter passes a reply through its exchange.
type replyWriter struct {
	http.ResponseWriter
	exchange *exchange.Exchange
	begun    bool
	// leave tells the exchange that the customer has gone.
	leave func()
}

func (w *replyWriter) WriteHeader(status int) {
	if !w.begun && status >= http.StatusOK {
		w.begun = true
		w.exchange.Begin(status, w.Header())
	}
	w.ResponseWriter.WriteHeader(status)
}

func (w *replyWriter) begin() {
	if !w.begun {
		w.WriteHeader(http.StatusOK)
	}
}

func (w *replyWriter) Write(p []byte) (int, error) {
	w.begin()
	if err := w.send(w.exchange.Feed(p)); err != nil {
		return 0, err
	}
	return len(p), nil
}

func (w *replyWriter) send(p []byte) error {
	if len(p) == 0 {
		return nil
	}
	if _, err := w.ResponseWriter.Write(p); err != nil {
		w.leave()
		return err
	}
	if w.exchange.Streaming() {
		w.Flush()
	}
	return nil
}

// Flush implements [http.Flusher].
func (w *replyWriter) Flush() {
	w.begin()
	_ = http.NewResponseController(w.ResponseWriter).Flush()
}

// Unwrap serves [http.ResponseController].
func (w *replyWriter) Unwrap() http.ResponseWriter { return w.ResponseWriter }

// finish sends what is held back when the handler returns.
func (w *replyWriter) finish() {
	w.begin()
	_ = w.send(w.exchange.End())
}
