package analytics

import (
	"cmp"
	"context"
	"iter"
	"slices"
	"time"

	"github.com/weir-limits/weir/server/internal/admission"
	"github.com/weir-limits/weir/server/internal/ledger"
)

// Anyone is the end user or address with which to read the limits that each of them gets. No real
// one has a control character.
const Anyone = "\x01"

// searchWidth is how many of the busiest days, hours and minutes a search for a peak looks into.
var searchWidth = map[int64]int{ledger.Day: 2, ledger.Hour: 4, ledger.Minute: 6}

// study reads the ledger for one report, and asks no question twice. After a failure it finds
// nothing, and err says why.
type study struct {
	ctx    context.Context
	ledger *ledger.Ledger
	Query
	// thorough says that the range has so few rows that all of them can be read for each limit.
	thorough bool
	now      int64
	known    map[question][]ledger.Total
	err      error
}

// question is what tells one of a study's queries from another.
type question struct {
	ledger.Filter
	split             ledger.Split
	from, until, step int64
}

func (s *Service) study(ctx context.Context, q Query) *study {
	return &study{ctx: ctx, ledger: s.Ledger, Query: q, known: map[question][]ledger.Total{}}
}

func (st *study) usage(limit admission.Reading) ledger.Query {
	usage := usageOf(limit)
	usage.Workspace = st.Workspace
	return usage
}

// usageOf selects the requests that a limit counts. It has a split if the limit is each subject's.
func usageOf(limit admission.Reading) (usage ledger.Query) {
	subject := limit.Subjects.Of(limit.Counter)
	if subject == Anyone {
		subject = ""
	}
	switch usage.Filter, usage.Split = limit.Usage(subject); {
	case limit.Counter.PerGroup && subject == "":
		// Each group below the one that was read has counters of its own under the same limit.
		usage.Group, usage.Subtree, usage.Split = "", usage.Group, ledger.ByEndUserOfGroup
	case subject != "":
		usage.Split = ledger.Together
	}
	return usage
}

// totals leaves out the requests that lack a value for the split, since no limit on each value counts them.
func (st *study) totals(usage ledger.Query, from, until, step int64) []ledger.Total {
	usage.From, usage.Until, usage.Step = from, until, step
	asked := question{usage.Filter, usage.Split, from, until, step}
	totals, known := st.known[asked]
	if !known && st.err == nil {
		totals, st.err = st.ledger.Totals(st.ctx, usage)
		totals = slices.DeleteFunc(totals, func(t ledger.Total) bool { return usage.Split != ledger.Together && t.Value == "" })
		// Only small answers are kept, which bounds a report's memory.
		if len(totals) <= 2000 {
			st.known[asked] = totals
		}
	}
	return totals
}

// periods yields the bounds of a quota's periods that the range touches.
func (st *study) periods(limit admission.Reading) iter.Seq2[int64, int64] {
	return func(yield func(start, end int64) bool) {
		for at := st.From; at < st.Until; {
			start, end := limit.Rule.PeriodAt(time.UnixMicro(at))
			if at = end.UnixMicro(); !yield(start.UnixMicro(), at) {
				return
			}
		}
	}
}

func windowOf(limit admission.Reading) int64 { return limit.Counter.Span * 1000 }

// peak returns the most that a limit's counter has held, and whether all of the range was searched.
func (st *study) peak(limit admission.Reading) (peak int64, exact bool) {
	if isHourly(limit) {
		return st.hourlyPeak(limit)
	}
	usage := st.usage(limit)
	highest := func(from, until, step int64) {
		for _, t := range st.totals(usage, from, until, step) {
			peak = max(peak, limit.Amount(t))
		}
	}
	if limit.Rule.IsCalendar() {
		for start, end := range st.periods(limit) {
			highest(start, min(end, st.Until), 0)
		}
		return peak, true
	}
	look, finest := func(from, until int64) { highest(from, until, windowOf(limit)) }, ledger.Minute
	if limit.Rule.IsConcurrency() {
		look = func(from, until int64) {
			// A request that was admitted up to a default lease earlier may still be open.
			held := usage
			held.From, held.Until = max(st.From, from-5*ledger.Minute), until
			most, err := st.ledger.MostOpen(st.ctx, held)
			peak, st.err = max(peak, most), cmp.Or(st.err, err)
		}
	} else if windowOf(limit) == ledger.Minute {
		finest = ledger.Hour
	}
	if st.thorough {
		look(st.From, st.Until)
		return peak, true
	}
	buckets, passedOver := st.busiest(limit, finest)
	for _, t := range buckets {
		// No window holds more than the bucket around it, but open requests can come from before.
		if limit.Rule.IsConcurrency() || limit.Amount(t) > peak {
			look(max(t.Start, st.From), min(t.Start+finest, st.Until))
		}
	}
	return peak, limit.Rule.IsRate() && passedOver <= peak || len(buckets) == 0
}

// busiest narrows the range down to its busiest buckets of the finest span. It also returns the
// largest sum of any bucket that it passed over.
func (st *study) busiest(limit admission.Reading, finest int64) (found []ledger.Total, passedOver int64) {
	all := st.usage(limit)
	all.Split = ledger.Together
	found, outer := []ledger.Total{{Start: st.From}}, st.Until-st.From
	for _, span := range []int64{ledger.Day, ledger.Hour, ledger.Minute} {
		if span < finest || span == ledger.Day && all.Grain(st.now-st.From) < ledger.Day {
			continue
		}
		var inner []ledger.Total
		for _, t := range found {
			inner = append(inner, st.totals(all, max(t.Start, st.From), min(t.Start+outer, st.Until), span)...)
		}
		slices.SortStableFunc(inner, func(a, b ledger.Total) int { return cmp.Compare(limit.Amount(b), limit.Amount(a)) })
		if width := searchWidth[span]; len(inner) > width {
			inner, passedOver = inner[:width], max(passedOver, limit.Amount(inner[width]))
		}
		found, outer = inner, span
	}
	return found, passedOver
}
