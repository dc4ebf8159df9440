package analytics

import (
	"slices"
	"time"

	"github.com/weir-limits/weir/server/internal/core/ledger"
	"github.com/weir-limits/weir/server/internal/core/meter"
)

// findPeaks searches the ledger's rows, and the open requests, for some limits.
func (s *Service) findPeaks(st *study, all []*Advice) {
	if len(all) == 0 {
		return
	}
	job := &search{searches: s.searches, ledger: s.Ledger, workspace: st.Workspace, now: st.now, hours: st.hours(), open: st.open, moved: st.moved}
	for _, a := range all {
		empty := map[stretch]crest{}
		for _, h := range job.hours {
			if st.atMost(a.demand, h.start()).Requests == 0 && !a.openHours[h.start()] {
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
		st.join(a, job.hours, found[i])
	}
}

// join gives advice the highest of its crests, with what each hour's long requests add to later ones.
func (st *study) join(a *Advice, hours []hour, found map[stretch]crest) {
	// long has the crests of earlier hours that still count. unseen is the most that unread hours can add.
	var long []crest
	var unseen, need int64
	for _, h := range slices.Backward(hours) {
		c, known := found[h.stretch]
		if c.need = plus(c.need, unseen); !known {
			// All of this hour's traffic, and of the one before, can have come at once.
			this, before := st.atMost(a.demand, h.start()), st.atMost(a.demand, h.start()-ledger.Hour)
			c.need = plus(plus(unseen, a.open), plus(a.most(this), a.most(before)))
			unseen = plus(unseen, plus(a.open, a.mostLeftBy(this)))
			a.Basis, a.Exact = FromUpperBound, a.isLongQuota()
		}
		long = slices.DeleteFunc(long, func(earlier crest) bool { return earlier.longUntil <= h.from })
		for _, earlier := range long {
			c.need = plus(c.need, earlier.long)
		}
		if long = append(long, c); a.Rule.IsRate() {
			c.need = plus(c.need, c.long)
		}
		a.Peak, need = max(a.Peak, c.peak), max(need, c.need)
	}
	if a.isLongQuota() {
		a.spare = min(a.spare, need)
	} else {
		a.need = need
	}
}

// most is the highest need that a crest can have of some requests.
func (a *Advice) most(t ledger.Total) int64 {
	if a.isLongQuota() {
		return a.spareIn(t)
	}
	return plus(a.Amount(t), a.spareIn(t))
}

// mostLeftBy is the most that some requests can add to the crest of a later hour.
func (a *Advice) mostLeftBy(t ledger.Total) int64 {
	if a.Rule.IsConcurrency() || a.Rule.IsRate() && a.Rule.Measure != meter.Requests {
		return a.Amount(t)
	}
	return a.spareIn(t)
}

// spareIn is no less than what some requests reserved of the limit and did not use.
func (a *Advice) spareIn(t ledger.Total) int64 {
	switch {
	case a.Rule.IsBudget():
		return whole(t.SpareCost)
	case a.Rule.IsConcurrency() || a.Rule.Measure == meter.Requests:
		return 0
	}
	return t.SpareTokens
}

// isLongQuota reports whether the limit's periods are a day or longer, so that roll-ups have its peak.
func (a *Advice) isLongQuota() bool { return a.Rule.IsCalendar() && !isHourly(a.Reading) }

// countOpen tells each limit of the open requests that are in its counters.
func (st *study) countOpen(advice []Advice) {
	byName, sums := demands[*Advice]{}, map[*Advice]map[cell]int64{}
	for i := range advice {
		a := &advice[i]
		byName.add(a.demand, a)
		sums[a], a.openHours = map[cell]int64{}, map[int64]bool{}
	}
	for i := range st.open {
		byName.meet(&st.open[i], st.moved, func(a *Advice) *demand { return a.demand }, func(a *Advice, e *ledger.Entry) {
			if counter, counted := a.demand.counterOf(e); counted {
				sums[a][counter] = plus(sums[a][counter], a.ReservedBy(e))
				if a.demand.binds(e) {
					a.open, a.openHours[ledger.Floor(e.Admitted, ledger.Hour)] = max(a.open, sums[a][counter]), true
					a.running++
				}
			}
		})
	}
}
