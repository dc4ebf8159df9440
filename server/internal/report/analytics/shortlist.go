package analytics

import (
	"cmp"
	"context"
	"database/sql"
	"fmt"
	"maps"
	"math"
	"slices"
	"time"

	"github.com/weir-limits/weir/server/internal/base/fault"
	"github.com/weir-limits/weir/server/internal/core/admission"
	"github.com/weir-limits/weir/server/internal/core/ledger"
	"github.com/weir-limits/weir/server/internal/core/policy"
)

// A shortlist has two halves, each of which is kept for a while. The more sums a half takes, the longer that is.
const (
	ratesHold  = 5 * time.Second
	quotasHold = time.Minute
	// sumsPerHold is how many sums add another of those times.
	sumsPerHold = 25_000
	// quotasStale is how much longer a half of quotas that took so many is used, while the next is being drawn.
	quotasStale = time.Hour
	// actedLately is how long a limit that has acted stays on the shortlist.
	actedLately = 5 * ledger.Minute
)

var byCaller = ledger.ByAll(ledger.ByPath, ledger.ByKey, ledger.ByUser, ledger.ByModel)

// shortlist picks the probes that are likely to be fullest: those whose limits have just acted or had the most
// traffic for their size, and those whose quotas the ledger shows to be fullest.
func (s *Service) shortlist(ctx context.Context, watch Watch) (probes []admission.Probe, _ error) {
	now := s.Catalog.Now()
	q := Query{Query: ledger.Query{Workspace: watch.Seen.ID, Until: now.UnixMicro() + ledger.Hour, Split: byCaller}}
	if watch.Top != nil {
		q.Subtree = watch.Top.ID()
	}
	for half, draw := range []func(*estimates) (time.Duration, error){(*estimates).ofRates, (*estimates).ofQuotas} {
		question := fmt.Sprintf("%d %q %q %q %q", half, q.Workspace, q.Subtree, watch.Layer, watch.Counter)
		picked, err := s.shortlists.get(ctx, question, now, func(ctx context.Context) (answer[[]admission.Probe], error) {
			e := &estimates{Service: s, ctx: ctx, watch: watch, q: q, now: now, watched: map[admission.Probe]bool{},
				byProbe: map[admission.Probe][]*estimate{}, byCounter: map[string]*estimate{}}
			for scope := range watch.scopes() {
				e.watched[probeOf(scope)] = true
			}
			holds, err := draw(e)
			found := answer[[]admission.Probe]{value: e.best(MaxProbes / 2), fresh: holds * time.Duration(1+e.sums/sumsPerHold)}
			if e.quotas && e.sums >= sumsPerHold {
				found.stale = quotasStale
			}
			return found, err
		})
		if err != nil {
			return nil, fault.Down("database", err)
		}
		probes = append(probes, picked...)
	}
	// A key may have been revoked, or moved out of the subtree, since it was picked.
	return slices.DeleteFunc(probes, func(p admission.Probe) bool { return !watch.stillHas(p) }), nil
}

func (watch *Watch) stillHas(p admission.Probe) bool {
	w := watch.Seen
	if key := w.AnyKey(p.Key); key != nil && !key.Revoked() {
		p.Group = key.Spec.GroupId
	}
	g, err := w.Group(p.Group)
	return p.User != "" || err == nil && (watch.Top == nil || slices.Contains(idsIn(w.Path(g)), watch.Top.ID()))
}

// estimate is how full a limit seems to be.
type estimate struct {
	probe admission.Probe
	// limit has the counter and the rule, and is measured from since.
	limit admission.Reading
	since int64
	// scale turns an amount into a share.
	scale, share float64
}

// estimates is the work of drawing one half of a shortlist.
type estimates struct {
	*Service
	ctx   context.Context
	watch Watch
	q     Query
	now   time.Time
	// quotas says which half it is.
	quotas    bool
	watched   map[admission.Probe]bool
	byProbe   map[admission.Probe][]*estimate
	byCounter map[string]*estimate
	sums      int
}

// each visits the estimates of the watched counters that a request is in.
func (e *estimates) each(request *ledger.Entry, visit func(*estimate)) {
	probes := []admission.Probe{{Key: request.Key}, {User: request.User}}
	ids := idsIn(request.GroupPath)
	for _, id := range ids {
		probes = append(probes, admission.Probe{Group: id}, admission.Probe{Group: id, Model: request.Model})
	}
	for _, p := range probes {
		if !e.watched[admission.Probe{Group: p.Group, Key: p.Key, User: p.User}] {
			continue
		}
		for _, one := range e.of(p) {
			if p.Group == "" || one.limit.Counter.Subtree || p.Group == ids[len(ids)-1] {
				visit(one)
			}
		}
	}
}

