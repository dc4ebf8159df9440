package catalog

import (
	"cmp"
	"iter"
	"maps"
	"slices"
	"strings"

	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
	"github.com/weir-limits/weir/server/internal/core/money"
	"github.com/weir-limits/weir/server/internal/core/policy"
)

// recordsFor yields the records that stand for a model or once did, in the order of policy.Candidates.
// A Settle may call it, so it builds no names.
func (w *Workspace) recordsFor(slug string) iter.Seq[*Model] {
	return func(yield func(*Model) bool) {
		if own, ok := w.models.Get(slug); ok && !strings.HasSuffix(slug, "*") && !yield(own) {
			return
		}
		for n := len(slug); n > 0 && w.families.Len() > 0 && slug != policy.AnyModel; n-- {
			if family, ok := w.families.Get(slug[:n]); ok && !yield(family) {
				return
			}
		}
		if other, ok := w.models.Get(policy.AnyModel); ok {
			yield(other)
		}
	}
}

// ModelSources returns the records that give a model its policy and its price. Either may be nil.
func (w *Workspace) ModelSources(slug string) (ofPolicy, ofPrice *Model) {
	for record := range w.recordsFor(slug) {
		if !record.live() {
			continue
		}
		isAny := record.Spec.Slug == policy.AnyModel
		// A model's own record hides all of "*", unless it holds only an imported price.
		hidden := isAny && ofPolicy != nil && !policy.IsPattern(ofPolicy.Spec.Slug)
		if ofPrice == nil && record.price != nil && !hidden {
			ofPrice = record
		}
		if ofPolicy == nil && (isAny || !record.onlyPrices()) {
			ofPolicy = record
		}
	}
	return ofPolicy, ofPrice
}

// ModelScope returns the scope and the price of a slug. Either may be nil. The policy of a pattern, or of
// "*", counts each model by itself.
func (w *Workspace) ModelScope(slug string) (_ *policy.Scope, price *money.Price) {
	ofPolicy, ofPrice := w.ModelSources(slug)
	if ofPrice != nil {
		price = ofPrice.price
	}
	if ofPolicy == nil {
		return nil, price
	}
	if !strings.HasSuffix(ofPolicy.Spec.Slug, "*") {
		return ofPolicy.scope, price
	}
	scope := *ofPolicy.scope
	scope.ID = slug
	// A record that comes first may have hidden these quotas for a while.
	for record := range w.recordsFor(slug) {
		if record == ofPolicy {
			break
		}
		if record.Recounted.Version > scope.Recounted.Version {
			scope.Recounted = record.Recounted
		}
	}
	return &scope, price
}

// ModelAmong returns the policy and the price that some records, of which any may be nil, give a slug.
func ModelAmong(records []*weirv1.Model, slug string) *weirv1.Model {
	w, found := &Workspace{}, &weirv1.Model{Slug: slug}
	for _, record := range records {
		if record != nil {
			// A record that this release cannot read is left out.
			_ = w.setModel(record, state{})
		}
	}
	ofPolicy, ofPrice := w.ModelSources(slug)
	if ofPolicy != nil {
		found.Policy = ofPolicy.Spec.Policy
	}
	if ofPrice != nil {
		found.Price = ofPrice.Spec.Price
	}
	return found
}

// ServedPrice returns the price of the model that served a request for another, from its own record or
// a pattern's. It returns nil if there is none, or if one record prices both.
func (w *Workspace) ServedPrice(served, asked string) *money.Price {
	_, record := w.ModelSources(served)
	if record == nil || record.Spec.Slug == policy.AnyModel {
		return nil
	}
	if _, other := w.ModelSources(asked); other == record {
		return nil
	}
	return record.price
}

// AllowedFamilies lists the patterns of which a caller may call every model.
func (w *Workspace) AllowedFamilies(c Caller) []string {
	slugs := slices.AppendSeq(slices.Clone(c.narrowed()), maps.Keys(w.AnyGroup(c.Group).Scope.Models))
	slices.Sort(slugs)
	return slices.DeleteFunc(slices.Compact(slugs), func(slug string) bool { return !policy.IsPattern(slug) || !w.Allows(c, slug) })
}

// StandIns lists models that stand for all that a caller may call beyond AllowedModels. Each of those meets
// the limits of one of these, apart from those on each model, and its smallest request costs no less.
// Those that an ancestor names stand only for themselves. A pattern stands for its models that nothing
// names, and so does "*".
func (w *Workspace) StandIns(c Caller) (named, forMany []string) {
	slugs := slices.Clone(c.narrowed())
	for _, group := range w.Lineage(w.AnyGroup(c.Group)).Groups {
		slugs = slices.AppendSeq(slugs, maps.Keys(group.Models))
	}
	for family := range under(&w.families, "") {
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
		case !listed && !slices.Contains(c.narrowed(), slug):
			named = append(named, slug)
		}
	}
	return named, append(forMany, w.cheapestImports(forMany, slugs)...)
}

// cheapestImports finds for each of some patterns, which come longest first, the model that it stands for
// whose smallest request costs least, among those with a price that AllowedModels leaves out. It passes
// over the models that are tried by themselves.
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

// checkPatterns refuses a new pattern while replicas run that would take it for a model's name.
func (tx *Tx) checkPatterns(param string, before, after []string) error {
	if slices.ContainsFunc(after, func(slug string) bool { return policy.IsPattern(slug) && !slices.Contains(before, slug) }) {
		return tx.RequireFormat(2, param)
	}
	return nil
}

// slugs lists a group's models. The group may be nil.
func (g *Group) slugs() []string {
	if g == nil {
		return nil
	}
	return slices.Collect(maps.Keys(g.Scope.Models))
}
