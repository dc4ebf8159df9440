package warning

import (
	"maps"
	"slices"
	"strings"

	"github.com/weir-limits/weir/server/internal/core/catalog"
	"github.com/weir-limits/weir/server/internal/core/policy"
)

func hasHardBudget(limits []*policy.Limit) bool {
	return slices.ContainsFunc(limits, func(l *policy.Limit) bool { return l.IsBudget() && !l.Soft })
}

// groupPrices warns of models without a price that are under a hard budget: the group's own, or one that it
// inherits.
func (f *Finder) groupPrices(g *catalog.Group) List {
	if hasHardBudget(g.Scope.Declared()) {
		return f.unpriced("policy", f.modelsBelow(g))
	}
	inherits := slices.ContainsFunc(f.w.Inherited(g).Groups, func(s *policy.Scope) bool { return hasHardBudget(s.Declared()) })
	return f.unpriced("models", slices.DeleteFunc(slices.Collect(maps.Keys(g.Scope.Models)), func(slug string) bool {
		return !inherits && !hasHardBudget(f.limitsOn(g, slug))
	}))
}

func (f *Finder) modelsBelow(g *catalog.Group) (slugs []string) {
	for _, member := range f.w.Subtree(g) {
		slugs = slices.AppendSeq(slugs, maps.Keys(member.Scope.Models))
	}
	return slugs
}

func (f *Finder) modelsOf(key *catalog.Key) []string {
	slugs := slices.AppendSeq(slices.Clone(key.Spec.Models), maps.Keys(f.w.AnyGroup(key.Spec.GroupId).Scope.Models))
	return slices.DeleteFunc(slugs, func(slug string) bool { return !f.w.Allows(key.Caller(), slug) })
}

// unpriced warns of those among some slugs, which are under a hard budget, that have no price.
func (f *Finder) unpriced(param string, slugs []string) List {
	slices.Sort(slugs)
	if slugs = slices.DeleteFunc(slices.Compact(slugs), f.priced); len(slugs) == 0 {
		return nil
	}
	return warn("model_not_priced", param, "puts %s under a hard budget with no price, so those requests get 403 model_not_priced. "+
		`Set a price with "weir models set" or "weir prices import", or make the budget soft.`, quoteFew(slugs))
}

// priced reports whether a model has a price, or any model of a pattern has.
func (f *Finder) priced(slug string) bool {
	if _, record := f.w.Whole().ModelSources(slug); record != nil || !strings.HasSuffix(slug, "*") {
		return record != nil
	}
	for model := range f.w.Whole().Models() {
		if model.Spec.Price != nil && policy.Covers(slug, model.Spec.Slug) {
			return true
		}
	}
	return false
}
