package policy

import (
	"fmt"
	"slices"

	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protoreflect"

	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
	"github.com/weir-limits/weir/server/internal/base/fault"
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
			if l.Cascading || !slices.ContainsFunc(found, func(near inherited) bool { return near.rivals(limit) }) {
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

// CheckCeiling refuses a group of a cascading tree with a hard limit above an ancestor's. models is
// the group's list, for the order of its slugs. The error names the field of the group, or if
// blameAncestor is set, the list of the ancestor. Its Detail is named, with the two limits filled in.
func CheckCeiling(group *Scope, models []*weirv1.ModelConfig, ancestor *Scope, blameAncestor bool, named func() *weirv1.Ceiling) error {
	refuse := func(list, field string, model *string, limit, ceiling *Limit) error {
		if !blameAncestor {
			list += field + "." + limit.amountField()
		}
		refusal := &fault.Error{Kind: fault.Invalid, Code: "exceeds_parent_limit", Param: list, Message: "Child group exceeds parent group limit."}
		if detail := named(); detail != nil {
			detail.Model, detail.Limit, detail.ChildLimit, refusal.Detail = model, ceiling.Limit, limit.Limit, detail
		}
		return refusal
	}
	for i, model := range models {
		ceilings, _ := ancestor.Models.For(model.Slug)
		if j, ceiling := firstAbove(group.Models[model.Slug], ceilings); ceiling != nil {
			field := fmt.Sprintf("[%d].rate_limits[%d]", i, j)
			if j >= len(model.RateLimits) {
				field = fmt.Sprintf("[%d].usage_limits[%d]", i, j-len(model.RateLimits))
			}
			return refuse("models", field, &model.Slug, group.Models[model.Slug][j], ceiling)
		}
	}
	for _, list := range []struct {
		path string
		of   func(*Scope) []*Limit
	}{{"policy.limits", onAll}, {"policy.end_user_limits", onEndUsers}, {"policy.ip_limits", onIPs}} {
		if j, ceiling := firstAbove(list.of(group), list.of(ancestor)); ceiling != nil {
			return refuse(list.path, fmt.Sprintf("[%d]", j), nil, list.of(group)[j], ceiling)
		}
	}
	return nil
}

func (l *Limit) amountField() string {
	if l.IsBudget() {
		return "usd"
	}
	return "threshold"
}

// firstAbove returns the place of the first hard limit that is above a ceiling, and that ceiling or nil.
func firstAbove(limits, ceilings []*Limit) (int, *Limit) {
	for i, limit := range limits {
		for _, c := range ceilings {
			// Prepaid credit has no size of its own to stay under.
			if !limit.Soft && c.rivals(limit) && limit.Amount > c.Amount && c.Amount > 0 {
				return i, c
			}
		}
	}
	return 0, nil
}
