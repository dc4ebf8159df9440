package catalog

import (
	"cmp"
	"maps"
	"slices"
	"strings"

	"github.com/weir-limits/weir/server/internal/core/money"
	"github.com/weir-limits/weir/server/internal/core/policy"
)

// Allows reports whether a caller may call a slug.
func (w *Workspace) Allows(c Caller, slug string) bool {
	_, listed := w.AnyGroup(c.Group).Scope.Models.For(slug)
	keyModels := c.keyModels()
	return listed && (len(keyModels) == 0 || policy.Lists(keyModels, slug))
}

// AllowedModels lists the slugs that a caller may call, among those that the configuration names. A model that has
// only an imported price is left out, because a price list names thousands that the workspace does not serve.
func (w *Workspace) AllowedModels(c Caller) []string {
	slugs := slices.Clone(c.keyModels())
	for _, model := range w.AnyGroup(c.Group).Spec.Models {
		slugs = append(slugs, model.Slug)
	}
	for model := range w.Models() {
		if !model.onlyPrices() {
			slugs = append(slugs, model.Spec.Slug)
		}
	}
	slices.Sort(slugs)
	return slices.DeleteFunc(slices.Compact(slugs), func(slug string) bool { return strings.HasSuffix(slug, "*") || !w.Allows(c, slug) })
}

// AllowedFamilies lists the patterns of which a caller may call every model.
func (w *Workspace) AllowedFamilies(c Caller) []string {
	slugs := slices.AppendSeq(slices.Clone(c.keyModels()), maps.Keys(w.AnyGroup(c.Group).Scope.Models))
	slices.Sort(slugs)
	return slices.DeleteFunc(slices.Compact(slugs), func(slug string) bool { return !policy.IsPattern(slug) || !w.Allows(c, slug) })
}

// StandIns returns a few models that represent all those which a caller may call and AllowedModels does not list.
// If every stand-in would be denied, so would each of those models: it meets the same limits as one of the
// stand-ins, apart from the limits that count each model separately, and its smallest request costs no less.
//
// The models in named are those that an ancestor lists, and each represents only itself. forMany has patterns and
// "*", which represent the models that nothing names, and the cheapest imported model of each.
func (w *Workspace) StandIns(c Caller) (named, forMany []string) {
	slugs := slices.Clone(c.keyModels())
	for _, group := range w.Lineage(w.AnyGroup(c.Group)).Groups {
		slugs = slices.AppendSeq(slugs, maps.Keys(group.Models))
	}
	for family := range valuesWithPrefix(&w.families, "") {
		if family.live() {
			slugs = append(slugs, family.Spec.Slug)
		}
	}
	slices.SortFunc(slugs, func(a, b string) int { return cmp.Or(len(b)-len(a), cmp.Compare(a, b)) })
	slugs = slices.Compact(slugs)
	for _, slug := range slugs {
		switch _, listed := w.AnyGroup(c.Group).Scope.Models[slug]; {
		case !w.Allows(c, slug):
		case strings.HasSuffix(slug, "*"):
			forMany = append(forMany, slug)
		case !listed && !slices.Contains(c.keyModels(), slug):
			named = append(named, slug)
		}
	}
	return named, append(forMany, w.cheapestImports(forMany, slugs)...)
}

// cheapestImports returns, for each pattern, the matching model with an imported price whose smallest request
// costs least. The patterns must come longest first. It skips the models in tried.
func (w *Workspace) cheapestImports(patterns, tried []string) []string {
	if len(patterns) == 0 {
		return nil
	}
	cheapest, least := make([]string, len(patterns)), make([]int64, len(patterns))
	for model := range w.Models() {
		if !model.onlyPrices() || model.price == nil || strings.HasSuffix(model.Spec.Slug, "*") {
			continue
		}
		i := slices.IndexFunc(patterns, func(pattern string) bool { return policy.Covers(pattern, model.Spec.Slug) })
		if i < 0 || slices.Contains(tried, model.Spec.Slug) {
			continue
		}
		cost := int64(-1)
		if !model.price.Free() {
			cost = model.price.For(1, "").Cost(money.Tokens{Input: 1}, nil)
		}
		if cheapest[i] == "" || cost < least[i] {
			cheapest[i], least[i] = model.Spec.Slug, cost
		}
	}
	return slices.DeleteFunc(cheapest, func(slug string) bool { return slug == "" })
}
