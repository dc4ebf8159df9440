package admission

import (
	"slices"
	"sync"
	"time"

	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
	"github.com/weir-limits/weir/server/internal/base/guard"
	"github.com/weir-limits/weir/server/internal/core/auth"
	"github.com/weir-limits/weir/server/internal/core/catalog"
	"github.com/weir-limits/weir/server/internal/core/meter"
	"github.com/weir-limits/weir/server/internal/core/money"
	"github.com/weir-limits/weir/server/internal/core/policy"
)

// attempt is one Admit on its way to a decision. It may go to the meter several times: for each
// model of a fallback chain, from a queue, or after the meter has asked for something first.
type attempt struct {
	*Decision
	request *weirv1.AdmitRequest
	reservation
	route *route
	op    meter.Op
	// given is the caller of a rehearsal, who is not looked up.
	given *catalog.Caller
	// excused lets a replayed request past a pause, its group's list of models and require_end_user.
	excused bool
	// lapse is set once a key that the workspace knows has been refused.
	lapse *lapse

	// first is the denial of the model that was asked for, and firstRoute that model's route. They
	// are set while the attempt falls back or waits.
	first      *block
	firstRoute *route
	// fallbacks has the models that are yet to be tried, the one being tried first.
	fallbacks []string
	// waiter is set while the attempt is in a queue.
	waiter *waiter
	// ahead is the block of earlier waiters, whom this attempt must not overtake.
	ahead *block
	// patient says that the attempt may yet wait for an identity provider's keys. fetching is set, with
	// MustWait, when it has to.
	patient  bool
	fetching <-chan struct{}
	// waivesBase is set once the attempt has given up on the bases of its quotas.
	waivesBase bool
	// fit is the search for an output cap, and rates the price of that output. Both are for fit_output.
	fit   fitting
	rates *money.Rates

	scopeRoom   [8]meter.Scope
	payloadRoom [128]byte
}

var attempts = sync.Pool{New: func() any { return new(attempt) }}

func newAttempt(by *auth.Principal, request *weirv1.AdmitRequest, decision *Decision) *attempt {
	a := attempts.Get().(*attempt)
	a.Decision, a.request = decision, request
	a.subjects, a.Err = checkAdmit(by, request)
	return a
}

func (a *attempt) free() {
	*a = attempt{}
	attempts.Put(a)
}

// guarded runs a step of the attempt, and ends the attempt with an error if the step panics.
func (a *attempt) guarded(step func() bool) (result bool) {
	if err := guard.Catch(func() error { result = step(); return nil }); err != nil {
		*a.Decision = Decision{Err: err}
	}
	return result
}

// prepare makes the attempt's operation. It returns a denial instead if the meter need not be asked.
func (s *Service) prepare(ws *workspaceState, w *catalog.Workspace, caller catalog.Caller, a *attempt, now int64) *Denial {
	request, model := a.request, a.request.Model
	if len(a.fallbacks) > 0 {
		model = a.fallbacks[0]
	}
	r := ws.routes.route(w, caller, routeKeyOf(w, caller, model), a.subjects.EndUser, now)
	a.route, a.Group, a.Model, a.Warnings = r, r.group, model, nil
	if a.key, a.group, a.user = caller.Prefix(), "", caller.User; caller.Key == nil {
		a.group = caller.Group
	}
	switch {
	case r.paused != nil && !a.excused:
		return namingOf(request).blame(r.paused)
	case !r.allowed && (!a.excused || model != request.Model):
		return modelNotAllowed(caller, model)
	case r.RequireEndUser && a.subjects.EndUser == "" && !a.excused:
		return endUserRequired(caller)
	}

	price := r.price
	if price == nil {
		price = noPrice
		if hard, soft := r.Budgets(a.subjects); hard {
			return modelNotPriced(model)
		} else if soft {
			a.Warnings = []*weirv1.Warning{{Code: ModelNotPriced, Message: modelNotPriced(model).Message}}
		}
	}
	scopes := r.Bind(a.scopeRoom[:0], a.subjects)
	a.model, a.requestID = model, request.RequestId
	flags := a.setEstimate(price, scopes)
	a.windows, a.placed = r.Windows, r.placed
	a.id, a.nonce = a.identify(a.requestID)

	a.op = meter.Op{
		Verb: meter.Admit, Flags: flags, Scopes: scopes, Version: w.Version, ID: a.id, Nonce: a.nonce,
		Lease: leaseMillis(request.LeaseSeconds), Payload: a.append(a.payloadRoom[:0]), Amounts: a.reserved(),
		// A meter that stalls must not take anything once the caller has been told to try again.
		From: r.From, Until: min(r.Until, now+s.MeterTimeout.Milliseconds()),
	}
	if a.waivesCost(price) {
		a.op.Flags |= meter.WaiveCost
	}
	if a.ahead = ws.queue.ahead(a); a.ahead != nil || request.DryRun {
		a.op.Flags |= meter.DryRun
	}
	if a.waivesBase {
		a.op.Flags |= meter.WaiveBase
	}
	if a.waiter != nil {
		a.op.Flags |= meter.Waiting
	}
	return nil
}

