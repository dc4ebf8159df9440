package catalog

import (
	"cmp"
	"encoding/json"
	"errors"
	"time"

	"google.golang.org/protobuf/encoding/protojson"

	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
	"github.com/weir-limits/weir/server/internal/base/fault"
	"github.com/weir-limits/weir/server/internal/core/money"
	"github.com/weir-limits/weir/server/internal/core/policy"
)

const (
	// PriceMemory is how long a model's record keeps a price that was replaced. A flat price needs no
	// keeping, since a reservation holds all of it.
	PriceMemory = 34 * 24 * time.Hour

	// A record with this many former prices, or this many bytes of them, takes no new one to keep.
	maxFormerPrices = 1000
	maxFormerBytes  = 1 << 20
)

// formerPrice is the stored form of a price that was replaced.
type formerPrice struct {
	// Price is the API's message, in Protobuf's JSON.
	Price json.RawMessage `json:"price"`
	// Until is when it last applied, in Unix milliseconds.
	Until int64 `json:"until"`
}

func parseFormerPrices(stored []formerPrice) (prices []*money.Price, _ error) {
	for _, former := range stored {
		spec := &weirv1.Price{}
		if protojson.Unmarshal(former.Price, spec) != nil {
			return nil, errors.New("a former price does not parse")
		}
		price, err := policy.ParsePrice(spec)
		if err != nil {
			return nil, err
		}
		prices = append(prices, price)
	}
	return prices, nil
}

func needsKeeping(price *money.Price) bool {
	if price == nil {
		return false
	}
	_, flat := price.Flat()
	return !flat
}

func samePrice(a, b *money.Price) bool { return a != nil && b != nil && a.Digest() == b.Digest() }

// formerPrices returns the earlier prices that a record must keep when next replaces old, which may have been
// deleted. If that list is full, it refuses only a new price that would have to be kept in its turn.
func (tx *Tx) formerPrices(old, next *Model) (kept []formerPrice, _ error) {
	size, isNew := 0, !samePrice(old.price, next.price)
	keep := func(former formerPrice) {
		if tx.stamp.At-former.Until < PriceMemory.Milliseconds() {
			kept, size = append(kept, former), size+len(former.Price)
		}
	}
	if isNew && needsKeeping(old.price) {
		text, err := protojson.MarshalOptions{UseProtoNames: true}.Marshal(old.Spec.Price)
		if err != nil {
			return nil, err
		}
		keep(formerPrice{text, cmp.Or(old.DeletedAt, tx.stamp.At)})
	}
	for i, former := range old.FormerPrices {
		if samePrice(old.former[i], next.price) {
			isNew = false
		} else {
			keep(former)
		}
	}
	if isNew && needsKeeping(next.price) && (len(kept) >= maxFormerPrices || size >= maxFormerBytes) {
		return nil, fault.Field("price", "has changed too often: a model keeps its prices of the last %d days for open reservations, up to %d or %d MiB of them. "+
			"Until the oldest lapses, give one of those again, or only the input, output, cached input and cache write rates",
			PriceMemory/(24*time.Hour), maxFormerPrices, maxFormerBytes>>20)
	}
	return kept, nil
}

// PriceByDigest finds a price that a slug has or has had, of its own or from a pattern or "*". It may return nil.
func (w *Workspace) PriceByDigest(slug string, digest money.Digest) *money.Price {
	for model := range w.recordsFor(slug) {
		if model.price != nil && model.price.Digest() == digest {
			return model.price
		}
		for _, price := range model.former {
			if price.Digest() == digest {
				return price
			}
		}
	}
	return nil
}

// PriceSource returns the price_source to store when anything but an import writes a record. A client that edits a
// record sends back the source that it read. So if the price has changed, or was corrected before, the stated
// source is not believed and the price is marked as corrected.
func (w *Workspace) PriceSource(spec *weirv1.Model) *string {
	old, err := w.Model(spec.Slug)
	if err != nil || old.Spec.PriceSource == nil || spec.Price == nil {
		return spec.PriceSource
	}
	price, _ := policy.ParsePrice(spec.Price)
	same, stated := samePrice(old.price, price), spec.PriceSource != nil
	switch {
	case same && !stated:
		return old.Spec.PriceSource
	case same && policy.Imported(old.Spec), stated && checkImported(spec) != nil:
		return spec.PriceSource
	case stated || old.onlyPrices() && spec.Policy == nil:
		return new(policy.Corrected)
	}
	return nil
}

// MaxOutputCorrected returns the max_output_corrected to store when anything but an import writes a record. spec
// must already have its final price_source. A new record with an imported price is a copy from another workspace,
// so its own mark is believed.
func (w *Workspace) MaxOutputCorrected(spec *weirv1.Model) *bool {
	if !policy.Imported(spec) || spec.MaxOutputTokens == nil {
		return nil
	}
	old, err := w.Model(spec.Slug)
	byHand := err == nil && (old.Spec.GetMaxOutputCorrected() || old.Spec.GetMaxOutputTokens() != *spec.MaxOutputTokens)
	if byHand || spec.GetMaxOutputCorrected() || spec.Price == nil {
		return new(true)
	}
	return nil
}
