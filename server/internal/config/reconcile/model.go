package reconcile

import (
	"cmp"

	"google.golang.org/protobuf/proto"

	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
	"github.com/weir-limits/weir/server/internal/core/policy"
)

// A config and an import share a model's record. The config owns the policy, and the price only if
// it lists one, so that neither undoes the other's work.

func (a *applier) applyModels() error {
	present, imported := exportModels(a.tx.Workspace), map[string]*weirv1.Model{}
	for _, model := range present {
		if policy.Imported(model) {
			imported[model.Slug] = model
		}
	}
	var wanted []*weirv1.Model
	for _, listed := range a.request.Config.Models {
		switch old := imported[listed.Slug]; {
		case old != nil && listed.Price == nil && listed.PriceSource == nil:
			// A listed model hides the policy of "*", whether or not it has been imported.
			listed = withPolicy(old, cmp.Or(listed.Policy, &weirv1.Policy{}), listed.MaxOutputTokens)
		case old != nil && listed.Price == nil && policy.Imported(listed) && listed.MaxOutputTokens != nil:
			// An entry that names its price_source only corrects max_output_tokens, and does not hide that policy.
			listed = withPolicy(old, listed.Policy, listed.MaxOutputTokens)
			listed.MaxOutputCorrected = new(true)
		default:
			if listed = proto.CloneOf(listed); listed.PriceSource != nil {
				listed.PriceSource = a.tx.PriceSource(listed)
			}
		}
		listed.MaxOutputCorrected = a.tx.MaxOutputCorrected(listed)
		wanted = append(wanted, listed)
		delete(imported, listed.Slug)
	}
	for _, model := range present {
		if a.request.Prune && imported[model.Slug].GetPrice() != nil {
			wanted = append(wanted, withPolicy(model, nil, nil))
		}
	}
	return applyRecords(a, records[*weirv1.Model]{
		kind: "model", nameField: "slug", name: (*weirv1.Model).GetSlug, put: a.tx.PutModel,
		remove: func(slug string) error { _, err := a.tx.DeleteModel(slug); return err },
	}, present, wanted)
}

// withPolicy returns an imported record with another policy, and another max_output_tokens if one is given.
func withPolicy(imported *weirv1.Model, own *weirv1.Policy, maxOutput *int64) *weirv1.Model {
	return &weirv1.Model{
		Slug: imported.Slug, Price: imported.Price, PriceSource: imported.PriceSource,
		Policy: own, MaxOutputTokens: cmp.Or(maxOutput, imported.MaxOutputTokens), MaxOutputCorrected: imported.MaxOutputCorrected,
	}
}

func withoutImportedPrices(models []*weirv1.Model) (kept []*weirv1.Model) {
	for _, model := range models {
		switch {
		case !policy.Imported(model):
			kept = append(kept, model)
		case model.Policy != nil:
			kept = append(kept, &weirv1.Model{Slug: model.Slug, Policy: model.Policy, MaxOutputTokens: model.MaxOutputTokens})
		case model.GetMaxOutputCorrected():
			kept = append(kept, &weirv1.Model{Slug: model.Slug, PriceSource: model.PriceSource, MaxOutputTokens: model.MaxOutputTokens})
		}
	}
	return kept
}
