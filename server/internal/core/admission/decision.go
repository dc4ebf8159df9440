package admission

import (
	"cmp"
	"fmt"
	"time"

	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
	"github.com/weir-limits/weir/server/internal/base/spelling"
	"github.com/weir-limits/weir/server/internal/core/catalog"
	"github.com/weir-limits/weir/server/internal/core/meter"
	"github.com/weir-limits/weir/server/internal/core/policy"
)

// Decision is the answer to one Admit. It allows the request only if Allowed is set.
type Decision struct {
	Allowed bool
	// Denial is set if the request may not run.
	Denial *Denial
	// Err is set if no decision was made.
	Err error
	// MustWait is set by AdmitAll, in place of a decision, for a request that would join a queue
	// or wait for an identity provider.
	MustWait bool

	Reservation string
	Model       string
	// Group is nil if the caller is unknown.
	Group *catalog.Group
	// Expires is the end of the lease, in Unix milliseconds.
	Expires                int64
	Warnings               []*weirv1.Warning
	RequestRoom, TokenRoom meter.Room
	Waited                 time.Duration
	Degraded               bool
	// MaxOutput is the cap that fit_output was granted, and Limited that it is less than was wanted.
	MaxOutput *int64
	Limited   bool
}

// The codes of denials that are not about a limit's room.
const (
	InvalidKey          = "invalid_api_key"
	UnknownGroup        = "unknown_group"
	ModelNotAllowed     = "model_not_allowed"
	ModelNotPriced      = "model_not_priced"
	EndUserRequired     = "end_user_required"
	Disabled            = "disabled"
	ProviderUnavailable = "provider_unavailable"
	RequestTooLarge     = "request_too_large"
)

// Denial says why a request may not run.
type Denial struct {
	Code    string
	Message string
	// Limit is nil unless a limit denies. The fields after it describe that limit. A pause has
	// Layer and ScopeID too.
	Limit          *policy.Limit
	Layer, ScopeID string
	// GroupID is the group that holds the counter, or else the caller's.
	GroupID             string
	Capacity, Remaining int64
	// Wait is the time in milliseconds until the same request fits, or meter.Never.
	Wait int64
	// Held says that the request would fit but for open reservations.
	Held bool
	// Param is the field to blame, if the code alone does not say.
	Param string
}

// ErrInvalidKey denies an unknown, revoked or expired key.
var ErrInvalidKey = &Denial{Code: InvalidKey, Message: "The API key is unknown, revoked or expired."}

func unknownGroup(name string) *Denial {
	return &Denial{Code: UnknownGroup, Message: fmt.Sprintf("No group has the id or the external id %q.", name)}
}

// nounFor is what a denial calls a caller.
func nounFor(caller catalog.Caller) string {
	if caller.Key == nil {
		return "caller"
	}
	return "API key"
}

func modelNotAllowed(caller catalog.Caller, model string) *Denial {
	return &Denial{Code: ModelNotAllowed, Message: fmt.Sprintf("This %s may not call the model %q.", nounFor(caller), model)}
}

func modelNotPriced(model string) *Denial {
	return &Denial{Code: ModelNotPriced, Message: fmt.Sprintf("The model %q has no price, so it cannot be counted against a budget.", model)}
}

// Paused returns the denial for a pause, or nil for none.
func Paused(pause *policy.Pause) *Denial {
	if pause == nil {
		return nil
	}
	message := fmt.Sprintf("The %s %q is disabled.", pause.Layer, pause.ScopeID)
	denial := &Denial{Code: Disabled, Message: message, Layer: pause.Layer, ScopeID: pause.ScopeID}
	if pause.EndUser {
		denial.Param = "end_user"
	}
	return denial
}

func endUserRequired(caller catalog.Caller) *Denial {
	if caller.Key == nil {
		return &Denial{Code: EndUserRequired, Message: "This caller's requests must name an end user."}
	}
	return &Denial{Code: EndUserRequired, Message: "Requests with this API key must name an end user."}
}

// block is a full limit, as the meter found it.
type block struct {
	counter  *policy.Counter
	rule     *policy.Rule
	subjects policy.Subjects
	// scope is the meter's name for the counter's scope.
	scope                      string
	capacity, remaining, asked int64
	// retryAt is when the request fits, in Unix milliseconds, or meter.Never.
	retryAt int64
	// behind says that the limit has room, which is kept for earlier callers.
	behind bool
	// held says that it would have room but for open reservations.
	held bool
}

// blockOf describes the limit that has denied an operation.
func blockOf(r *route, subjects policy.Subjects, op *meter.Op) *block {
	found, asked := &op.Blocker, op.Amounts
	if op.Verb == meter.Grow {
		asked = op.Actual.Minus(op.Amounts)
	}
	counter := r.CounterAt(op.Scopes, found.Place)
	b := &block{counter: counter, rule: &counter.Rules[found.Limit], subjects: subjects, scope: op.Scopes[found.Scope].Name,
		capacity: found.Capacity, remaining: found.Remaining, retryAt: meter.Never, held: found.Held}
	if b.asked = asked[counter.Measures[counter.Limits[found.Limit].Lane]]; found.Wait != meter.Never && (b.held || !b.rule.IsTotal()) {
		b.retryAt = op.Time.Millis() + found.Wait
	}
	if b.rule.LocksDown() {
		b.retryAt = b.rule.Owner.LockdownEnd(op.Time.Millis())
	}
	return b
}

// tooLarge reports whether the request would not fit the limit even if that were empty. On a total, which
// never empties, that makes no difference.
func (b *block) tooLarge() bool { return b.retryAt == meter.Never && !b.rule.IsTotal() }

// denial explains a block at a time.
func (b *block) denial(group *catalog.Group, now int64) *Denial {
	limit := b.rule.Limit
	d := &Denial{Code: limit.Code, Limit: limit, GroupID: cmp.Or(b.counter.GroupID(), group.ID()), Capacity: b.capacity, Remaining: b.remaining, Wait: meter.Never, Held: b.held}
	d.Layer, d.ScopeID = b.counter.Where(b.subjects)
	text := append(make([]byte, 0, 160), "The "...)
	text = append(append(text, d.Layer...), " limit of "...)
	text = append(append(limit.Append(text, b.capacity), ' '), limit.Words...)
	switch {
	case b.tooLarge():
		d.Code = RequestTooLarge
		if text = append(text, " can never fit this request"...); b.asked > 0 {
			text = limit.Append(append(text, " of "...), b.asked)
		}
	case b.rule.LocksDown():
		text = append(text, " is a scheduled lockdown"...)
	case b.behind:
		text = append(text, " has earlier requests waiting for it"...)
	default:
		// A limit with no room denies even a request whose estimate is zero.
		if text = append(limit.Append(append(text, " has "...), b.remaining), " left"...); b.asked > 0 {
			text = limit.Append(append(text, " and this request needs "...), b.asked)
		}
		if b.held {
			text = append(text, ", but only because of open reservations, of requests that are still running"...)
		}
	}
	if b.retryAt != meter.Never {
		if d.Wait = b.retryAt - now; d.Wait <= 0 {
			d.Wait = meter.SlotWait
		}
		text = spelling.AppendWait(append(text, "; retry in "...), Seconds(d.Wait))
	}
	d.Message = string(append(text, '.'))
	return d
}

// Seconds rounds milliseconds up.
func Seconds(millis int64) int64 { return (millis + 999) / 1000 }
