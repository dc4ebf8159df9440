package admission

import (
	"slices"

	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
	"github.com/weir-limits/weir/server/internal/core/auth"
	"github.com/weir-limits/weir/server/internal/core/catalog"
	"github.com/weir-limits/weir/server/internal/core/meter"
	"github.com/weir-limits/weir/server/internal/core/policy"
)

// standIn takes the place of any end user, and of any model that nothing names.
const standIn = "(any)"

// A trial is the smallest request for one model, as a dry run.
type trial struct {
	*attempt
	// forMany says that the model stands for others that a key with a pattern or "*" may call.
	forMany bool
}

// Screen denies a caller if none of their requests could be admitted or queued now, and otherwise returns an
// empty decision. It takes nothing. It tries every model that they may call, so it covers fallbacks.
func (s *Service) Screen(by *auth.Principal, w *catalog.Workspace, caller catalog.Caller, request *weirv1.ListAllowedModelsRequest) Decision {
	if _, err := AddressOf("client_ip", request.ClientIp); err != nil {
		return Decision{Err: err}
	}
	inherited, forMany := w.StandIns(caller)
	models := slices.Concat(w.AllowedModels(caller), inherited, forMany)
	named := len(models) - len(forMany)
	if i := slices.Index(models, policy.AnyModel); i >= 0 {
		models[i] = standIn
	}
	ws := s.workspace(by.Workspace)
	var soonest *attempt
	// Most keys pass on their first model, so the batches start small.
	for from, size := 0, 1; from < len(models); from, size = from+size, 50 {
		trials := make([]trial, min(size, len(models)-from))
		for i := range trials {
			smallest := &weirv1.AdmitRequest{
				ApiKey: request.ApiKey, Group: request.Group, UserId: request.UserId, ClientIp: request.ClientIp,
				Model: models[from+i], InputTokens: 1, MaxOutputTokens: new(int64(0)), DryRun: true,
			}
			trials[i] = trial{newAttempt(by, smallest, new(Decision)), from+i >= named}
		}
		s.try(ws, trials)
		for _, t := range trials {
			if t.hasHope() {
				return Decision{}
			}
			if soonest == nil || fitsSooner(t.Denial, soonest.Denial) {
				soonest = t.attempt
			}
		}
	}
	if soonest == nil {
		return Decision{Denial: &Denial{Code: ModelNotAllowed, Message: "This " + nounFor(caller) + " may not call any model."}}
	}
	// The denial is a real one, of a request whose model and end user were never read.
	soonest.request.DryRun, soonest.request.Model, soonest.subjects.EndUser = false, "", ""
	s.report(ws, soonest)
	return *soonest.Decision
}

// try decides trials, with an end user where a policy requires one.
func (s *Service) try(ws *workspaceState, trials []trial) {
	var pending []*attempt
	for _, t := range trials {
		if t.Err == nil {
			pending = append(pending, t.attempt)
		}
	}
	s.decide(ws, slices.Clone(pending))
	pending = slices.DeleteFunc(pending, func(a *attempt) bool { return a.Denial == nil || a.Denial.Code != EndUserRequired })
	for _, a := range pending {
		a.Denial, a.subjects.EndUser = nil, standIn
	}
	s.decide(ws, pending)
}

// hasHope reports whether a real request like the trial might get past. What an outage means is left
// to Admit.
func (t trial) hasHope() bool {
	switch b := t.first; {
	case t.Denial == nil:
		return true
	case b == nil:
		return false
	case b.counter.Subject == policy.EachEndUser:
		return true
	case t.forMany && (b.counter.Model != "" && b.counter.Family.Prefix == "" || b.counter.Scope.Kind == policy.ModelScope):
		return true
	default:
		// A larger request may meet another limit first, and so the other action.
		queues := t.route.OnExceed == weirv1.Action_ACTION_QUEUE || t.route.OnBudget == weirv1.Action_ACTION_QUEUE
		return queues && b.fitsWithin(t.maxWait(), t.op.Time.Millis())
	}
}

// fitsSooner prefers a limit's denial to any other, and then the shorter wait.
func fitsSooner(d, other *Denial) bool {
	if d.Limit == nil || other.Limit == nil {
		return d.Limit != nil
	}
	return d.Wait != meter.Never && (other.Wait == meter.Never || d.Wait < other.Wait)
}