// waivesCost reports whether budgets leave the attempt alone, once it has its estimate.
func (a *attempt) waivesCost(price *money.Price) bool {
	collectsResults := a.request.ReadOnly && a.input+a.output == 0 && a.route.OnBudget == weirv1.Action_ACTION_REJECT_WRITES
	return collectsResults || price.Free()
}

// setEstimate gives the claim its estimate and its price, and returns the flags that they call for.
func (a *attempt) setEstimate(price *money.Price, scopes []meter.Scope) (flags meter.Flags) {
	request, r := a.request, a.route
	a.input, a.output, a.cached, a.unpaced = request.InputTokens, request.GetMaxOutputTokens(), request.CachedInputTokens, 0
	// Under format 1 no price has variants, and a reservation has no room for a tier, extras or a fitted cap.
	if a.marked {
		a.tier, a.extras = request.ServiceTier, extrasOf(request)
	}
	a.rates = a.ratesFrom(price, request.Extras.GetUses())
	writes := !request.ReadOnly || a.input > 0 || a.output > 0
	if request.MaxOutputTokens == nil && writes {
		a.output = r.OutputEstimate(scopes, a.estimate(), a.rates)
	}
	if a.fitted = request.FitOutput && r.FitOutput && a.marked && writes; !a.fitted {
		a.fit = fitting{}
	} else if a.fit.begin(request.MaxOutputTokens, request.Choices, r.modelOutput); policy.BoundsOutput(scopes, !price.Free()) {
		if a.fit.halves && a.rates.Cost(money.Tokens{Input: a.input, Output: a.fit.output}, nil) > money.Max {
			a.fit.output = a.rates.Affordable(a.estimate(), a.fit.output, money.Max)
		}
		if a.output, a.unpaced, flags = a.fit.output, max(0, a.fit.output-a.output), meter.Fitted; a.fit.halves {
			flags |= meter.Halves
		}
	}
	a.setPrice(price, a.rates)
	return flags
}

// action is how the policy handles a block.
func (a *attempt) action(b *block) weirv1.Action {
	if b.rule.IsBudget() {
		return a.route.OnBudget
	}
	return a.route.OnExceed
}

// maxWait is the longest that the attempt may be held.
func (a *attempt) maxWait() time.Duration {
	if asked := a.request.MaxWaitSeconds; asked != nil && *asked < a.route.MaxWait.Seconds() {
		return time.Duration(*asked * float64(time.Second))
	}
	return a.route.MaxWait
}

// modelsAfter returns the part of a chain that follows a model, or all of it.
func modelsAfter(chain []string, model string) []string {
	return chain[slices.Index(chain, model)+1:]
}
