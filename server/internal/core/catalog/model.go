package catalog

import (
	"iter"
	"strings"

	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
	"github.com/weir-limits/weir/server/internal/base/fault"
	"github.com/weir-limits/weir/server/internal/core/money"
	"github.com/weir-limits/weir/server/internal/core/policy"
)

// Model is a model's price and policy.
type Model struct {
	Spec  *weirv1.Model
	scope *policy.Scope
	price *money.Price
	// former has an entry for each of FormerPrices.
	former []*money.Price
	state
}

func parseModel(spec *weirv1.Model, st state) (*Model, error) {
	rules, rulesErr := policy.ParseRules(spec.Policy)
	price, priceErr := policy.ParsePrice(spec.Price)
	scope := &policy.Scope{Kind: policy.ModelScope, ID: spec.Slug, History: st.History, Rules: rules}
	former, formerErr := parseFormerPrices(st.FormerPrices)
	return &Model{spec, scope, price, former, st}, fault.First(rulesErr, priceErr, formerErr)
}

// onlyPrices reports whether the record has no policy, and is a pattern's or holds an imported or corrected
// price. It then has no part in a model's limits, which are what they would be without it.
func (m *Model) onlyPrices() bool { return policy.FollowsAnyModel(m.Spec) }

func (w *Workspace) setModel(spec *weirv1.Model, st state) error {
	model, err := parseModel(spec, st)
	if err == nil {
		w.models.Set(spec.Slug, model)
		if policy.IsPattern(spec.Slug) {
			w.families.Set(strings.TrimSuffix(spec.Slug, "*"), model)
		}
	}
	return err
}

// Model returns a model's record.
func (w *Workspace) Model(slug string) (*Model, error) {
	if model, ok := w.models.Get(slug); ok && model.live() {
		return model, nil
	}
	return nil, fault.Missing("slug", "model")
}

// MaxOutput is the max_output_tokens of the first record that stands for a slug and has one, or else 0.
func (w *Workspace) MaxOutput(slug string) int64 {
	for record := range w.recordsFor(slug) {
		if record.live() && record.Spec.MaxOutputTokens != nil {
			return *record.Spec.MaxOutputTokens
		}
	}
	return 0
}

// Models yields the models' records, by slug.
func (w *Workspace) Models() iter.Seq[*Model] {
	return func(yield func(*Model) bool) {
		for model := range valuesWithPrefix(&w.models, "") {
			if model.live() && !yield(model) {
				return
			}
		}
	}
}

// ListModels returns a page of Models.
func (w *Workspace) ListModels(page Page) ([]*weirv1.Model, *weirv1.Pagination) {
	return paged(&w.models, "", page, func(m *Model) *weirv1.Model {
		if !m.live() {
			return nil
		}
		return m.Spec
	})
}

// PutModel creates or replaces a model's record.
func (tx *Tx) PutModel(spec *weirv1.Model) error {
	next, err := parseModel(spec, state{})
	if err = fault.First(fault.RequiredText("slug", spec.Slug), err, checkNoTiers(spec.Policy), checkImported(spec)); err != nil {
		return err
	}
	if err := (&policy.Chain{Model: next.scope}).CheckFallback(); err != nil {
		return err
	}
	st, before := state{}, ""
	old, known := tx.models.Get(spec.Slug)
	if known {
		st.History = old.History
		if st.FormerPrices, err = tx.formerPrices(old, next); err != nil {
			return err
		}
	}
	existed := known && old.live()
	if !existed {
		if err := tx.checkPatterns("slug", nil, []string{spec.Slug}); err != nil {
			return err
		}
	} else {
		before = old.scope.Quotas()
		if next.onlyPrices() && !old.onlyPrices() {
			// As when the record is deleted.
			st.Recounted = tx.stamp
		}
	}
	return tx.put(upsertAction(existed), modelKind, spec.Slug, spec, tx.recounted(st, before, next.scope.Quotas()))
}

// checkImported checks the fields that an import fills.
func checkImported(spec *weirv1.Model) error {
	if spec.MaxOutputTokens != nil {
		if err := fault.Range("max_output_tokens", *spec.MaxOutputTokens, 1, policy.MaxTokens); err != nil {
			return err
		}
	}
	switch {
	case spec.PriceSource == nil:
		return nil
	case *spec.PriceSource == "":
		return fault.Field("price_source", "must not be empty; leave it out for a price that is set by hand")
	case spec.Price == nil && (spec.MaxOutputTokens == nil || !policy.Imported(spec)):
		// A max_output_tokens may wait for the import that brings its price.
		return fault.Field("price", "is required with price_source")
	}
	return fault.Text("price_source", *spec.PriceSource)
}

// DeleteModel removes a model's record, and returns it.
func (tx *Tx) DeleteModel(slug string) (*Model, error) {
	old, err := tx.Model(slug)
	if err != nil {
		return nil, err
	}
	st := tx.deleted(old.state)
	if !old.onlyPrices() {
		// The quotas of "*" take over, and have not been counting this slug.
		st.Recounted = tx.stamp
	}
	if st.FormerPrices, err = tx.formerPrices(old, old); err != nil {
		return nil, err
	}
	return old, tx.put("delete", modelKind, slug, old.Spec, st)
}
