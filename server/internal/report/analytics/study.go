package analytics

import (
	"cmp"
	"context"
	"iter"
	"slices"
	"strings"
	"time"

	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
	"github.com/weir-limits/weir/server/internal/core/admission"
	"github.com/weir-limits/weir/server/internal/core/ledger"
)

// Anyone is the end user or address with which to read the limits that each of them gets. No real
// one has a control character.
const Anyone = "\x01"

// maxHeld is the most totals that a study remembers.
const maxHeld = 100_000

// smallSubtree is the most groups whose sums are looked up one by one.
const smallSubtree = 50

// study reads the ledger for one report, and asks no question twice. After a failure it finds
// nothing, and err says why.
type study struct {
	ctx    context.Context
	ledger *ledger.Ledger
	Query
	now     int64
	started time.Time
	// open has the requests of the range that have not ended.
	open []ledger.Entry
	// moved says where the range's callers stand now, if that is not where they were billed.
	moved map[caller]caller
	known map[question][]ledger.Total
	held  int
	// batches has the scopes whose sums are taken together, by all else that selects them.
	batches map[batchName]*batch
	err     error
}

// question is what tells one of a study's queries from another.
type question struct {
	ledger.Filter
	groups            string
	split             ledger.Split
	from, until, step int64
}

func (s *Service) study(ctx context.Context, q Query) *study {
	return &study{ctx: ctx, ledger: s.Ledger, Query: q, known: map[question][]ledger.Total{}, batches: map[batchName]*batch{}}
}

func (st *study) totals(usage ledger.Query, from, until, step int64) []ledger.Total {
	if name, id := batchOf(usage); st.batches[name] != nil && st.batches[name].has[id] {
		return st.batches[name].partOf(id, st.ask(st.batches[name].Query, from, until, step))
	}
	return st.ask(usage, from, until, step)
}

func (st *study) ask(usage ledger.Query, from, until, step int64) []ledger.Total {
	usage.From, usage.Until, usage.Step, usage.WithSpare = from, until, step, st.WithSpare
	asked := question{usage.Filter, strings.Join(usage.Groups, " "), usage.Split, from, until, step}
	totals, known := st.known[asked]
	if !known && st.err == nil {
		totals, st.err = st.ledger.Totals(st.ctx, usage)
		// Only so much is kept, which bounds a report's memory.
		if st.held+len(totals) <= maxHeld {
			st.known[asked], st.held = totals, st.held+len(totals)
		}
	}
	return totals
}

// narrow lists the groups of each small subtree, if a report has many. Their sums then come from an index.
func (st *study) narrow(advice []Advice) {
	const many, longestPeriod = 4, 32 * ledger.Day
	groups := map[string][]string{}
	for _, a := range advice {
		if id := a.demand.usage.Subtree; id != "" {
			groups[id] = nil
		}
	}
	if len(groups) < many {
		return
	}
	paths := ledger.Query{Workspace: st.Workspace, Split: ledger.ByPath}
	for _, t := range st.totals(paths, ledger.Floor(max(0, st.From-longestPeriod), ledger.Day), st.Until, 0) {
		ids := idsIn(t.Value)
		for _, id := range ids {
			if listed, wanted := groups[id]; wanted && len(listed) <= smallSubtree {
				groups[id] = append(listed, ids[len(ids)-1])
			}
		}
	}
	for _, a := range advice {
		if usage := &a.demand.usage; usage.Subtree != "" && len(groups[usage.Subtree]) <= smallSubtree {
			usage.Groups = append([]string{usage.Subtree}, groups[usage.Subtree]...)
		}
	}
}

// steps returns the range's totals by the hour, or by the day where roll-ups have no hours.
func (st *study) steps(d *demand) ([]ledger.Total, int64) {
	if d.step == 0 {
		d.step = max(ledger.Hour, d.usage.Grain(st.now-st.From))
		d.steps = st.series(d, st.From, st.Until, d.step)
	}
	return d.steps, d.step
}

// atMost is no less than what a demand had in an hour of the range.
func (st *study) atMost(d *demand, hour int64) ledger.Total {
	steps, step := st.steps(d)
	if i, found := stepAt(steps, ledger.Floor(hour, step)); found {
		return steps[i]
	}
	return ledger.Total{}
}

func stepAt(steps []ledger.Total, start int64) (int, bool) {
	return slices.BinarySearchFunc(steps, start, func(t ledger.Total, at int64) int { return cmp.Compare(t.Start, at) })
}

// sums is the totals of a demand's counters. Each starts with its first step.
func (st *study) sums(d *demand, from, until, step int64) map[cell]ledger.Total {
	usage := d.usage
	usage.Split = d.split()
	return d.sum(st.totals(usage, from, until, step), st.brought(d, usage.Split, from, until, step))
}

// counters sums each of a demand's counters that met a request which the limit binds.
func (st *study) counters(d *demand, from, until int64) map[cell]ledger.Total {
	if d.split() != ledger.Together {
		return st.sums(d, from, until, 0)
	}
	// The range's steps serve every period that is made of them.
	steps, step := st.steps(d)
	if from < st.From || from > st.From && from%step != 0 || until < st.Until && until%step != 0 {
		return st.sums(d, from, until, 0)
	}
	return d.sum(slices.DeleteFunc(slices.Clone(steps), func(t ledger.Total) bool { return t.Start+step <= from || t.Start >= until }), nil)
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

func isHourly(limit admission.Reading) bool {
	return limit.Rule.Unit == weirv1.LimitUnit_LIMIT_UNIT_HOUR
}
