package analytics

import (
	"container/heap"
	"time"

	"github.com/weir-limits/weir/server/internal/core/ledger"
)

// defaultLease is how long before an hour its search begins, to see what was still open.
const defaultLease = 5 * ledger.Minute

// crest is the most that any of a limit's counters held during one hour.
type crest struct {
	// peak is of one second, minute or hour by the clock, or of one instant for concurrency. A sliding window
	// lies within two of those in a row, and pair is the most that they had.
	peak, pair int64
	// long counts the hour's requests that stayed open for longer than later hours look back, and longUntil is
	// when the last of them ended.
	long, longUntil int64
}

// tide follows one limit's counters through requests that come in order.
type tide struct {
	*demand
	// from is when the requests begin that can make a crest. Earlier ones only fill the counters.
	from   int64
	crests map[int64]*crest
	levels map[cell]*level
	// start and end bound the present window.
	start, end int64
	open       leases
}

// level is what a counter has in the window that ends at end, and in the one before.
type level struct{ end, amount, before int64 }

func (t *tide) add(e *ledger.Entry) {
	at, counted := t.counterOf(e)
	if !counted {
		return
	}
	l := t.levels[at]
	if l == nil {
		l = &level{}
		t.levels[at] = l
	}
	hour := ledger.Floor(e.Admitted, ledger.Hour)
	c := t.crests[hour]
	if c == nil {
		c = &crest{}
		t.crests[hour] = c
	}
	if t.Rule.IsConcurrency() {
		t.hold(l, e, c)
	} else {
		t.count(l, e)
	}
	if e.Admitted >= t.from && (l.amount > c.peak || l.amount+l.before > c.pair) && t.binds(e) {
		c.peak, c.pair = max(c.peak, l.amount), max(c.pair, l.amount+l.before)
	}
}

func (t *tide) count(l *level, e *ledger.Entry) {
	if e.Admitted >= t.end && t.Rule.IsRate() {
		t.start = ledger.Floor(e.Admitted, windowOf(t.Reading))
		t.end = t.start + windowOf(t.Reading)
	} else if e.Admitted >= t.end {
		start, end := t.Rule.PeriodAt(time.UnixMicro(e.Admitted))
		t.start, t.end = start.UnixMicro(), end.UnixMicro()
	}
	if l.end == t.start && t.Rule.IsRate() {
		*l = level{end: t.end, before: l.amount}
	} else if l.end != t.end {
		*l = level{end: t.end}
	}
	l.amount += t.Amount(ledger.Total{Requests: 1, Tokens: e.Tokens, Cost: e.Cost})
}

func (t *tide) hold(l *level, e *ledger.Entry, c *crest) {
	for len(t.open) > 0 && t.open[0].end <= e.Admitted {
		heap.Pop(&t.open).(lease).level.amount--
	}
	end := max(e.Ended*1000, e.Admitted+1)
	if e.Late {
		// The end of a late request's lease is not kept.
		end = e.Admitted + defaultLease
	}
	if seenUntil := ledger.Floor(e.Admitted+defaultLease, ledger.Hour) + ledger.Hour; end > seenUntil {
		c.long, c.longUntil, end = c.long+1, max(c.longUntil, end), seenUntil
	}
	l.amount++
	heap.Push(&t.open, lease{end, l})
}

type lease struct {
	end   int64
	level *level
}

// leases is a heap with the earliest end first.
type leases []lease

func (h *leases) Len() int           { return len(*h) }
func (h *leases) Less(i, j int) bool { return (*h)[i].end < (*h)[j].end }
func (h *leases) Swap(i, j int)      { (*h)[i], (*h)[j] = (*h)[j], (*h)[i] }
func (h *leases) Push(l any)         { *h = append(*h, l.(lease)) }

func (h *leases) Pop() any {
	last := (*h)[len(*h)-1]
	*h = (*h)[:len(*h)-1]
	return last
}
