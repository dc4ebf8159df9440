package catalog

import (
	"iter"
	"strings"

	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
	"github.com/weir-limits/weir/server/internal/core/money"
	"github.com/weir-limits/weir/server/internal/core/policy"
)

// recordsFor yields the records that match a model, deleted ones included: its own, then each pattern from the
// longest down, then "*". That is the order of policy.Candidates, which is not used here because Settle must not
// allocate.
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

// ModelAmong returns the policy and the price that a slug would get from these records alone. Any of them may be
// nil.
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

// ServedPrice returns the price of the model that a gateway served in place of the one asked for. It returns nil
// if that model has no price but that of "*", or if both models take their price from the same record.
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
