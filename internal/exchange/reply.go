package exchange

import (
	"cmp"
	"net/http"
	"strconv"
	"strings"

	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
)

// Begin takes the reply's final status and its headers, which it changes to those for the customer.
func (x *Exchange) Begin(status int, header http.Header) {
	writeHeadroom(header, "Requests", x.Admission.Requests)
	writeHeadroom(header, "Tokens", x.Admission.Tokens)
	contentType := strings.ToLower(header.Get("Content-Type"))
	untyped := contentType == "" || strings.HasPrefix(contentType, "text/plain")
	x.unsent, _ = strconv.ParseInt(header.Get("Content-Length"), 10, 64)
	switch {
	case status == http.StatusBadRequest:
		x.failure = &wholeReply{}
	case status >= http.StatusMultipleChoices:
		x.charge()
	case !IsEncoded(header) && (strings.HasPrefix(contentType, "text/event-stream") || (x.request.stream && untyped)):
		x.stream = &eventStream{hideUsage: x.request.hideUsage, holdsFinish: x.once, progress: newProgress(x.sentAt), report: &x.report, now: x.now, check: x.keepAhead}
		header.Del("Content-Length")
		// This asks nginx not to buffer the stream.
		header.Set("X-Accel-Buffering", "no")
	default:
		x.whole = &wholeReply{}
		x.readOnFor.Store(int64(usageTime))
	}
	if x.learning && x.capFields != nil && status < http.StatusMultipleChoices {
		x.capFields.learn(x.Admission.GetModel(), x.capField)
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

// StoppedAtLimit reports whether Weir has ended the stream because a hard budget or quota has no more room. The
// bytes that [Exchange.Feed] last returned then end in the API's error event, and nothing more may be sent.
func (x *Exchange) StoppedAtLimit() bool { return x.stream != nil && x.stream.stoppedAtLimit }

// Feed takes the reply's next bytes, and returns those for the customer, which are valid until the
// next call. It settles before it returns the reply's end, so that the customer's next request finds
// the slot free and the counters right. Go on feeding it after the customer has left.
func (x *Exchange) Feed(p []byte) []byte {
	ended := false
	if s := x.stream; s != nil {
		if x.outputAtLeaving < 0 && x.customer.Err() != nil {
			x.outputAtLeaving = s.count()
		}
		if p = s.feed(p); s.stoppedAtLimit {
			x.cancel()
		}
		ended = s.ended
	} else if whole := cmp.Or(x.whole, x.failure); whole != nil {
		whole.feed(p)
		x.unsent -= int64(len(p))
		ended = x.unsent == 0 && len(p) > 0
	}
	if ended {
		x.charge()
	} else if !x.settled {
		x.readOnFor.Store(int64(x.timeToReadOn()))
	}
	return p
}

// End returns the bytes that are still held back when the reply ends.
func (x *Exchange) End() []byte {
	if x.stream == nil || x.stream.stoppedAtLimit {
		return nil
	}
	rest := x.stream.close()
	if x.stream.ended {
		x.charge()
	}
	return rest
}
