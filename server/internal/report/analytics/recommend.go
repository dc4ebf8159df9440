package analytics

import (
	"context"
	"math"
	"time"

	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
	"github.com/weir-limits/weir/server/internal/core/admission"
	"github.com/weir-limits/weir/server/internal/core/catalog"
	"github.com/weir-limits/weir/server/internal/core/ledger"
)

// Basis is what advice rests on, or why there is none.
type Basis string

// The bases. The last four come without a size.
const (
	FromPeak         Basis = "peak"
	FromProjection   Basis = "projection"
	FromOpenRequests Basis = "open_requests"
	FromDeniedDemand Basis = "denied_demand"
	FromOtherCallers Basis = "other_callers"
	FromUpperBound   Basis = "upper_bound"
	TooLittleHistory Basis = "too_little_history"
	// LeakyBucket spaces requests, and so denies the second of two that come together at any size.
	LeakyBucket Basis = "leaky_bucket"
	// Total only grows.
	Total Basis = "total"
	// MovedIn says that callers have come from outside a view, which may not see their earlier traffic.
	MovedIn Basis = "moved_in"
)

// Advice compares a limit with the traffic that it has met. Amounts are in the limit's own terms.
type Advice struct {
	admission.Reading
	// Layer and ScopeID are a denial's, but ScopeID is empty for Anyone.
	Layer, ScopeID string
	// Tier is set if the limit is a tier's.
	Tier string
	// Peak is the most that any of the limit's counters has held. Unless Exact, that may be more.
	Peak  int64
	Exact bool
	// Projected is a quota's whole period at the recent pace, and at least its peak.
	Projected      int64
	Requests, Hits int64
	Heirs          int
	Basis          Basis
	// Least is a size that the traffic would not have hit.
	Least int64
	// AskFrom is when the last of the callers came, in Unix microseconds, if the basis is MovedIn.
	AskFrom int64

	demand *demand
	// amount is what Requests used, and need a size that has room for every request.
	amount, need int64
	// spare is no less than what the ended requests of one counter held at one time, beyond what they used.
	spare int64
	// running counts the requests that are open now, and open is the most that they hold of one counter. openHours
	// has the hours in which they were admitted.
	running, open int64
	openHours     map[int64]bool
	turnedAway    turnedAway
}

// Verdict says how often the limit fires.
func (a *Advice) Verdict() string {
	asked := a.Requests + a.running + a.Hits
	switch {
	case asked == 0:
		return "no_traffic"
	case a.Hits == 0:
		return "never_fires"
	case a.Hits*10 >= asked:
		return "fires_constantly"
	}
	return "fires_sometimes"
}

// Advises reports whether there is a recommended size.
func (a *Advice) Advises() bool {
	return a.Basis != TooLittleHistory && a.Basis != LeakyBucket && a.Basis != Total && a.Basis != MovedIn
}

// Recommend sizes limits that were read for the same subjects, from the traffic in a query's range. w is the whole
// workspace, and open has its requests that have not ended, in the order of admission. The query's Within is the top
// of the asker's view.
func (s *Service) Recommend(ctx context.Context, w *catalog.Workspace, q Query, limits []admission.Reading, open []ledger.Entry, now time.Time) ([]Advice, error) {
	if len(limits) == 0 {
		return nil, nil
	}
	st := s.study(ctx, Query{Query: ledger.Query{Workspace: q.Workspace, From: q.From, Until: q.Until, Filter: ledger.Filter{Within: q.Within}, WithSpare: true}})
	st.now, st.started, st.open = now.UnixMicro(), time.Now(), admittedIn(open, q.From, q.Until)
	var advice, everyones []Advice
	// narrower has, for each of everyones, the place of the limit that it sizes.
	var narrower []int
	for i, limit := range limits {
		advice = append(advice, newAdvice(w, q.Within, limit))
		if all, wider := forEveryone(limit); wider {
			everyones, narrower = append(everyones, newAdvice(w, q.Within, all)), append(narrower, i)
		}
	}
	advice = append(advice, everyones...)
	s.size(st, w, advice)
	for i, place := range narrower {
		advice[place].widen(&advice[len(limits)+i])
	}
	return advice[:len(limits)], st.err
}

func newAdvice(w *catalog.Workspace, top string, limit admission.Reading) Advice {
	a := Advice{Reading: limit, Tier: tierOf(limit.Rule), Exact: true, Basis: FromPeak, demand: demandOf(w, top, limit)}
	if a.Layer, a.ScopeID = limit.Counter.Where(limit.Subjects); a.ScopeID == Anyone {
		a.ScopeID = ""
	}
	return a
}

