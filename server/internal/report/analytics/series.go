package analytics

import (
	"cmp"
	"context"
	"time"

	"github.com/weir-limits/weir/server/internal/core/admission"
	"github.com/weir-limits/weir/server/internal/core/ledger"
)

// followedHours is the longest range in which utilization follows an hourly quota through each hour.
const followedHours = 72 * ledger.Hour

// usageOf selects the requests that one counter counts, and that were admitted under top if that is set.
func usageOf(workspace, top string, limit admission.Reading) ledger.Query {
	filter, _ := limit.Usage(limit.Subjects.Of(limit.Counter))
	filter.Within = top
	return ledger.Query{Workspace: workspace, Filter: filter}
}

// DefaultStep is the shortest round step that gives about 200 points at most, and that roll-ups answer.
func DefaultStep(q Query, now time.Time) int64 {
	grain := q.Grain(now.UnixMicro() - q.From)
	for _, step := range []int64{ledger.Minute, 5 * ledger.Minute, 15 * ledger.Minute, ledger.Hour, 6 * ledger.Hour, ledger.Day} {
		if step >= grain && q.Until-q.From <= 198*step {
			return step
		}
	}
	return 7 * ledger.Day
}

// Series returns the traffic of every step. The query's range must be whole steps.
func (s *Service) Series(ctx context.Context, q Query) ([]Traffic, error) {
	found, err := s.Traffic(ctx, q)
	points := make([]Traffic, (q.Until-q.From)/q.Step)
	for i := range points {
		points[i].Start = q.From + int64(i)*q.Step
	}
	for _, t := range found {
		points[(t.Start-q.From)/q.Step] = t
	}
	return points, err
}

// Utilization returns, for each step of a series, the highest share that was used of any of some
// limits: on average over the step for a rate limit, and by the step's end for a quota. It returns
// nil if none of them is a hard rate limit or quota that has any room. Grants count in the present period.
func (s *Service) Utilization(ctx context.Context, q Query, limits []admission.Reading) (shares []float64, err error) {
	st := s.study(ctx, q)
	for _, limit := range limits {
		if limit.Rule.Soft || limit.Rule.IsConcurrency() || limit.Capacity == 0 {
			continue
		}
		if shares == nil {
			shares = make([]float64, (q.Until-q.From)/q.Step)
		}
		raise := func(step int64, used float64, size int64) {
			share := &shares[(step-q.From)/q.Step]
			*share = max(*share, used/float64(max(1, size)))
		}
		usage := usageOf(st.Workspace, q.Within, limit)
		if limit.Rule.IsRate() || isHourly(limit) && q.Until-q.From > followedHours {
			window := cmp.Or(windowOf(limit), ledger.Hour)
			for _, t := range st.totals(usage, q.From, q.Until, q.Step) {
				raise(t.Start, float64(limit.Amount(t))*float64(window)/float64(q.Step), limit.Rule.Amount)
			}
			continue
		}
		for start, end := range st.periods(limit) {
			size, earlier := limit.Rule.Amount, usage
			if earlier.Lasting = limit.Rule.IsTotal(); start == limit.Counter.Start*1000 {
				size = limit.Capacity
			}
			var used ledger.Total
			for _, before := range st.totals(earlier, start, q.From, 0) {
				used.Add(before)
			}
			from, until := max(start, q.From), min(end, q.Until)
			totals := st.totals(usage, from, until, q.Step)
			for step := ledger.Floor(from, q.Step); step < until; step += q.Step {
				if len(totals) > 0 && totals[0].Start == step {
					used.Add(totals[0])
					totals = totals[1:]
				}
				raise(step, float64(limit.Amount(used)), size)
			}
		}
	}
	return shares, st.err
}
