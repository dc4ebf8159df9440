package admission

import (
	"cmp"

	"google.golang.org/protobuf/proto"

	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
	"github.com/weir-limits/weir/server/internal/core/auth"
	"github.com/weir-limits/weir/server/internal/core/catalog"
	"github.com/weir-limits/weir/server/internal/core/meter"
	"github.com/weir-limits/weir/server/internal/core/policy"
)

// What a limit does to a request.
const (
	Fits   = "fits"
	Denies = "denies"
	// Warns is a soft limit that has no room.
	Warns = "warns"
	// NeedsBurst is a limit that has room only in a burst.
	NeedsBurst = "needs_burst"
	// Waived is a budget that does not apply, to a free model or to a read under REJECT_WRITES.
	Waived = "waived"
)

// A Rehearsal is the decision that a request would get now, with every limit that it meets.
type Rehearsal struct {
	Decision
	// Lapse says why a key is refused as invalid.
	Lapse string
	// Blocker is the scope of the counter that has no room for the model that was asked for, or nil.
	Blocker *policy.Scope
	// WouldWait says that the request would join a queue, in place of being denied at once.
	WouldWait bool
	// Limits are those on the model that was asked for.
	Limits []Meeting
}

// A Meeting is a limit with what a request needs of it.
type Meeting struct {
	Reading
	Need    int64
	Verdict string
}

// Rehearse decides a request for a caller, without their secret. It takes nothing and reports nothing. The request's
// own fields for its caller are not read. w is the whole workspace. sha256 is that of the secret which the caller
// sends, or empty for one that opens their key.
func (s *Service) Rehearse(w *catalog.Workspace, caller catalog.Caller, sha256 string, request *weirv1.AdmitRequest) (r Rehearsal) {
	request = proto.CloneOf(request)
	if request.DryRun, request.ApiKey, request.Group, request.UserId = true, caller.Prefix(), "", ""; caller.Key == nil {
		request.Group, request.UserId = caller.Group, caller.User
	}
	ws, a := s.workspace(w.ID), newAttempt(&auth.Principal{Scopes: auth.Delegate}, request, &r.Decision)
	defer a.free()
	a.given = &caller
	switch now := s.Meter.Now().UnixMilli(); {
	case a.Err != nil || caller.Key == nil:
	case sha256 == "":
		r.Lapse = caller.Key.Lapse(now)
	default:
		r.Lapse, a.Err = w.SecretLapse(caller.Key, sha256, now)
	}
	switch {
	case a.Err != nil:
	case r.Lapse != "":
		a.Denial = ErrInvalidKey
	default:
		s.decide(ws, []*attempt{a})
	}
	if a.Err != nil {
		return r
	}
	if b := a.first; b != nil {
		r.Blocker, r.WouldWait = b.counter.Scope, !a.Allowed && a.action(b) == weirv1.Action_ACTION_QUEUE && b.fitsWithin(a.maxWait(), a.op.Time.Millis())
	}
	found, err := s.Read(w.ID, []Probe{{Group: caller.Group, Key: caller.Prefix(), User: caller.User, Model: request.Model, Subjects: a.subjects}})
	if r.Err = err; err == nil {
		r.Limits = s.meet(ws, w, a, found[0])
	}
	return r
}

// meet judges each limit on the model that a decided attempt asked for.
func (s *Service) meet(ws *workspaceState, w *catalog.Workspace, a *attempt, readings []Reading) (met []Meeting) {
	asked := &attempt{request: a.request}
	asked.subjects, asked.marked = a.subjects, s.Catalog.Snapshot().Format() > 1
	asked.route = ws.routes.route(w, *a.given, routeKeyOf(w, *a.given, a.request.Model), a.subjects.EndUser, s.Meter.Now().UnixMilli())
	price := cmp.Or(asked.route.price, noPrice)
	if asked.setEstimate(price, asked.route.Bind(nil, a.subjects))&meter.Fitted != 0 {
		// A cap that is fitted shrinks to what the quotas have left, and to one token for each choice at least.
		output := max(1, a.request.Choices)
		if a.Allowed && a.first == nil && a.MaxOutput != nil {
			output = *a.MaxOutput
		}
		asked.output, asked.unpaced = output, output-min(output, asked.output-asked.unpaced)
		asked.setPrice(price, asked.rates)
	}
	needs, passed := asked.reserved(), a.Allowed && a.first == nil
	for _, r := range readings {
		limit := &r.Counter.Limits[r.Limit]
		m := Meeting{Reading: r, Need: needs[r.Counter.Measures[limit.Lane]], Verdict: Denies}
		switch need, b := max(1, m.Need), a.first; {
		case b != nil && b.rule.Limit == r.Rule.Limit && b.counter.Scope.ID == r.Counter.Scope.ID && b.counter.Subject == r.Counter.Subject:
		case r.Rule.IsBudget() && !limit.Soft && asked.route.price == nil:
			// A hard budget refuses a model without a price.
		case r.Rule.IsBudget() && asked.waivesCost(price):
			m.Verdict = Waived
		case need <= r.Remaining:
			m.Verdict = Fits
		case limit.Burst != nil && r.Used+need <= limit.Burst.Capacity:
			m.Verdict = NeedsBurst
		case limit.Soft:
			m.Verdict = Warns
		case passed:
			// The counter was read after the decision, and has filled since.
			m.Verdict = Fits
		}
		met = append(met, m)
	}
	return met
}