// size completes each piece of advice from the traffic of its own demand.
func (s *Service) size(st *study, w *catalog.Workspace, advice []Advice) {
	st.narrow(advice)
	st.followMoves(w, advice)
	st.countOpen(advice)
	var searched []*Advice
	for i := range advice {
		a := &advice[i]
		st.count(a)
		switch {
		case a.Rule.IsTotal():
			a.Basis = Total
		case a.isLongQuota():
			if a.Peak = st.periodPeak(a.demand); a.demand.unseenUntil > a.Counter.Start*1000 && st.Until > st.now {
				// The asker sees the counter, which may have come with usage in it.
				a.Peak = max(a.Peak, a.Used)
			}
			st.forecast(a)
			// Which requests were open together does not matter if the usual size has room for them all at once.
			if a.Advises() && a.spare > 0 && plus(a.Peak, plus(a.open, a.spare)) >= 2*min(ceiling, a.Projected) {
				searched = append(searched, a)
			}
		case a.Requests+a.running > 0:
			searched = append(searched, a)
		}
	}
	if st.err == nil {
		st.err = s.countHits(st.ctx, st.Query, advice)
	}
	s.findPeaks(st, searched)
	for i := range advice {
		st.advise(&advice[i])
	}
}

// count finds how much the limit has let through.
func (st *study) count(a *Advice) {
	heirs := map[string]bool{}
	for counter, total := range st.counters(a.demand, st.From, st.Until) {
		a.Requests, a.amount = a.Requests+total.Requests, plus(a.amount, a.Amount(total))
		a.spare = max(a.spare, a.spareIn(total))
		if a.demand.heirs != nil && counter.group != a.Counter.Scope.ID {
			heirs[counter.group] = true
		}
	}
	a.Heirs = len(heirs)
}

// periodPeak is the most that any counter of a quota had in any period that the range touches.
func (st *study) periodPeak(d *demand) (peak int64) {
	for start, end := range st.periods(d.Reading) {
		for _, total := range st.counters(d, start, min(end, st.Until)) {
			peak = max(peak, d.Amount(total))
		}
	}
	return peak
}

// forecast projects a quota that has its peak.
func (st *study) forecast(a *Advice) {
	var known bool
	if a.Projected, known = st.project(a); !known {
		a.Basis = TooLittleHistory
	} else if a.Basis == FromPeak && a.Projected > a.Peak {
		a.Basis = FromProjection
	}
}

// advise gives the size: twice the usage, or more if open requests or those that were turned away need more.
func (st *study) advise(a *Advice) {
	switch {
	case a.isLongQuota():
		a.need = plus(a.Peak, plus(a.open, a.spare))
	case a.Rule.IsCalendar():
		st.forecast(a)
	case a.Rule.IsConcurrency():
		if st.Until > st.now {
			// The counter knows of any open requests that were too many to list.
			a.Peak = max(a.Peak, a.Used)
		}
		a.Exact = a.Exact && a.need <= a.Peak
	case a.Rule.EffectiveAlgorithm() == weirv1.Algorithm_ALGORITHM_LEAKY_BUCKET:
		a.Basis = LeakyBucket
	}
	if a.Rule.IsCalendar() && a.need > 0 {
		// A full quota denies even a request that reserves nothing.
		a.need++
	}
	base := max(a.Peak, a.Projected)
	a.Least = plus(base, base)
	a.raise(a.need, FromOpenRequests)
	if away := a.turnedAway; away.most > 0 {
		a.raise(max(plus(max(a.need, base), away.most), plus(away.size, away.size)), FromDeniedDemand)
	}
	if a.demand.unseenUntil > st.From && a.Basis != Total && a.Basis != LeakyBucket {
		a.Basis, a.AskFrom = MovedIn, a.demand.unseenUntil
	}
}

func (a *Advice) raise(size int64, why Basis) {
	if size <= a.Least {
		return
	}
	if a.Least = size; a.Advises() && a.Basis != FromUpperBound {
		a.Basis = why
	}
}

// ceiling is an amount that is above any limit, and can still be raised by half.
const ceiling = math.MaxInt64 / 2

func plus(a, b int64) int64 { return min(min(a, ceiling)+min(b, ceiling), ceiling) }

func whole(amount float64) int64 { return int64(min(math.Round(amount), ceiling/2)) }
