package warning

import (
	"slices"

	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
	"github.com/weir-limits/weir/server/internal/core/catalog"
	"github.com/weir-limits/weir/server/internal/core/policy"
)

const fallback = weirv1.Action_ACTION_FALLBACK

func setsFallback(spec *weirv1.Policy) bool {
	return len(spec.GetFallbackChain()) > 0 || spec.GetOnExceed() == fallback || spec.GetOnBudgetExceeded() == fallback
}

// fallback judges a policy that applies to the keys of some groups. above is what it inherits from,
// nearest first, and allowed reports whether any of those keys may call a model.
func (f *Finder) fallback(spec *weirv1.Policy, above []*policy.Scope, groups []*catalog.Group, allowed func(string) bool) (found List) {
	chain := spec.FallbackChain
	for i := 0; len(chain) == 0 && i < len(above); i++ {
		chain = above[i].Spec.GetFallbackChain()
	}
	if i := slices.IndexFunc(chain, policy.IsPattern); i >= 0 {
		found = warn("fallback_not_allowed", "policy.fallback_chain", "has the pattern %s, which would be called as if it were a model. Name one model of that family.", quoteFew(chain[i:i+1]))
	}
	if barred := slices.DeleteFunc(slices.Clone(chain), allowed); len(barred) > 0 {
		found = append(found, warn("fallback_not_allowed", "policy.fallback_chain", "has %s, which the keys may not call, so FALLBACK passes over it. "+
			"Add it to the models of the group, and of the key if that has a list.", quoteFew(barred))...)
	}
	if spec.OnExceed == fallback && !f.fallbackHelps(groups, chain, false) {
		found = append(found, warn("fallback_unused", "policy.on_exceed", "is FALLBACK, but every limit counts the models together, so the fallback meets the same full limit. "+
			"Put the limit on one model, in the group's models.")...)
	}
	if spec.OnBudgetExceeded == fallback && !f.fallbackHelps(groups, chain, true) && !slices.ContainsFunc(chain, f.free) {
		found = append(found, warn("fallback_unused", "policy.on_budget_exceeded", "is FALLBACK, but every budget counts the models together, so the fallback meets the same spent budget. "+
			"Put the budget on one model, in the group's models, or end the chain with a model that is priced at 0.")...)
	}
	return found
}

func (f *Finder) free(slug string) bool {
	_, price := f.w.Whole().ModelScope(slug)
	return price != nil && price.Free()
}

// fallbackHelps reports whether the groups' keys meet a hard limit that does not count some model of the chain. It
// looks at budgets if budget is set, and otherwise at the other limits.
func (f *Finder) fallbackHelps(groups []*catalog.Group, chain []string, budget bool) bool {
	denies := func(l *policy.Limit) bool { return !l.Soft && l.IsBudget() == budget }
	for _, g := range groups {
		for _, owner := range f.w.Inherited(g).Groups {
			for slug, limits := range owner.Models {
				escapes := func(model string) bool { return !policy.IsPattern(slug) || owner.Models.Match(model) != slug }
				if slices.ContainsFunc(limits, denies) && slices.ContainsFunc(chain, escapes) {
					return true
				}
			}
		}
	}
	for model := range f.w.Whole().Models() {
		slug := model.Spec.Slug
		if model.Spec.Policy == nil {
			continue
		}
		scope, _ := f.w.Whole().ModelScope(slug)
		if slices.ContainsFunc(scope.Declared(), denies) && slices.ContainsFunc(groups, func(g *catalog.Group) bool { return reaches(g, slug) }) {
			return true
		}
	}
	return false
}

// reaches reports whether a group lists any model that a record stands for.
func reaches(g *catalog.Group, record string) bool {
	return slices.ContainsFunc(g.Spec.Models, func(m *weirv1.ModelConfig) bool {
		return policy.Covers(m.Slug, record) || policy.Covers(record, m.Slug)
	})
}
