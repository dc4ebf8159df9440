package analytics

import (
	"container/heap"
	"math"
	"time"

	"github.com/weir-limits/weir/server/internal/core/ledger"
	"github.com/weir-limits/weir/server/internal/core/meter"
	"github.com/weir-limits/weir/server/internal/core/money"
)

// lookBack is how long before an hour its search begins, to see what was still open. It is the default lease.
const lookBack = 5 * ledger.Minute

// crest is the most that any of a limit's counters held during one hour.
type crest struct {
	// peak is the usage of one second, minute or hour by the clock, or of one instant for concurrency.
	peak int64
	// need is the room that the requests took, with what open ones had reserved. For a quota of a day or more it
	// is only the part that they held and did not use.
	need int64
	// long is what the hour's requests can add to the need of hours that do not look back to them, and longUntil is
	// when that ends.
	long, longUntil int64
}

// tide follows one limit's counters through requests that come in order, and charges them as the meter would.
type tide struct {
	*demand
	// from is when the requests begin that can make a crest. Earlier ones only fill the counters.
	from int64
	// crests and tails are by hour. A tail sums the excesses that come too late for later hours to see.
	crests map[int64]*crest
	tails  map[int64]*level
	levels map[cell]*level
	// latest is the crest of the latest request from "from" on.
	latest *crest
	// start and end bound the present window.
	start, end int64
	endings    endings
}

func newTide(d *demand, from int64) *tide {
	return &tide{demand: d, from: from, crests: map[int64]*crest{}, tails: map[int64]*level{}, levels: map[cell]*level{}, latest: &crest{}}
}

// level is the state of a counter. amount is what has been charged in the window that ends at end, and before in the
// one before: a sliding window lies within those two.
type level struct {
	end, amount, before int64
	// used is the usage of the requests that were admitted in the window. held is what open requests will give back.
	used, held int64
}

func (l *level) need() int64 { return plus(plus(l.amount, l.before), l.held) }

// obtain returns a map's value, which it makes if there is none.
func obtain[K comparable, V any](all map[K]*V, key K) *V {
	found := all[key]
	if found == nil {
		found = new(V)
		all[key] = found
	}
	return found
}

func (t *tide) add(e *ledger.Entry) {
	counter, counted := t.counterOf(e)
	if !counted {
		return
	}
	t.endUntil(e.Admitted)
	l, c := obtain(t.levels, counter), obtain(t.crests, ledger.Floor(e.Admitted, ledger.Hour))
	used, reserved := t.Amount(ledger.Total{Requests: 1, Tokens: e.Tokens, Cost: e.Cost}), t.ReservedBy(e)
	if g := e.Grown; g != (ledger.Growth{}) && t.Rule.IsCalendar() {
		// A rise is held on top of the usage, since it may fall in a later period than the one that is charged.
		reserved = plus(max(reserved, used), t.Amount(ledger.Total{Tokens: money.Tokens{Input: g.Input, Output: g.Output}, Cost: g.Cost}))
	}
	// The ledger has the millisecond of the Settle, and an admission in that millisecond may have come first.
	end := max(e.Ended*1000+1000, e.Admitted+1)
	switch {
	case t.Rule.IsConcurrency():
		t.hold(l, c, 1, e.Admitted, max(e.SlotsFreed()*1000, e.Admitted+1))
		l.used = l.held
	case t.Rule.IsRate():
		t.pace(l, c, e, used, max(1, reserved), end)
	case isHourly(t.Reading):
		t.charge(l, used, e.Admitted)
		l.used = plus(l.used, used)
		t.hold(l, c, reserved-used, e.Admitted, end)
	case e.Status != ledger.Open:
		t.hold(l, c, reserved-used, e.Admitted, end)
	}
	if e.Admitted < t.from {
		return
	}
	if t.latest = c; (l.used > c.peak || l.need() > c.need) && t.binds(e) {
		c.peak, c.need = max(c.peak, l.used), max(c.need, l.need())
	}
}

