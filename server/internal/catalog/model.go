package catalog

import (
	"iter"
	"slices"

	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
	"github.com/weir-limits/weir/server/internal/fault"
	"github.com/weir-limits/weir/server/internal/money"
	"github.com/weir-limits/weir/server/internal/policy"
)

// Model is a model's price and policy.
type Model struct {
	Spec  *weirv1.Model
	scope *policy.Scope
	price *money.Price
	state
}

func parseModel(spec *weirv1.Model, st state) (*Model, error) {
	rules, rulesErr := policy.ParseRules(spec.Policy)
	price, priceErr := policy.ParsePrice(spec.Price)
	scope := &policy.Scope{Kind: policy.ModelScope, ID: spec.Slug, History: st.History, Rules: rules}
	return &Model{spec, scope, price, st}, fault.First(rulesErr, priceErr)
}

func (w *Workspace) setModel(spec *weirv1.Model, st state) error {
	model, err := parseModel(spec, st)
	if err == nil {
		w.models.Set(spec.Slug, model)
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

// ModelScope returns the scope and the price of a slug, from its own record or else that of "*".
// Either may be nil.
func (w *Workspace) ModelScope(slug string) (*policy.Scope, *money.Price) {
	own, ok := w.models.Get(slug)
	if ok && own.live() {
		return own.scope, own.price
	}
	other, err := w.Model(policy.AnyModel)
	if err != nil {
		return nil, nil
	}
	scope := *other.scope
	if scope.ID = slug; ok && own.Recounted.Version > scope.Recounted.Version {
		scope.Recounted = own.Recounted
	}
	return &scope, other.price
}

// Models yields the models' records, by slug.
func (w *Workspace) Models() iter.Seq[*Model] {
	return func(yield func(*Model) bool) {
		for model := range under(&w.models, "") {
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

// Allows reports whether a key may call a slug.
func (w *Workspace) Allows(key *Key, slug string) bool {
	_, listed := w.AnyGroup(key.Spec.GroupId).Scope.Models.For(slug)
	narrowed := key.Spec.Models
	return listed && (len(narrowed) == 0 || slices.Contains(narrowed, slug) || slices.Contains(narrowed, policy.AnyModel))
}

// AllowedModels lists the slugs that a key may call, among those that anything names.
func (w *Workspace) AllowedModels(key *Key) []string {
	slugs := slices.Clone(key.Spec.Models)
	for _, model := range w.AnyGroup(key.Spec.GroupId).Spec.Models {
		slugs = append(slugs, model.Slug)
	}
	for model := range w.Models() {
		slugs = append(slugs, model.Spec.Slug)
	}
	slices.Sort(slugs)
	return slices.DeleteFunc(slices.Compact(slugs), func(slug string) bool { return slug == policy.AnyModel || !w.Allows(key, slug) })
}

// PutModel creates or replaces a model's record.
func (tx *Tx) PutModel(spec *weirv1.Model) error {
	if spec.PriceSource != nil {
		return fault.Field("price_source", "is not supported")
	}
	next, err := parseModel(spec, state{})
	if err = fault.First(fault.RequiredText("slug", spec.Slug), err, checkNoTiers(spec.Policy)); err != nil {
		return err
	}
	if err := (&policy.Chain{Model: next.scope}).CheckFallback(); err != nil {
		return err
	}
	st, before := state{}, ""
	old, err := tx.Model(spec.Slug)
	if err == nil {
		st, before = old.state, old.scope.Quotas()
	}
	return tx.put(upsertAction(err == nil), modelKind, spec.Slug, spec, tx.recounted(st, before, next.scope.Quotas()))
}

// DeleteModel removes a model's record, and returns it.
func (tx *Tx) DeleteModel(slug string) (*Model, error) {
	old, err := tx.Model(slug)
	if err != nil {
		return nil, err
	}
	// The quotas of "*" take over, and have not been counting this slug.
	st := tx.deleted(old.state)
	st.Recounted = tx.stamp
	return old, tx.put("delete", modelKind, slug, old.Spec, st)
}
