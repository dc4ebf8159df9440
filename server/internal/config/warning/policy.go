package warning

import (
	"cmp"
	"slices"

	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
	"github.com/weir-limits/weir/server/internal/core/catalog"
	"github.com/weir-limits/weir/server/internal/core/policy"
)

const queue = weirv1.Action_ACTION_QUEUE

// ofPolicy returns the warnings that need nothing but the policy.
func ofPolicy(rules *policy.Rules) (found List) {
	spec, own := rules.Spec, slices.Concat(rules.Limits(), slices.Concat(rules.ScheduleLimits()...))
	if spec.GetBurst() != nil && !slices.ContainsFunc(own, func(l *policy.Limit) bool { return l.IsRate() && !l.Soft }) {
		found = warn("burst_unused", "policy.burst", "has no effect: it raises only the hard rate limits on all models in the same policy, and there is none. "+
			"Move a rate limit such as rpm into the policy's own limits, or remove the burst.")
	}
	if spec.GetOnBudgetExceeded() == queue {
		found = append(found, warn("queue_unused", "policy.on_budget_exceeded", "is QUEUE, but a call waits %g seconds at most, so a spent budget denies at once until its period is nearly over. "+
			"It waits only for room that running requests hold. For a spent budget, use FALLBACK to a free model, or add a brake to slow spending down.", policy.MaxWait.Seconds())...)
	}
	if spec.GetOnExceed() == queue && spec.MaxWaitSeconds != nil && *spec.MaxWaitSeconds == 0 {
		found = append(found, warn("queue_unused", "policy.on_exceed", "is QUEUE, but max_wait_seconds is 0, so no call waits. Raise it, or use REJECT.")...)
	}
	return append(found, burstPercent("policy", rules.Declared(), spec)...)
}

func burstPercent(param string, limits []*policy.Limit, owner *weirv1.Policy) List {
	for _, limit := range limits {
		if limit.BurstPercent > 0 && cmp.Or(limit.Algorithm, owner.GetAlgorithm()) != weirv1.Algorithm_ALGORITHM_TOKEN_BUCKET {
			return warn("burst_percent_unused", param, "has a burst_percent on %s, which only TOKEN_BUCKET reads. Set that algorithm, or remove the burst_percent.", limit.Name)
		}
	}
	return nil
}

// schedule finds an entry that would raise a limit on a model, which a schedule cannot replace.
func (f *Finder) schedule(g *catalog.Group) List {
	for _, scheduled := range slices.Concat(g.Scope.ScheduleLimits()...) {
		same := func(l *policy.Limit) bool { return l.Type == scheduled.Type && l.Unit == scheduled.Unit }
		if slices.ContainsFunc(f.w.Lineage(g).Groups, func(s *policy.Scope) bool { return slices.ContainsFunc(s.Limits(), same) }) {
			continue
		}
		for _, model := range g.Spec.Models {
			if slices.ContainsFunc(f.limitsOn(g, model.Slug), func(l *policy.Limit) bool { return same(l) && !l.Soft && l.Amount <= scheduled.Amount }) {
				return warn("schedule_unused", "policy.schedule", "does not raise the %s limit on %s: a schedule replaces only the limits on all models. "+
					"Move that limit into the policy's own limits.", scheduled.Name, quoteFew([]string{model.Slug}))
			}
		}
	}
	return nil
}

// limitsOn returns the limits that a group and its ancestors declare on a model.
func (f *Finder) limitsOn(g *catalog.Group, slug string) (all []*policy.Limit) {
	for _, owner := range f.w.Lineage(g).Groups {
		limits, _ := owner.Models.For(slug)
		all = append(all, limits...)
	}
	return all
}
