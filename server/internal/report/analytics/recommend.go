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

// The bases. The last three come without a size.
const (
	FromPeak         Basis = "peak"
	FromProjection   Basis = "projection"
	FromDeniedDemand Basis = "denied_demand"
	FromUpperBound   Basis = "upper_bound"
	TooLittleHistory Basis = "too_little_history"
	// LeakyBucket spaces requests, and so denies the second of two that come together at any size.
	LeakyBucket Basis = "leaky_bucket"
	// Total only grows.
	Total Basis = "total"
)

// Advice compares a limit with the traffic that it has met. Amounts are in the limit's own terms.
type Advice struct {
	admission.Reading
	// Layer and ScopeID are a denial's, but ScopeID is empty for Anyone.
	Layer, ScopeID string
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

	demand *demand
	// amount is what Requests used, and enough a size that has room for every one of them.
	amount, enough int64
	turnedAway     turnedAway
}

// Verdict says how often the limit fires.
func (a *Advice) Verdict() string {
	asked := a.Requests + a.Hits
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
	return a.Basis != TooLittleHistory && a.Basis != LeakyBucket && a.Basis != Total
}

// Recommend sizes limits that were read for the same subjects, from the traffic in a query's range. w is the whole
// workspace.
func (s *Service) Recommend(ctx context.Context, w *catalog.Workspace, q Query, limits []admission.Reading, now time.Time) ([]Advice, error) {
	if len(limits) == 0 {
		return nil, nil
	}
	st := s.study(ctx, Query{Query: ledger.Query{Workspace: q.Workspace, From: q.From, Until: q.Until}})
	st.now, st.started = now.UnixMicro(), time.Now()
	advice := make([]Advice, len(limits))
	for i, limit := range limits {
		a := &advice[i]
		*a = Advice{Reading: limit, Exact: true, Basis: FromPeak, demand: demandOf(w, limit)}
		if a.Layer, a.ScopeID = limit.Counter.Where(limit.Subjects); a.ScopeID == Anyone {
			a.ScopeID = ""
		}
	}
	st.narrow(advice)
	var searched []*Advice
	for i := range advice {
		a := &advice[i]
		st.count(a)
		switch {
		case a.Rule.IsTotal():
			a.Basis = Total
		case a.Rule.IsCalendar() && !isHourly(a.Reading):
			a.Peak = st.periodPeak(a.demand)
		case a.Requests > 0:
			searched = append(searched, a)
		}
	}
	if st.err == nil {
		st.err = s.countHits(ctx, st.Query, advice)
	}
	s.findPeaks(st, searched)
	for i := range advice {
		st.advise(&advice[i])
	}
	return advice, st.err
}

// count finds how much the limit has let through.
func (st *study) count(a *Advice) {
	heirs := map[string]bool{}
	for at, total := range st.counters(a.demand, st.From, st.Until) {
		a.Requests, a.amount = a.Requests+total.Requests, plus(a.amount, a.Amount(total))
		if a.demand.heirs != nil && at.group != a.Counter.Scope.ID {
			heirs[at.group] = true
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

// findPeaks searches the ledger's rows. An hour that it has not reached can have had all of its traffic at once.
func (s *Service) findPeaks(st *study, all []*Advice) {
	if len(all) == 0 {
		return
	}
	job := &search{searches: &s.searches, ledger: s.Ledger, workspace: st.Workspace, now: st.now, hours: st.hours()}
	for _, a := range all {
		empty := map[stretch]crest{}
		for _, h := range job.hours {
			if st.atMost(a.demand, h.start()).Requests == 0 {
				empty[h.stretch] = crest{}
			}
		}
		job.demands, job.found = append(job.demands, a.demand), append(job.found, empty)
	}
	if st.err != nil {
		return
	}
	found, err := job.finish(st.ctx, patience{s.patience.rows, max(s.patience.wait/5, s.patience.wait-time.Since(st.started))})
	if st.err = err; err != nil {
		return
	}
	for i, a := range all {
		// long has the crests of earlier hours whose requests may still be open.
		var long []crest
		var unseen int64
		for j := len(job.hours) - 1; j >= 0; j-- {
			h := job.hours[j]
			c, known := found[i][h.stretch]
			if !known {
				a.Basis, a.Exact = FromUpperBound, false
				c.pair = plus(a.Amount(st.atMost(a.demand, h.start())), a.Amount(st.atMost(a.demand, h.start()-ledger.Hour)))
			}
			if a.Rule.IsConcurrency() {
				if c.pair += unseen; !known {
					unseen += st.atMost(a.demand, h.start()).Requests
				}
				long = append(endingAfter(long, h.from), c)
				for _, earlier := range long[:len(long)-1] {
					c.pair += earlier.long
				}
			}
			a.Peak, a.enough = max(a.Peak, c.peak), max(a.enough, c.pair)
		}
		a.Exact = a.Exact && (!a.Rule.IsConcurrency() || a.enough == a.Peak)
	}
}

func endingAfter(crests []crest, at int64) (open []crest) {
	for _, c := range crests {
		if c.longUntil > at {
			open = append(open, c)
		}
	}
	return open
}

// advise gives the size: twice what the limit must hold, or what it needs for the requests that it turned away.
func (st *study) advise(a *Advice) {
	if a.Rule.IsCalendar() && !a.Rule.IsTotal() {
		var known bool
		if a.Projected, known = st.project(a); !known {
			a.Basis = TooLittleHistory
		} else if a.Basis == FromPeak && a.Projected > a.Peak {
			a.Basis = FromProjection
		}
	} else if a.Rule.EffectiveAlgorithm() == weirv1.Algorithm_ALGORITHM_LEAKY_BUCKET {
		a.Basis = LeakyBucket
	}
	base := max(a.Peak, a.Projected)
	a.Least = max(plus(base, base), a.enough)
	// The size of a request that was turned away is not kept, so it is taken to be the mean. It was too large
	// for what the limit had left.
	each := math.Ceil(float64(max(a.amount, 1)) / float64(max(a.Requests, 1)))
	away := a.turnedAway
	if wanted := max(plus(max(a.enough, base), whole(each*float64(away.most))), plus(away.size, away.size)); wanted > a.Least {
		if a.Least = wanted; a.Advises() && a.Basis != FromUpperBound {
			a.Basis = FromDeniedDemand
		}
	}
}

// ceiling is an amount that is above any limit, and can still be raised by half.
const ceiling = math.MaxInt64 / 2

func plus(a, b int64) int64 { return min(min(a, ceiling)+min(b, ceiling), ceiling) }

func whole(amount float64) int64 { return int64(min(math.Round(amount), ceiling/2)) }
