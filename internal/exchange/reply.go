package exchange

import (
	"cmp"
	"net/http"
	"strconv"
	"strings"

	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
	weir "github.com/weir-limits/weir/sdk/go"
)

// Begin takes the reply's final status and its headers, which it changes to those for the customer.
func (x *Exchange) Begin(status int, header http.Header) {
	writeHeadroom(header, "Requests", x.Admission.Requests)
	writeHeadroom(header, "Tokens", x.Admission.Tokens)
	contentType := strings.ToLower(header.Get("Content-Type"))
	untyped := contentType == "" || strings.HasPrefix(contentType, "text/plain")
	switch {
	case status >= http.StatusMultipleChoices:
		x.Settle()
	case !IsEncoded(header) && (strings.HasPrefix(contentType, "text/event-stream") || (x.request.stream && untyped)):
		x.stream = newEventStream(x.request.hideUsage)
		header.Del("Content-Length")
		// This asks nginx not to buffer the stream.
		header.Set("X-Accel-Buffering", "no")
	default:
		x.whole = &wholeReply{}
		x.unsent, _ = strconv.ParseInt(header.Get("Content-Length"), 10, 64)
	}
}

// IsEncoded reports whether the headers are those of a compressed body.
func IsEncoded(header http.Header) bool {
	encoding := strings.Join(header.Values("Content-Encoding"), ",")
	return encoding != "" && !strings.EqualFold(encoding, "identity")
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

// Streaming reports whether the reply is a stream of events, each of which should be sent at once.
func (x *Exchange) Streaming() bool { return x.stream != nil }

// Feed takes the reply's next bytes, and returns those for the customer, which are valid until the
// next call. It settles before it returns the reply's end, so that the customer's next request finds
// the slot free and the counters right.
func (x *Exchange) Feed(p []byte) []byte {
	switch {
	case x.stream != nil:
		if p = x.stream.feed(p); x.stream.ended {
			x.Settle()
		}
	case x.whole != nil:
		x.whole.feed(p)
		if x.unsent -= int64(len(p)); x.unsent == 0 && len(p) > 0 {
			x.Settle()
		}
	}
	return p
}

// End returns the bytes that are still held back when the reply ends.
func (x *Exchange) End() []byte {
	if x.stream == nil {
		return nil
	}
	rest := x.stream.close()
	if x.stream.ended {
		x.Settle()
	}
	return rest
}

// Settle charges for what has passed. Calls after the first do nothing.
func (x *Exchange) Settle() {
	if x.settled {
		return
	}
	x.settled = true
	usage, produced := x.used()
	usage.ServiceTier = cmp.Or(usage.ServiceTier, x.request.assumedTier())
	switch {
	case produced:
		x.guard.Report(usage)
	case x.ctx.Err() != nil:
		// The upstream did not fail: the customer left, after the prompt was sent.
		usage.InputTokens = cmp.Or(usage.InputTokens, x.request.estimate.InputTokens)
		x.guard.Report(usage)
	default:
		x.guard.NothingUsed()
	}
	x.guard.Done(nil)
}

// used returns the reply's usage, or false if the reply failed before it held anything.
func (x *Exchange) used() (weir.Usage, bool) {
	switch {
	case x.stream != nil:
		return x.stream.used(x.request.estimate)
	case x.whole != nil:
		return x.whole.used(x.request)
	}
	return weir.Usage{}, false
}
