package analytics

import (
	"context"
	"database/sql"
	"time"

	"github.com/weir-limits/weir/server/internal/admission"
	"github.com/weir-limits/weir/server/internal/ledger"
	"github.com/weir-limits/weir/server/internal/policy"
)

// thoroughRows is the most rows that a workspace may have in a range for every one to be searched for peaks.
const thoroughRows = 20_000

// Advice compares a limit with the traffic that it has met.
type Advice struct {
	admission.Reading
	// Layer and ScopeID are a denial's, but ScopeID is empty for Anyone.
	Layer, ScopeID string
	// Peak is in the limit's own terms. Unless Exact, it is the highest in the busiest times alone. A total
	// only grows, so it has none.
	Peak           int64
	Exact          bool
	Requests, Hits int64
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

// Recommend sizes limits that were read for the same subjects, from the traffic in a query's range.
func (s *Service) Recommend(ctx context.Context, q Query, limits []admission.Reading, now time.Time) ([]Advice, error) {
	if len(limits) == 0 {
		return nil, nil
	}
	q = Query{Query: ledger.Query{Workspace: q.Workspace, From: q.From, Until: q.Until}}
	st := s.study(ctx, q)
	requests := func(usage ledger.Query) (sum int64) {
		for _, t := range st.totals(usage, q.From, q.Until, 0) {
			sum += t.Requests
		}
		return sum
	}
	st.now, st.thorough = now.UnixMicro(), requests(q.Query) <= thoroughRows
	advice := make([]Advice, len(limits))
	for i, limit := range limits {
		a := Advice{Reading: limit, Requests: requests(st.usage(limit)), Exact: true}
		if a.Layer, a.ScopeID = limit.Counter.Where(limit.Subjects); a.ScopeID == Anyone {
			a.ScopeID = ""
		}
		if (a.Requests > 0 || limit.Rule.IsCalendar()) && !limit.Rule.IsTotal() {
			a.Peak, a.Exact = st.peak(limit)
		}
		advice[i] = a
	}
	if st.err != nil {
		return nil, st.err
	}
	return advice, s.countHits(ctx, q, advice)
}

// countHits gives each limit the events that name it at its present size.
func (s *Service) countHits(ctx context.Context, q Query, advice []Advice) error {
	type name struct {
		layer, scopeID, counter string
		threshold               int64
		soft                    bool
	}
	named := map[name][]*Advice{}
	for i := range advice {
		a := &advice[i]
		n := name{a.Layer, a.ScopeID, a.Rule.Name, a.Rule.Amount, a.Rule.Soft}
		named[n] = append(named[n], a)
	}
	return s.each(ctx, "hits", q, func(rows *sql.Rows) error {
		var n name
		var e ledger.Entry
		var times int64
		err := rows.Scan(&n.layer, &n.scopeID, &n.counter, &n.threshold, &n.soft, &e.Group, &e.GroupPath, &e.Key, &e.User, &e.Model, &times)
		for _, a := range named[n] {
			// The name alone settles it for a shared counter of every model, even in a folded row.
			whole := a.Counter.Subject == policy.Everyone && a.Counter.Model == ""
			filter := usageOf(a.Reading).Filter
			// Events have been merged by subject already.
			if filter.EndUser, filter.IP = "", ""; whole || filter.Matches(&e) {
				a.Hits += times
			}
		}
		return err
	}, advice[0].Subjects.EndUser, advice[0].Subjects.IP)
}
