package reconcile

import (
	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
	"github.com/weir-limits/weir/server/internal/config/pricelist"
	"github.com/weir-limits/weir/server/internal/core/catalog"
	"github.com/weir-limits/weir/server/internal/core/policy"
)

// Import is a list's selected entries, ready to be written. Reading a list takes a while, and needs
// no write to wait for it.
type Import struct {
	list      *pricelist.List
	entries   []*pricelist.Entry
	overwrite bool
}

// ReadImport reads a request's list and applies its filters.
func ReadImport(request *weirv1.ImportPricesRequest) (*Import, error) {
	list, err := pricelist.Parse(request.PriceList)
	if err != nil {
		return nil, err
	}
	entries, err := list.Select(request)
	return &Import{list, entries, request.Overwrite}, err
}

// Write gives the models their prices. The caller drops tx after an error or a dry run.
func (i *Import) Write(tx *catalog.Tx) (*weirv1.ImportPricesResponse, error) {
	response := &weirv1.ImportPricesResponse{Format: i.list.Format, Entries: int32(len(i.list.Entries)), Selected: int32(len(i.entries))}
	for _, entry := range i.entries {
		notes := entry.Notes
		if entry.Price != nil {
			kept, err := i.writeEntry(tx, entry, response)
			if err != nil {
				return nil, err
			} else if kept != "" {
				notes = []pricelist.Note{{Kind: pricelist.Kept, Detail: kept}}
			}
		}
		for _, note := range notes {
			response.Notes = append(response.Notes, &weirv1.ImportNote{Slug: entry.Slug, Kind: note.Kind, Detail: note.Detail})
		}
	}
	return response, nil
}

// writeEntry writes one model's price, or says why it kept another.
func (i *Import) writeEntry(tx *catalog.Tx, entry *pricelist.Entry, response *weirv1.ImportPricesResponse) (kept string, err error) {
	var old *weirv1.Model
	if found, err := tx.Model(entry.Slug); err == nil {
		old = found.Spec
	}
	if old.GetPrice() != nil && old.GetPriceSource() != entry.Source && !i.overwrite {
		switch {
		case len(Difference(old.Price, entry.Price)) == 0:
			response.Unchanged++
			return "", nil
		case !policy.Imported(old):
			return "set by hand", nil
		}
		return "imported from " + old.GetPriceSource(), nil
	}

	next := &weirv1.Model{Slug: entry.Slug, Policy: old.GetPolicy(), Price: entry.Price, PriceSource: &entry.Source, MaxOutputTokens: entry.MaxOutputTokens}
	change := &weirv1.ConfigChange{Action: Create, Kind: "model", Name: entry.Slug}
	if old != nil {
		change.Action = Update
		// A record that was set by hand hides the policy of "*", and must go on doing so.
		if old.PriceSource == nil && old.Policy == nil {
			next.Policy = &weirv1.Policy{}
		}
		if old.MaxOutputTokens != nil {
			next.MaxOutputTokens, next.MaxOutputCorrected = old.MaxOutputTokens, old.MaxOutputCorrected
			if !policy.Imported(old) && (entry.MaxOutputTokens == nil || *entry.MaxOutputTokens != *old.MaxOutputTokens) {
				next.MaxOutputCorrected = new(true)
			}
		}
	}
	if change.Fields = Difference(old, next, "slug"); len(change.Fields) == 0 {
		response.Unchanged++
		return "", nil
	}
	response.Changes = append(response.Changes, change)
	return "", tx.PutModel(next)
}

// NewRates sums up the price of a model that a change creates. dollars formats an amount.
func NewRates(change *weirv1.ConfigChange, dollars func(string) string) string {
	after := map[string]string{}
	for _, field := range change.Fields {
		after[field.Field] = field.GetAfter()
	}
	text := dollars(after["price.input_usd_per_million"]) + " in, " + dollars(after["price.output_usd_per_million"]) + " out"
	if fee := after["price.request_usd"]; fee != "" {
		text += ", " + dollars(fee) + " a request"
	}
	return text
}