// pace charges a request to a rate limit. What it did not use is held until its Settle, or until it leaves the
// window. What it used beyond its reservation counts from its Settle.
func (t *tide) pace(l *level, c *crest, e *ledger.Entry, used, reserved, end int64) {
	window := windowOf(t.Reading)
	t.charge(l, min(used, reserved), e.Admitted)
	l.used = plus(l.used, used)
	switch settled := max(end-1000, e.Admitted); {
	case used <= reserved:
		t.hold(l, c, reserved-used, e.Admitted, min(end, e.Admitted+window+window/meter.Slices))
	case settled+2*window > seenUntil(e.Admitted):
		c.longUntil = max(c.longUntil, settled+2*window)
		t.endings.add(ending{at: settled, level: obtain(t.tails, ledger.Floor(e.Admitted, ledger.Hour)), excess: used - reserved, tailOf: c})
	default:
		t.endings.add(ending{at: settled, level: l, excess: used - reserved, bound: t.binds(e)})
	}
}

// seenUntil is the end of the last hour whose search looks back to an admission.
func seenUntil(admitted int64) int64 {
	return ledger.Floor(admitted+lookBack, ledger.Hour) + ledger.Hour
}

func (t *tide) charge(l *level, amount, now int64) {
	if now >= t.end && t.Rule.IsRate() {
		t.start = ledger.Floor(now, windowOf(t.Reading))
		t.end = t.start + windowOf(t.Reading)
	} else if now >= t.end {
		start, end := t.Rule.PeriodAt(time.UnixMicro(now))
		t.start, t.end = start.UnixMicro(), end.UnixMicro()
	}
	if l.end == t.start && t.Rule.IsRate() {
		*l = level{end: t.end, before: l.amount, held: l.held}
	} else if l.end != t.end {
		*l = level{end: t.end, held: l.held}
	}
	l.amount = plus(l.amount, amount)
}

func (t *tide) hold(l *level, c *crest, amount, admitted, end int64) {
	if amount <= 0 {
		return
	}
	if seen := seenUntil(admitted); end > seen {
		c.long, c.longUntil, end = plus(c.long, amount), max(c.longUntil, end), seen
	}
	amount = min(amount, ceiling-l.held)
	l.held += amount
	t.endings.add(ending{at: end, level: l, refund: amount})
}

// endUntil applies the endings up to a time.
func (t *tide) endUntil(now int64) {
	for len(t.endings) > 0 && t.endings[0].at <= now {
		e := t.endings[0]
		heap.Pop(&t.endings)
		if e.level.held -= e.refund; e.excess > 0 {
			t.charge(e.level, e.excess, e.at)
		}
		if e.tailOf != nil {
			e.tailOf.long = max(e.tailOf.long, e.level.need())
		} else if e.bound {
			// An excess can put a token bucket in debt, which then denies requests long after.
			t.latest.need = max(t.latest.need, e.level.need())
		}
	}
}

// finish returns the crests by hour.
func (t *tide) finish() map[int64]*crest {
	t.endUntil(math.MaxInt64)
	return t.crests
}

// ending is what a request's end does to a counter.
type ending struct {
	at, refund, excess int64
	level              *level
	// bound says that the limit binds the request of an excess. tailOf is set if the level is that crest's tail.
	bound  bool
	tailOf *crest
}

// endings is a heap with the earliest first.
type endings []ending

func (h *endings) Len() int           { return len(*h) }
func (h *endings) Less(i, j int) bool { return (*h)[i].at < (*h)[j].at }
func (h *endings) Swap(i, j int)      { (*h)[i], (*h)[j] = (*h)[j], (*h)[i] }
func (h *endings) Push(e any)         { *h = append(*h, e.(ending)) }

// Pop and add pass no ending as an interface, which would allocate for each request.
func (h *endings) Pop() any {
	*h = (*h)[:len(*h)-1]
	return nil
}

func (h *endings) add(e ending) {
	*h = append(*h, e)
	heap.Fix(h, len(*h)-1)
}
