package pricelist

import (
	"maps"
	"math"
	"math/big"
	"slices"

	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protoreflect"

	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
	"github.com/weir-limits/weir/server/internal/core/money"
)

// rate names a field of Price.
type rate protoreflect.Name

const (
	input        rate = "input_usd_per_million"
	output       rate = "output_usd_per_million"
	cachedInput  rate = "cached_input_usd_per_million"
	cacheWrite   rate = "cache_write_usd_per_million"
	cacheWrite1h rate = "cache_write_1h_usd_per_million"
	audioInput   rate = "audio_input_usd_per_million"
	audioOutput  rate = "audio_output_usd_per_million"
	reasoning    rate = "reasoning_usd_per_million"
	request      rate = "request_usd"
)

// rates is in nano-dollars. A rate that is absent has Price's default.
type rates map[rate]int64

// follows maps a rate that lists often state only for the base price to the rate that it is scaled with in a
// variant.
var follows = map[rate]rate{cacheWrite1h: cacheWrite, reasoning: output}

// with returns the rates after some changes. A rate that the changes leave out stays as it is, unless it follows
// one that they include. It is then scaled in the same proportion.
func (r rates) with(changes rates) rates {
	next := rates{}
	maps.Copy(next, r)
	for follower, leader := range follows {
		if now, changed := changes[leader]; changed && r[follower] > 0 && r[leader] > 0 {
			next[follower] = times(r[follower], big.NewRat(now, r[leader]))
		}
	}
	maps.Copy(next, changes)
	return next
}

func (r rates) has(name rate) bool {
	_, ok := r[name]
	return ok
}

// or returns a rate, or the one that it defaults to.
func (r rates) or(name, fallback rate) int64 {
	if r.has(name) {
		return r[name]
	}
	return r[fallback]
}

func (r rates) fill(price proto.Message) {
	m := price.ProtoReflect()
	for name, nanos := range r {
		m.Set(m.Descriptor().Fields().ByName(protoreflect.Name(name)), protoreflect.ValueOfString(money.Format(nanos)))
	}
}

// sheet is an entry's prices, in terms that both formats share.
type sheet struct {
	// thresholds rises from 0, which stands for no threshold.
	thresholds []int64
	// tiers has the rates at each threshold, by service tier. The standard tier's name is empty.
	tiers map[string][]rates
	fees  map[string]int64
}

// finish gives an entry its price, or a note on why it has none. Its notes so far are about the
// fields that were left out.
func (e *Entry) finish(s sheet) {
	base, highest := s.tiers[""][0], int64(0)
	for row := range maps.Values(s.tiers) {
		for _, r := range row {
			highest = slices.Max(append(slices.Collect(maps.Values(r)), highest))
		}
	}
	chargesOtherwise := len(s.fees) > 0 || slices.ContainsFunc(e.Notes, func(n Note) bool { return n.Kind == Cheaper })
	costsNothing := base[input]+base[output]+base[request] == 0
	price := &weirv1.Price{Variants: s.variants()}
	switch {
	case costsNothing && chargesOtherwise:
		e.skip("it is not priced by the token")
	case !base.has(input) && !base.has(output) && costsNothing:
		e.skip("it has no price")
	case !base.has(input):
		e.skip("it has no input price")
	case !base.has(output):
		e.skip("it has no output price")
	case highest > money.MaxPrice || len(price.Variants) > money.MaxVariants:
		e.skip(beyondBounds)
	default:
		base.fill(price)
		price.FeesUsd = map[string]string{}
		for name, nanos := range s.fees {
			price.FeesUsd[name] = money.Format(nanos)
		}
		if e.Price = price; highest == 0 {
			e.note(Free, "every rate is 0")
		}
	}
}

const beyondBounds = "its rates or variants are beyond the bounds of a price"

// variants spells out each tier at each threshold, since a variant that names a tier wins over one
// that only has a threshold. It leaves out those that would change nothing.
func (s sheet) variants() (variants []*weirv1.PriceVariant) {
	standard := s.tiers[""]
	for _, tier := range sorted(s.tiers) {
		row := s.tiers[tier]
		if tier != "" && slices.EqualFunc(row, standard, maps.Equal) {
			continue
		}
		for i, r := range row {
			if i == 0 && tier == "" || i > 0 && maps.Equal(r, row[i-1]) {
				continue
			}
			variant, own := &weirv1.PriceVariant{Price: &weirv1.VariantPrice{}}, maps.Clone(r)
			if tier != "" {
				variant.ServiceTier = &tier
			}
			if i > 0 {
				variant.AboveInputTokens = &s.thresholds[i]
			}
			maps.DeleteFunc(own, func(name rate, nanos int64) bool {
				return name != input && name != output && standard[0].has(name) && standard[0][name] == nanos
			})
			own.fill(variant.Price)
			variants = append(variants, variant)
		}
	}
	return variants
}

// setMaxOutput takes the most output tokens from a field. Lists write 0, or something huge, for a
// model that has no such limit.
func (e *Entry) setMaxOutput(o object, name string) {
	if n := o.number(name); n != nil && n.IsInt() && n.Sign() > 0 && n.Cmp(big.NewRat(math.MaxInt32, 1)) <= 0 {
		e.MaxOutputTokens = new(n.Num().Int64())
	}
}
