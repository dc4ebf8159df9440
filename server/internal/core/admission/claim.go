package admission

import (
	"encoding/binary"

	"github.com/weir-limits/weir/server/internal/base/fault"
	"github.com/weir-limits/weir/server/internal/core/catalog"
	"github.com/weir-limits/weir/server/internal/core/ledger"
	"github.com/weir-limits/weir/server/internal/core/meter"
	"github.com/weir-limits/weir/server/internal/core/money"
	"github.com/weir-limits/weir/server/internal/core/policy"
)

// claim is what a request was admitted as. The meter keeps it with the open reservation, so that
// an expired one can be put in the ledger; the caller's token holds it too, so that it can be
// settled after the meter has lost it.
type claim struct {
	// key is a prefix. A claim without one has a group's id instead.
	key, group  string
	model, user string
	subjects    policy.Subjects
	// input, output and cached are the estimate, and tier is the one that was asked for.
	input, output, cached int64
	tier                  string
	// fitted says that output is a cap which Weir may have lowered. unpaced is the part of it that budgets and
	// quotas have reserved, and rate limits have not.
	fitted  bool
	unpaced int64
	// extras has the dearer rates at which the estimate is priced.
	extras money.Extras
	// flat is the price, if four rates can say it. Any other is in the catalog under digest. With a digest or
	// extras, cost is what the price makes of the estimate.
	flat   money.Flat
	digest money.Digest
	cost   int64
	// windows has the marks of the windows that were charged, if marked is set. Format 1 has none.
	windows string
	marked  bool
	// degraded says that the meter was not asked.
	degraded bool
	// placed says which groups the caller stood under.
	placed catalog.Placement
}

const (
	degradedFlag = 1
	pricedFlag   = 2
	markedFlag   = 4
	digestFlag   = 8
	cachedFlag   = 16
	tierFlag     = 32
	unpacedFlag  = 64
	extrasFlag   = 128
	placedFlag   = 256
	groupFlag    = 512
	fittedFlag   = 1024
	knownFlags   = 2*fittedFlag - 1
)

// errNewerReservation sends the caller to another replica. A later release may add to a reservation,
// and one that is read in part would be charged wrongly.
var errNewerReservation error = &fault.Error{Kind: fault.Unavailable, Code: "unavailable", Message: "A newer Weir made this reservation; try again."}

func (c *claim) estimate() money.Tokens {
	return money.Tokens{Input: c.input, Output: c.output, CachedInput: c.cached}
}

func (c *claim) hasDigest() bool { return c.digest != money.Digest{} }

func (c *claim) estimatedCost() int64 {
	if c.hasDigest() || c.extras != 0 {
		return c.cost
	}
	rates := c.flat.Rates()
	return rates.Cost(c.estimate(), nil)
}

func amountsOf(tokens money.Tokens, cost int64) meter.Amounts {
	return meter.Amounts{
		meter.Requests:       1,
		meter.Tokens:         tokens.Total(),
		meter.InputTokens:    tokens.Input,
		meter.OutputTokens:   tokens.Output,
		meter.UncachedTokens: tokens.Input - tokens.CachedInput,
		meter.Cost:           min(cost, meter.MaxAmount),
		meter.QuotaTokens:    tokens.Total(),
		meter.QuotaOutput:    tokens.Output,
	}
}

// reserved is what the admission took.
func (c *claim) reserved() meter.Amounts {
	return lessUnpaced(amountsOf(c.estimate(), c.estimatedCost()), c.unpaced)
}

// lessUnpaced takes some output out of the measures that rate limits count.
func lessUnpaced(amounts meter.Amounts, unpaced int64) meter.Amounts {
	amounts[meter.Tokens] -= unpaced
	amounts[meter.OutputTokens] -= unpaced
	return amounts
}

// noteSpare stores the claim's estimate in an entry that has its outcome.
func (c *claim) noteSpare(e *ledger.Entry) {
	e.Spare.Fitted, e.Spare.Unpaced = c.fitted, c.unpaced
	e.SetReserved(c.estimate(), c.estimatedCost())
}

