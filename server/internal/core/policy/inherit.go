package policy

import (
	"slices"
	"time"

	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protoreflect"

	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
)

// inherited is a limit, with the level of the group that declares it.
type inherited struct {
	*Limit
	level int
}

// inherit lists the limits that apply to a lineage's first group, nearest first. In a cascading
// tree that is all of them; otherwise the nearest of each type, unit and softness.
func (l Lineage) inherit(declared func(group *Scope) []*Limit) (found []inherited) {
	for level, group := range l.Groups {
		for _, limit := range declared(group) {
			if l.Cascading || !slices.ContainsFunc(found, func(near inherited) bool { return near.conflictsWith(limit) }) {
				found = append(found, inherited{limit, level})
			}
		}
	}
	return found
}

func (l Lineage) effective(declared func(group *Scope) []*Limit) (specs []*weirv1.Limit) {
	for _, limit := range l.inherit(declared) {
		spec := proto.CloneOf(limit.Limit.Limit)
		spec.SourceGroup = l.Groups[limit.level].ID
		specs = append(specs, spec)
	}
	return specs
}

func onSlug(slug string) func(*Scope) []*Limit {
	return func(group *Scope) []*Limit {
		limits, _ := group.Models.For(slug)
		return limits
	}
}

func onAll(s *Scope) []*Limit      { return s.limits }
func onEndUsers(s *Scope) []*Limit { return s.endUserLimits }
func onIPs(s *Scope) []*Limit      { return s.ipLimits }

// EffectiveModel shows every limit on one of the first group's slugs.
func (l Lineage) EffectiveModel(slug string) *weirv1.ModelConfig {
	config := &weirv1.ModelConfig{Slug: slug}
	for _, spec := range l.effective(onSlug(slug)) {
		if isPeriod(spec.Unit) {
			config.UsageLimits = append(config.UsageLimits, spec)
		} else {
			config.RateLimits = append(config.RateLimits, spec)
		}
	}
	return config
}

// EffectivePolicy shows the inherited limits, and the nearest value of every other field. It is nil
// if no group of the lineage has a policy.
func (l Lineage) EffectivePolicy() *weirv1.Policy {
	if !slices.ContainsFunc(l.Groups, func(s *Scope) bool { return s.Spec != nil }) {
		return nil
	}
	merged, tiers := &weirv1.Policy{}, map[string]*weirv1.Tier{}
	for _, group := range slices.Backward(l.Groups) {
		group.Spec.ProtoReflect().Range(func(field protoreflect.FieldDescriptor, value protoreflect.Value) bool {
			merged.ProtoReflect().Set(field, value)
			return true
		})
		for name, tier := range group.Spec.GetTiers() {
			tiers[name] = tier
		}
	}
	merged.Limits, merged.EndUserLimits, merged.IpLimits, merged.Tiers = l.effective(onAll), l.effective(onEndUsers), l.effective(onIPs), tiers
	if l.requiresEndUser() {
		merged.RequireEndUser = new(true)
	}
	return merged
}

func (l Lineage) requiresEndUser() bool {
	for _, group := range l.Groups {
		if group.Spec != nil && group.Spec.RequireEndUser != nil && (*group.Spec.RequireEndUser || !l.Cascading) {
			return *group.Spec.RequireEndUser
		}
	}
	return false
}

// inheritSettings takes each setting from the nearest policy that has it.
func (p *Plan) inheritSettings(chain *Chain) {
	p.MaxWait, p.RequireEndUser, p.FitOutput = MaxWait, chain.requiresEndUser(), true
	for _, scope := range slices.Backward(chain.nearestFirst()) {
		spec := scope.Spec
		if spec == nil {
			continue
		}
		if scope.Kind != GroupScope && spec.GetRequireEndUser() {
			p.RequireEndUser = true
		}
		if spec.DefaultOutputTokens != nil {
			p.DefaultOutput = *spec.DefaultOutputTokens
		}
		if spec.FitOutput != nil {
			p.FitOutput = *spec.FitOutput
		}
		if spec.OnExceed != weirv1.Action_ACTION_UNSPECIFIED {
			p.OnExceed = spec.OnExceed
		}
		if spec.OnBudgetExceeded != weirv1.Action_ACTION_UNSPECIFIED {
			p.OnBudget = spec.OnBudgetExceeded
		}
		if spec.MaxWaitSeconds != nil {
			p.MaxWait = time.Duration(*spec.MaxWaitSeconds * float64(time.Second))
		}
		if len(spec.FallbackChain) > 0 {
			p.FallbackChain = spec.FallbackChain
		}
	}
}
