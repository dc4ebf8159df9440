package money

import (
	"cmp"
	"crypto/sha256"
	"encoding/binary"
	"maps"
	"slices"
	"strings"
)

const (
	// MaxFees is the most fees that a price or a variant may list, and the most kinds of use in one request.
	MaxFees = 32
	// MaxVariants is the most variants of one price.
	MaxVariants = 32
	// AnyInput is the threshold of a variant that has none.
	AnyInput = -1
)

// Variant is the rates of requests with more input tokens than Above and, if it names one, of a tier.
type Variant struct {
	Above int64
	// Tier is in lower case.
	Tier string
	Rates
}

// Digest names a price by what it charges. Reservations hold it, so how it is made never changes.
type Digest [16]byte

// Price is a model's rates under every condition. It does not change once it is made.
type Price struct {
	base Rates
	// variants is in the order in which they win.
	variants   []Variant
	digest     Digest
	flat, free bool
}

// NewPrice returns the price that has some base rates, and variants whose conditions all differ.
func NewPrice(base Rates, variants ...Variant) *Price {
	p := &Price{base: base, variants: slices.Clone(variants), free: base.free()}
	// Variants for a tier win over those for any tier, whose name is empty. Among them, the highest threshold wins.
	slices.SortFunc(p.variants, func(a, b Variant) int { return cmp.Or(cmp.Compare(b.Tier, a.Tier), cmp.Compare(b.Above, a.Above)) })
	flat := base.Rates()
	p.flat = len(variants) == 0 && len(base.Fees) == 0 && base.amounts() == flat.amounts()

	text := base.append(nil)
	for _, v := range p.variants {
		text, p.free = v.append(appendName(binary.AppendVarint(text, v.Above), v.Tier)), p.free && v.free()
	}
	sum := sha256.Sum256(text)
	p.digest = Digest(sum[:len(p.digest)])
	return p
}

func (r *Rates) append(b []byte) []byte {
	for _, amount := range r.amounts() {
		b = binary.AppendVarint(b, amount)
	}
	b = binary.AppendVarint(b, int64(len(r.Fees)))
	for _, name := range slices.Sorted(maps.Keys(r.Fees)) {
		b = binary.AppendVarint(appendName(b, name), r.Fees[name])
	}
	return b
}

func appendName(b []byte, name string) []byte {
	return append(binary.AppendVarint(b, int64(len(name))), name...)
}

// For returns the rates of a request with some input tokens in all, on a tier that may be empty.
// The tier's letter case does not matter.
func (p *Price) For(input int64, tier string) *Rates {
	tier = strings.ToLower(tier)
	for i := range p.variants {
		if v := &p.variants[i]; input > v.Above && (v.Tier == "" || v.Tier == tier) {
			return &v.Rates
		}
	}
	return &p.base
}

// Flat returns the four base rates, and whether the price has nothing else: no variant, fee or further rate.
func (p *Price) Flat() (_ Flat, whole bool) { return p.base.Flat, p.flat }

// Free reports whether no request can cost anything.
func (p *Price) Free() bool { return p.free }

// Digest is the same for two prices that differ only in how they were written.
func (p *Price) Digest() Digest { return p.digest }