// append writes the claim's stored form: flags, five texts, two counts, four prices if any is above
// zero, and then whichever it has of the windows, a digest with a cost, a cached count, a tier, the
// unpaced output, extras with a cost, a placement, and a group.
func (c *claim) append(b []byte) []byte {
	var flags uint64
	if c.degraded {
		flags |= degradedFlag
	}
	if c.flat != (money.Flat{}) {
		flags |= pricedFlag
	}
	if c.marked {
		flags |= markedFlag
	}
	if c.hasDigest() {
		flags |= digestFlag
	}
	if c.cached > 0 {
		flags |= cachedFlag
	}
	if c.tier != "" {
		flags |= tierFlag
	}
	if c.unpaced > 0 {
		flags |= unpacedFlag
	}
	if c.extras != 0 {
		flags |= extrasFlag
	}
	if c.placed != 0 {
		flags |= placedFlag
	}
	if c.group != "" {
		flags |= groupFlag
	}
	if c.fitted {
		flags |= fittedFlag
	}
	b = binary.AppendUvarint(b, flags)
	for _, text := range [...]string{c.key, c.model, c.user, c.subjects.EndUser, c.subjects.IP} {
		b = appendText(b, text)
	}
	b = binary.AppendUvarint(binary.AppendUvarint(b, uint64(c.input)), uint64(c.output))
	if flags&pricedFlag != 0 {
		for _, price := range [...]int64{c.flat.Input, c.flat.Output, c.flat.CachedInput, c.flat.CacheWrite} {
			b = binary.AppendUvarint(b, uint64(price))
		}
	}
	if c.marked {
		b = appendText(b, c.windows)
	}
	if flags&digestFlag != 0 {
		b = binary.AppendUvarint(append(b, c.digest[:]...), uint64(c.cost))
	}
	if flags&cachedFlag != 0 {
		b = binary.AppendUvarint(b, uint64(c.cached))
	}
	if flags&tierFlag != 0 {
		b = appendText(b, c.tier)
	}
	if flags&unpacedFlag != 0 {
		b = binary.AppendUvarint(b, uint64(c.unpaced))
	}
	if flags&extrasFlag != 0 {
		b = binary.AppendUvarint(binary.AppendUvarint(b, uint64(c.extras)), uint64(c.cost))
	}
	if flags&placedFlag != 0 {
		b = binary.AppendUvarint(b, uint64(c.placed))
	}
	if flags&groupFlag != 0 {
		b = appendText(b, c.group)
	}
	return b
}

func appendText(b []byte, text string) []byte {
	return append(binary.AppendUvarint(b, uint64(len(text))), text...)
}

// reader takes a string apart without copying it. Past the end it reads zeros and sets short.
type reader struct {
	rest  string
	short bool
	// newer is set by a flag that this release does not know.
	newer bool
}

func (r *reader) take(n int64) string {
	if n < 0 || n > int64(len(r.rest)) {
		r.rest, r.short = "", true
		return ""
	}
	taken := r.rest[:n]
	r.rest = r.rest[n:]
	return taken
}

func (r *reader) number() (value int64) {
	for shift := 0; shift < 63; shift += 7 {
		next := r.take(1)
		if next == "" {
			return 0
		}
		if value |= int64(next[0]&0x7f) << shift; next[0] < 0x80 {
			return value
		}
	}
	r.short = true
	return 0
}

func (r *reader) text() string { return r.take(r.number()) }

func (r *reader) claim() claim {
	flags := r.number()
	r.newer = flags&^knownFlags != 0
	c := claim{key: r.text(), model: r.text(), user: r.text(), subjects: policy.Subjects{EndUser: r.text(), IP: r.text()},
		input: r.number(), output: r.number(), degraded: flags&degradedFlag != 0, fitted: flags&fittedFlag != 0}
	if flags&pricedFlag != 0 {
		c.flat = money.Flat{Input: r.number(), Output: r.number(), CachedInput: r.number(), CacheWrite: r.number()}
	}
	if c.marked = flags&markedFlag != 0; c.marked {
		c.windows = r.text()
	}
	if flags&digestFlag != 0 {
		copy(c.digest[:], r.take(int64(len(c.digest))))
		c.cost = r.number()
	}
	if flags&cachedFlag != 0 {
		c.cached = r.number()
	}
	if flags&tierFlag != 0 {
		c.tier = r.text()
	}
	if flags&unpacedFlag != 0 {
		c.unpaced = r.number()
	}
	if flags&extrasFlag != 0 {
		c.extras, c.cost = money.Extras(r.number()), r.number()
	}
	if flags&placedFlag != 0 {
		c.placed = catalog.Placement(r.number())
	}
	if flags&groupFlag != 0 {
		c.group = r.text()
	}
	return c
}
