package weirhttp

import (
	"cmp"
	"context"
	"net/http"
	"strconv"
	"strings"

	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
	weir "github.com/weir-limits/weir/sdk/go"
)

// A replyWriter passes a reply on and settles what it used. It settles just before the reply's end
// goes out, so that the customer's next request finds the slot free and the counters right.
type replyWriter struct {
	http.ResponseWriter
	ctx   context.Context
	call  *call
	guard *weir.Guard

	status int
	// At most one of these is set, once the status shows success.
	stream *eventStream
	whole  *wholeReply
	// unsent is what remains of a declared Content-Length.
	unsent int64
	// hungUp says that a write to the customer failed.
	hungUp  bool
	settled bool
}

func (w *replyWriter) WriteHeader(status int) {
	if w.status == 0 && status >= http.StatusOK {
		w.status = status
		w.begin()
	}
	w.ResponseWriter.WriteHeader(status)
}

func (w *replyWriter) begin() {
	header := w.Header()
	writeHeadroom(header, "Requests", w.guard.Requests)
	writeHeadroom(header, "Tokens", w.guard.Tokens)
	contentType := strings.ToLower(header.Get("Content-Type"))
	untyped := contentType == "" || strings.HasPrefix(contentType, "text/plain")
	switch {
	case w.status >= http.StatusMultipleChoices:
		w.settle()
	case !isEncoded(header) && (strings.HasPrefix(contentType, "text/event-stream") || (w.call.stream && untyped)):
		w.stream = newEventStream(w.call.hideUsage)
		header.Del("Content-Length")
		// This asks nginx not to buffer the stream.
		header.Set("X-Accel-Buffering", "no")
	default:
		w.whole = &wholeReply{}
		w.unsent, _ = strconv.ParseInt(header.Get("Content-Length"), 10, 64)
	}
}

// writeHeadroom replaces an upstream's figures, which are not the customer's, with Weir's.
func writeHeadroom(header http.Header, kind string, room *weirv1.Headroom) {
	limit, remaining, reset := "X-Ratelimit-Limit-"+kind, "X-Ratelimit-Remaining-"+kind, "X-Ratelimit-Reset-"+kind
	if room == nil {
		header.Del(limit)
		header.Del(remaining)
		header.Del(reset)
		return
	}
	header.Set(limit, strconv.FormatInt(room.GetLimit(), 10))
	header.Set(remaining, strconv.FormatInt(room.GetRemaining(), 10))
	header.Set(reset, strconv.FormatInt(room.GetResetSeconds(), 10)+"s")
}

func (w *replyWriter) Write(p []byte) (int, error) {
	if w.status == 0 {
		w.WriteHeader(http.StatusOK)
	}
	if w.stream != nil {
		if err := w.sendEvents(w.stream.feed(p)); err != nil {
			return 0, err
		}
		return len(p), nil
	}
	if w.whole != nil {
		w.whole.feed(p)
		if w.unsent -= int64(len(p)); w.unsent == 0 && len(p) > 0 {
			w.settle()
		}
	}
	return w.ResponseWriter.Write(p)
}

func (w *replyWriter) sendEvents(events []byte) error {
	if w.stream.ended {
		w.settle()
	}
	if len(events) == 0 {
		return nil
	}
	if _, err := w.ResponseWriter.Write(events); err != nil {
		w.hungUp = true
		return err
	}
	w.Flush()
	return nil
}

// Flush implements [http.Flusher].
func (w *replyWriter) Flush() {
	if w.status == 0 {
		w.WriteHeader(http.StatusOK)
	}
	_ = http.NewResponseController(w.ResponseWriter).Flush()
}

// Unwrap serves [http.ResponseController].
func (w *replyWriter) Unwrap() http.ResponseWriter { return w.ResponseWriter }

// finish sends what is held back when the handler returns.
func (w *replyWriter) finish() {
	if w.status == 0 {
		w.WriteHeader(http.StatusOK)
	}
	if w.stream != nil {
		_ = w.sendEvents(w.stream.close())
	}
}

func (w *replyWriter) settle() {
	if w.settled {
		return
	}
	w.settled = true
	usage, produced := w.used()
	usage.ServiceTier = cmp.Or(usage.ServiceTier, w.call.assumedTier())
	switch {
	case produced:
		w.guard.Report(usage)
	case w.hungUp || w.ctx.Err() != nil:
		// The upstream did not fail: the customer left, after the prompt was sent.
		usage.InputTokens = cmp.Or(usage.InputTokens, w.call.estimate.InputTokens)
		w.guard.Report(usage)
	default:
		w.guard.NothingUsed()
	}
	w.guard.Done(nil)
}

// used returns the reply's usage, or false if the reply failed before it held anything.
func (w *replyWriter) used() (weir.Usage, bool) {
	switch {
	case w.stream != nil:
		return w.stream.used(w.call.estimate)
	case w.whole != nil:
		return w.whole.used(w.call)
	}
	return weir.Usage{}, false
}
