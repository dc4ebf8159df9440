package admission

import (
	"context"
	"fmt"
	"time"

	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
	"github.com/weir-limits/weir/server/internal/base/fault"
	"github.com/weir-limits/weir/server/internal/core/auth"
	"github.com/weir-limits/weir/server/internal/core/catalog"
	"github.com/weir-limits/weir/server/internal/core/meter"
	"github.com/weir-limits/weir/server/internal/core/money"
)

// maxRounds is more trips to the meter than any chain of fallbacks and rebuilds can need.
const maxRounds = 500

var errNoProgress error = &fault.Error{Kind: fault.Unavailable, Code: "unavailable", Message: "The counters keep changing; try again."}

// Admit decides one request, and holds it in a queue if its policy says so.
func (s *Service) Admit(ctx context.Context, by *auth.Principal, request *weirv1.AdmitRequest) (decision Decision) {
	ws, a := s.workspace(by.Workspace), newAttempt(by, request, &decision)
	defer a.free()
	if a.patient = true; a.Err == nil {
		s.decide(ws, []*attempt{a})
	}
	if a.patient = false; a.fetching != nil {
		s.awaitKeys(ctx, a.fetching)
		if decision = (Decision{Err: ctx.Err()}); a.Err == nil {
			s.decide(ws, []*attempt{a})
		}
	}
	if a.MustWait {
		s.wait(ctx, ws, a)
	}
	s.report(ws, a)
	return decision
}

// AdmitAll decides requests, each on its own, and never waits. They go in order, but one that needs
// another round is decided after those behind it.
func (s *Service) AdmitAll(by *auth.Principal, requests []*weirv1.AdmitRequest) []Decision {
	ws, decisions := s.workspace(by.Workspace), make([]Decision, len(requests))
	all := make([]*attempt, len(requests), 2*len(requests))
	pending := all[len(all):]
	for i, request := range requests {
		if all[i] = newAttempt(by, request, &decisions[i]); all[i].Err == nil {
			all[i].patient, pending = true, append(pending, all[i])
		}
	}
	s.decide(ws, pending)
	for _, a := range all {
		s.report(ws, a)
		a.free()
	}
	return decisions
}

// decide takes attempts to the meter until each has a decision or must wait. It reuses pending.
func (s *Service) decide(ws *workspaceState, pending []*attempt) {
	if !ws.used.Load() {
		ws.used.Store(true)
	}
	ops := make([]*meter.Op, 0, len(pending))
	for round := 0; len(pending) > 0; round++ {
		pending, ops = s.prepareAll(ws, pending), ops[:0]
		for _, a := range pending {
			ops = append(ops, &a.op)
		}
		err := errNoProgress
		if round < maxRounds {
			err = ws.do(ops...)
		}
		var needs prerequisites
		again := pending[:0]
		for _, a := range pending {
			if err != nil {
				s.fail(ws, a, err)
			} else if a.guarded(func() bool { return s.conclude(ws, a, &needs) }) {
				again = append(again, a)
			}
		}
		pending = again[:0]
		s.provide(ws, &needs)
		for _, a := range again {
			err := needs.errorOf(&a.op)
			if err != nil && a.op.Outcome == meter.NeedsBase && s.AllowOnOutage && !isOutage(err) && !a.waivesBase {
				// The ledger is out of reach and the meter is not, so all that it has counted still holds.
				err, a.waivesBase = s.waiveBases(ws, needs.bases[&a.op]), true
			}
			if err != nil {
				s.fail(ws, a, err)
			} else {
				pending = append(pending, a)
			}
		}
	}
}

// prepareAll returns the attempts that need the meter, and decides the others.
func (s *Service) prepareAll(ws *workspaceState, pending []*attempt) []*attempt {
	v, ready := s.viewOf(s.Catalog.Snapshot(), ws.id), pending[:0]
	for _, a := range pending {
		var found Finding
		if a.given == nil {
			found = s.find(&v, namingOf(a.request))
		} else {
			found.Caller, found.Err = *a.given, v.Err()
		}
		// A replica of format 1 would misread a reservation with marks.
		switch a.marked = v.format > 1; {
		case found.Err != nil:
			*a.Decision = Decision{Err: found.Err}
		case !a.marked && a.request.CachedInputTokens > 0:
			*a.Decision = Decision{Err: catalog.TooNew("cached_input_tokens")}
		case found.fetching != nil && a.patient:
			*a.Decision, a.fetching = Decision{MustWait: true}, found.fetching
		case found.Denial != nil:
			*a.Decision, a.route, a.first, a.lapse = Decision{Denial: found.Denial}, nil, nil, found.lapse
		case a.guarded(func() bool { return s.prepareNext(ws, v.Workspace, found.Caller, a, v.now) }):
			ready = append(ready, a)
		}
	}
	return ready
}

// prepareNext prepares the requested model, or the next fallback that the caller could be granted.
func (s *Service) prepareNext(ws *workspaceState, w *catalog.Workspace, caller catalog.Caller, a *attempt, now int64) bool {
	for {
		denial := s.prepare(ws, w, caller, a, now)
		tooMuch := denial == nil && a.op.Amounts[meter.Cost] == meter.MaxAmount && a.estimatedCost() > money.Max
		switch {
		case denial == nil && !tooMuch:
			return true
		case len(a.fallbacks) > 1:
			a.fallbacks = a.fallbacks[1:]
			continue
		case len(a.fallbacks) == 1:
			a.deny(now)
		case tooMuch:
			a.Err = tooDear("input_tokens")
		default:
			a.Denial, a.first = denial, nil
		}
		return false
	}
}