func (e *estimates) of(p admission.Probe) []*estimate {
	found, known := e.byProbe[p]
	if known {
		return found
	}
	for _, site := range p.Plan(e.watch.Seen.Whole(), e.now).Sites {
		for _, c := range site.Counters {
			for i := range c.Rules {
				if rule := &c.Rules[i]; rule.IsCalendar() == e.quotas && e.watch.takes(p, c, rule) {
					found = append(found, e.estimateOf(p, c, i))
				}
			}
		}
	}
	e.byProbe[p] = found
	return found
}

// estimateOf returns that of a counter's limit. The models of a family share one.
func (e *estimates) estimateOf(p admission.Probe, c *policy.Counter, limit int) *estimate {
	name := c.Name + string(rune(limit))
	if e.byCounter[name] == nil {
		one := &estimate{probe: p, limit: admission.Reading{Counter: c, Rule: &c.Rules[limit]}, scale: 1 / float64(max(1, c.Limits[limit].Capacity))}
		if e.quotas {
			one.since = e.rounded(c.Start * 1000)
		} else if c.Span > 0 {
			one.scale *= float64(windowOf(one.limit)) / float64(ledger.Minute)
		}
		e.byCounter[name] = one
	}
	return e.byCounter[name]
}

// rounded moves a period's start back to where roll-ups begin, so that all periods together need few sums.
func (e *estimates) rounded(start int64) int64 {
	if e.now.UnixMicro()-start <= ledger.Day+ledger.Hour {
		return ledger.Floor(start, ledger.Hour)
	}
	return ledger.Floor(start, ledger.Day)
}

// add sums a stretch of the ledger into the estimates that are measured from its start, or from before.
func (e *estimates) add(from, until int64) error {
	q := e.q.Query
	q.From, q.Until, q.Lasting = from, until, from == 0
	totals, err := e.Ledger.Totals(e.ctx, q)
	for _, t := range totals {
		request := byCaller.Entry(t.Value)
		e.each(&request, func(one *estimate) {
			if one.since <= from {
				one.share += one.scale * float64(one.limit.Amount(t))
			}
		})
	}
	e.sums += len(totals)
	return err
}

func (e *estimates) ofRates() (time.Duration, error) {
	if err := e.add(ledger.Floor(e.now.UnixMicro()-ledger.Minute, ledger.Minute), e.q.Until); err != nil {
		return 0, err
	}
	q := e.q
	q.From, q.Split, q.Counter = e.now.UnixMicro()-actedLately, ledger.Together, e.watch.Counter
	rank := math.MaxFloat32
	return ratesHold, e.Service.each(e.ctx, "limits_that_acted", q, func(rows *sql.Rows) error {
		var id, model string
		err := rows.Scan(&id, &model)
		// The limit may be a quota, so each of the scope's probes is taken.
		for _, p := range []admission.Probe{{Key: id}, {User: id}, {Group: id}, {Group: id, Model: model}} {
			if name := fmt.Sprint(p); e.watched[admission.Probe{Group: p.Group, Key: p.Key, User: p.User}] && e.byCounter[name] == nil {
				rank *= 0.999
				e.byCounter[name] = &estimate{probe: p, share: rank}
			}
		}
		return err
	}, MaxProbes/4)
}

func (e *estimates) ofQuotas() (time.Duration, error) {
	e.quotas = true
	starts, seen := map[int64]bool{}, map[*policy.Scope]bool{}
	for scope := range e.watch.scopes() {
		for _, declarer := range declarers(e.watch.Seen, scope) {
			if seen[declarer] {
				continue
			}
			seen[declarer] = true
			for _, limit := range limitsOf(declarer) {
				if limit.IsCalendar() {
					start, _ := policy.Rule{Limit: limit, Owner: declarer}.PeriodAt(e.now)
					starts[e.rounded(start.UnixMicro())] = true
				}
			}
		}
	}
	until := e.q.Until
	for _, from := range slices.Backward(slices.Sorted(maps.Keys(starts))) {
		if err := e.add(from, until); err != nil {
			return 0, err
		}
		until = from
	}
	return quotasHold, nil
}

// best returns the probes of the n highest estimates.
func (e *estimates) best(n int) (probes []admission.Probe) {
	taken := map[admission.Probe]bool{}
	for _, one := range slices.SortedFunc(maps.Values(e.byCounter), func(a, b *estimate) int { return cmp.Compare(b.share, a.share) }) {
		if len(probes) < n && one.share > 0 && !taken[one.probe] {
			taken[one.probe], probes = true, append(probes, one.probe)
		}
	}
	return probes
}
