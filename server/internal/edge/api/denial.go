package api

import (
	"cmp"
	"net/http"
	"net/url"
	"strconv"
	"strings"

	"google.golang.org/protobuf/proto"

	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
	"github.com/weir-limits/weir/server/internal/base/fault"
	"github.com/weir-limits/weir/server/internal/base/wirejson"
	"github.com/weir-limits/weir/server/internal/core/admission"
	"github.com/weir-limits/weir/server/internal/core/meter"
)

// longestRetry is the longest wait, in milliseconds, that clients are told to sit out.
const longestRetry = 60_000

// refusals gives each denial that is not about a limit its kind, and the field to blame.
var refusals = map[string]struct {
	kind  fault.Kind
	param string
}{
	admission.InvalidKey:          {fault.Unauthenticated, "api_key"},
	admission.UnknownGroup:        {fault.Forbidden, "group"},
	admission.ProviderUnavailable: {fault.Unavailable, "api_key"},
	admission.ModelNotAllowed:     {fault.Forbidden, "model"},
	admission.ModelNotPriced:      {fault.Forbidden, "model"},
	admission.EndUserRequired:     {fault.Invalid, "end_user"},
	admission.Disabled:            {fault.Forbidden, "api_key"},
}

// denialOf renders the HTTP response that a denial stands for. rooms may be nil.
func denialOf(d *admission.Denial, rooms *weirv1.AdmitResponse) *weirv1.Denial {
	out := &weirv1.Denial{Code: d.Code, Message: d.Message}
	if d.Limit == nil {
		refusal := refusals[d.Code]
		out.Layer, out.ScopeId = d.Layer, d.ScopeID
		out.Status, out.Type = int32(kinds[refusal.kind].status), kinds[refusal.kind].family
		out.Headers = map[string]string{"Content-Type": "application/json"}
		out.Body = string(append(wirejson.AppendString(openBody(out), cmp.Or(d.Param, refusal.param)), "}}"...))
		return out
	}

	out.Status, out.Type = http.StatusTooManyRequests, "rate_limit_error"
	out.Layer, out.ScopeId, out.Counter, out.HeldByReservations = d.Layer, d.ScopeID, d.Limit.Name, d.Held
	if d.Limit.IsCalendar() {
		out.Type = "insufficient_quota"
	}
	if d.Limit.IsBudget() {
		out.LimitUsd, out.RemainingUsd = d.Limit.Format(d.Capacity), d.Limit.Format(d.Remaining)
	} else {
		out.Limit, out.Remaining = d.Capacity, d.Remaining
	}
	out.Headers = make(map[string]string, 13)
	out.Headers["Content-Type"] = "application/json"
	out.Headers["X-Weir-Limit-Layer"], out.Headers["X-Weir-Limit-Group"], out.Headers["X-Weir-Limit-Counter"] = headerText(d.Layer), d.GroupID, out.Counter
	addRoomHeaders(rooms, func(name, value string) { out.Headers[name] = value })
	seconds := "null"
	if d.Wait != meter.Never {
		seconds, out.RetryAfterMs = itoa(admission.Seconds(d.Wait)), &d.Wait
		out.Headers["Retry-After"], out.Headers["Retry-After-Ms"] = seconds, itoa(d.Wait)
	}
	if d.Wait == meter.Never || d.Wait > longestRetry {
		out.Headers["X-Should-Retry"] = "false"
	}
	out.Body = limitBody(out, seconds)
	return out
}

// openBody writes a denial's body up to the value of its param.
func openBody(d *weirv1.Denial) []byte {
	b := append(make([]byte, 0, 448), `{"allowed":false,"error":{"type":"`...)
	b = append(append(append(b, d.Type...), `","code":"`...), d.Code...)
	return append(wirejson.AppendString(append(b, `","message":`...), d.Message), `,"param":`...)
}

func limitBody(d *weirv1.Denial, seconds string) string {
	amount := func(b []byte, count int64, dollars string) []byte {
		if dollars != "" {
			return wirejson.AppendString(b, dollars)
		}
		return strconv.AppendInt(b, count, 10)
	}
	b := append(append(openBody(d), `null,"retry_after_seconds":`...), seconds...)
	b = wirejson.AppendString(append(b, `,"_extra":{"layer":`...), d.Layer)
	b = wirejson.AppendString(append(b, `,"scope_id":`...), d.ScopeId)
	b = append(append(b, `,"counter":"`...), d.Counter...)
	b = amount(append(b, `","limit":`...), d.Limit, d.LimitUsd)
	b = amount(append(b, `,"remaining":`...), d.Remaining, d.RemainingUsd)
	if b = append(append(b, `,"reset_seconds":`...), seconds...); d.HeldByReservations {
		b = append(b, `,"held_by_reservations":true`...)
	}
	return string(append(b, "}}}"...))
}

// headerText percent-encodes a label that a header could not carry as it is.
func headerText(text string) string {
	if strings.ContainsFunc(text, func(r rune) bool { return r < ' ' || r > '~' }) || strings.TrimSpace(text) != text {
		return url.PathEscape(text)
	}
	return text
}

func addRoomHeaders(response *weirv1.AdmitResponse, set func(name, value string)) {
	add := func(room *weirv1.Headroom, limit, remaining, reset string) {
		if room != nil {
			set(limit, itoa(room.Limit))
			set(remaining, itoa(room.Remaining))
			set(reset, itoa(room.ResetSeconds)+"s")
		}
	}
	add(response.GetRequests(), "X-RateLimit-Limit-Requests", "X-RateLimit-Remaining-Requests", "X-RateLimit-Reset-Requests")
	add(response.GetTokens(), "X-RateLimit-Limit-Tokens", "X-RateLimit-Remaining-Tokens", "X-RateLimit-Reset-Tokens")
}

// respondWithDenial makes the denial of an Admit or a Renew, if there is one, the REST response itself.
func respondWithDenial(w http.ResponseWriter, message proto.Message) {
	denial := message.(interface{ GetDenial() *weirv1.Denial }).GetDenial()
	// Setting the map directly keeps the spelling "RateLimit".
	set := func(name, value string) { w.Header()[name] = []string{value} }
	if denial == nil {
		rooms, _ := message.(*weirv1.AdmitResponse)
		addRoomHeaders(rooms, set)
		respondWithJSON(w, message)
		return
	}
	for name, value := range denial.Headers {
		set(name, value)
	}
	writeJSON(w, int(denial.Status), []byte(denial.Body))
}

func itoa(n int64) string { return strconv.FormatInt(n, 10) }