// conclude reads the meter's answer, and reports whether the attempt needs another round.
func (s *Service) conclude(ws *workspaceState, a *attempt, needs *prerequisites) (again bool) {
	switch op := &a.op; {
	case op.Outcome == meter.Done && a.ahead != nil:
		return a.blocked(a.ahead)
	case op.Outcome == meter.Done:
		a.at = op.Time
		s.grant(ws, a)
	case op.Outcome == meter.Repeated:
		if a.reservation, a.Err = heldReservation(op.Held); a.Err != nil {
			return false
		}
		a.requestID, a.Model, a.fallbacks = a.request.RequestId, a.model, nil
		if a.placed != a.route.placed {
			first := ending{reservation: a.reservation}
			if a.Err = s.findRoute(ws, &first, op.Time.Millis()); a.Err != nil {
				return false
			}
			a.Group = first.route.group
		}
		s.grant(ws, a)
	case op.Outcome == meter.Denied:
		return op.Flags&meter.Fitted != 0 && a.fit.refit(a.demand(a.rates), boundsOf(op)) || a.blocked(blockOf(a.route, a.subjects, op))
	default:
		needs.add(op, a.route.Plan, a.subjects)
		return true
	}
	return false
}

func (s *Service) grant(ws *workspaceState, a *attempt) {
	a.Allowed, a.RequestRoom, a.TokenRoom = true, a.op.RequestRoom, a.op.TokenRoom
	if !a.request.DryRun {
		a.Reservation, a.Expires = s.signer.sign(ws.id, &a.reservation), a.op.Expires
	}
	if a.fit.choices > 0 {
		// Where no limit bounds the output, no more than the default has been reserved.
		if a.MaxOutput = new(a.fit.wanted); a.op.Flags&meter.Fitted != 0 {
			*a.MaxOutput, a.Limited = a.output, a.output < a.fit.wanted
		}
	}
	if a.waivesBase && !a.degraded {
		a.Degraded, a.Warnings = true, append(a.Warnings, &weirv1.Warning{Code: "degraded", Message: "The ledger is out of reach, so a quota was checked without its earlier usage."})
	}
	for _, note := range a.op.Notes {
		if note.Kind == meter.Breached {
			counter := a.route.CounterAt(a.op.Scopes, note.Place)
			rule, warning := counter.Rules[note.Limit], &weirv1.Warning{Code: "soft_limit_exceeded"}
			warning.Layer, warning.ScopeId = counter.Where(a.subjects)
			warning.Counter = rule.Name
			warning.Message = fmt.Sprintf("The soft %s limit of %s %s is exceeded.", warning.Layer, rule.Format(counter.SizeOf(rule.Limit)), rule.Words)
			a.Warnings = append(a.Warnings, warning)
		}
	}
}

// blocked applies the policy's action to a full limit, and reports whether there is another model
// to try.
func (a *attempt) blocked(b *block) (again bool) {
	now := a.op.Time.Millis()
	a.fit.refits = 0
	if len(a.fallbacks) > 0 {
		a.fallbacks = a.fallbacks[1:]
	} else {
		a.first, a.firstRoute, a.RequestRoom, a.TokenRoom = b, a.route, a.op.RequestRoom, a.op.TokenRoom
		switch a.action(b) {
		case weirv1.Action_ACTION_FALLBACK:
			a.fallbacks = modelsAfter(a.route.FallbackChain, a.model)
		case weirv1.Action_ACTION_QUEUE:
			a.MustWait = !a.request.DryRun && b.fitsWithin(a.maxWait(), now)
		}
	}
	if len(a.fallbacks) == 0 && !a.MustWait {
		a.deny(now)
	}
	return len(a.fallbacks) > 0
}

// fitsWithin reports whether waiting could help. A slot may be freed at any moment.
func (b *block) fitsWithin(wait time.Duration, now int64) bool {
	return wait > 0 && b.retryAt != meter.Never && (b.rule.IsConcurrency() || b.retryAt-now <= wait.Milliseconds())
}

// deny ends the attempt with the denial of the model that was asked for.
func (a *attempt) deny(now int64) {
	a.route, a.Model, a.fallbacks, a.Warnings, a.MustWait = a.firstRoute, a.request.Model, nil, nil, false
	a.Denial = a.first.denial(a.Group, now)
	if limit := a.Denial.Limit; !limit.IsBudget() && !limit.IsConcurrency() {
		room := &a.TokenRoom
		if limit.Measure == meter.Requests {
			room = &a.RequestRoom
		}
		if a.Denial.Wait != meter.Never {
			*room = meter.Room{Capacity: a.Denial.Capacity, Remaining: a.Denial.Remaining, Reset: a.Denial.Wait}
		}
	}
}

// fail ends an attempt that could not be decided.
func (s *Service) fail(ws *workspaceState, a *attempt, err error) {
	switch now := s.Meter.Now(); {
	case !s.AllowOnOutage || !isOutage(err):
		a.Err = err
	case len(a.fallbacks) > 0:
		a.deny(now.UnixMilli())
	default:
		a.at, a.degraded, a.Degraded = meter.Instant(now.UnixMilli()*1000), true, true
		a.op.Result = meter.Result{Expires: now.UnixMilli() + a.op.Lease}
		a.Warnings = append(a.Warnings, &weirv1.Warning{Code: "degraded", Message: "The counters are out of reach, so no limit was checked."})
		s.grant(ws, a)
	}
}
