package analytics

import (
	"fmt"
	"hash/maphash"
	"iter"
	"maps"
	"slices"

	"github.com/weir-limits/weir/server/internal/core/catalog"
	"github.com/weir-limits/weir/server/internal/core/ledger"
	"github.com/weir-limits/weir/server/internal/core/policy"
)

// The ledger files a request under the groups and the user that it was billed to. If its key or its group has moved
// since, or its key has another user, the next such request will meet other limits. So it counts for those as well.

// fewKeys is the most keys whose sums are looked up one by one.
const fewKeys = 8

// caller is where a request's sender stands.
type caller struct{ group, path, key, user string }

var (
	byPlace       = ledger.ByAll(ledger.ByGroup, ledger.ByPath)
	byPlaceAndKey = ledger.ByAll(byPlace, ledger.ByKey, ledger.ByUser)
)

func callerOf(e *ledger.Entry) caller { return caller{e.Group, e.GroupPath, e.Key, e.User} }

// making returns a request as the caller would have made it.
func (c caller) making(e ledger.Entry) *ledger.Entry {
	e.Group, e.GroupPath, e.Key, e.User = c.group, c.path, c.key, c.user
	return &e
}

// today returns where the caller stands now.
func (c caller) today(w *catalog.Workspace) caller {
	if key := w.AnyKey(c.key); key != nil {
		c.group, c.user = key.Spec.GroupId, key.Spec.GetUserId()
	}
	if g := w.AnyGroup(c.group); g != nil {
		c.path = w.Path(g)
	}
	return c
}

func secondAfter(millis int64) int64 { return ledger.Ceil((millis+1)*1000, ledger.Second) }

// arrival is where a caller has gone.
type arrival struct {
	caller
	// sameCounter says that its requests were in this counter already. Only the end users' records may differ.
	sameCounter bool
}

// newcomers is the callers that have come under a limit, or to another of its counters, since they made requests.
type newcomers struct {
	// arrivals is by the place that a caller had. If only whole groups have come, it also has each without a key.
	arrivals map[caller]arrival
	// sources select at least their requests, each once, and split them as arrivals needs.
	sources []ledger.Query
	// unseenUntil is when the last caller came from outside the asker's view. What it did there is not among the arrivals.
	unseenUntil int64
}

// followMoves gives each limit its newcomers.
func (st *study) followMoves(w *catalog.Workspace, advice []Advice) {
	byName := demands[*demand]{}
	for _, a := range advice {
		if a.Counter.Scope.Kind != policy.ModelScope {
			byName.add(a.demand, a.demand)
		} else if a.demand.eachGroup {
			// A caller has no model, so these are found under the empty name.
			byName[""] = append(byName[""], a.demand)
		}
	}
	lastMove := w.LastMovedAt()
	if lastMove > 0 && st.Within != "" {
		noteStrangers(w, st.Within, byName)
	}
	// The catalog does not remember when a key changed its user.
	ofUser := func(a Advice) bool { return a.Counter.Scope.Kind == policy.UserScope }
	if (lastMove == 0 || secondAfter(lastMove) <= st.From) && !slices.ContainsFunc(advice, ofUser) {
		return
	}
	callers := map[caller]bool{}
	for _, t := range st.totals(ledger.Query{Workspace: st.Workspace, Filter: st.Filter, Split: byPlaceAndKey, Only: ledger.Requests}, st.From, st.Until, 0) {
		e := byPlaceAndKey.Entry(t.Value)
		callers[callerOf(&e)] = true
	}
	for i := range st.open {
		if st.Matches(&st.open[i]) {
			callers[callerOf(&st.open[i])] = true
		}
	}
	st.moved = map[caller]caller{}
	for from := range callers {
		to := from.today(w)
		if to == from {
			continue
		}
		st.moved[from] = to
		byName.each(to.making(ledger.Entry{}), func(_ string, d *demand) { d.welcome(from, to) })
	}
	for _, a := range advice {
		a.demand.findSources()
	}
}

// noteStrangers tells each limit when the last of its callers came into a view. It asks the catalog alone, since an
// answer that depended on the ledger would tell the asker when those callers were busy outside.
func noteStrangers(w *catalog.Workspace, top string, byName demands[*demand]) {
	for _, g := range w.Subtree(w.AnyGroup(top)) {
		note := func(c catalog.Caller) {
			if at := w.JoinedAt(c, top); at > 0 {
				stranger := caller{g.ID(), w.Path(g), c.Prefix(), c.User}
				byName.each(stranger.making(ledger.Entry{}), func(_ string, d *demand) {
					if d.holds(stranger) {
						d.unseenUntil = max(d.unseenUntil, secondAfter(at))
					}
				})
			}
		}
		note(catalog.Caller{Group: g.ID()})
		for key := range w.Keys(g.ID()) {
			note(key.Caller())
		}
	}
}

// holds reports whether the demand has a caller's requests, for some model and subject.
func (d *demand) holds(c caller) bool {
	place := ledger.Filter{Group: d.usage.Group, Subtree: d.usage.Subtree, Key: d.usage.Key, User: d.usage.User}
	return place.Matches(c.making(ledger.Entry{})) && (d.heirs == nil || d.heirs[c.group])
}

// welcome notes a caller's move, if it matters to the limit.
func (d *demand) welcome(from, to caller) {
	sameCounter := d.holds(from) && (!d.eachGroup || from.group == to.group)
	if !d.holds(to) || sameCounter && (from.group == to.group || !d.asksGroup()) {
		return
	}
	if d.arrivals == nil {
		d.arrivals = map[caller]arrival{}
	}
	d.arrivals[from] = arrival{to, sameCounter}
}

// findSources picks the cheapest queries for the arrivals' requests, and makes the arrivals part of the name.
func (d *demand) findSources() {
	if len(d.arrivals) == 0 {
		return
	}
	var digest uint64
	groups, keys, wholeGroups := map[string]bool{}, map[string]bool{}, d.usage.User == ""
	for from, to := range d.arrivals {
		groups[from.group], keys[from.key], wholeGroups = true, true, wholeGroups && from.group == to.group
		digest += maphash.Comparable(digestSeed, [2]caller{from, to.caller})
	}
	d.name += fmt.Sprintf(" %x", digest)
	source := ledger.Query{Workspace: d.usage.Workspace, Filter: d.usage.Filter, Split: byPlaceAndKey}
	source.Group, source.Subtree, source.User = "", "", ""
	if !wholeGroups && len(keys) <= fewKeys && !keys[""] {
		for _, source.Key = range slices.Sorted(maps.Keys(keys)) {
			d.sources = append(d.sources, source)
		}
		return
	}
	if source.Groups = slices.Sorted(maps.Keys(groups)); wholeGroups {
		source.Split = byPlace
		for from, to := range maps.Clone(d.arrivals) {
			d.arrivals[caller{group: from.group, path: from.path}] = arrival{caller: caller{group: to.group, path: to.path}}
		}
	}
	d.sources = []ledger.Query{source}
}

// brought yields the totals that newcomers had within the study's range, each with its caller's present place and the
// columns of a split. It yields an empty total for a caller whose requests the counter has already.
func (st *study) brought(d *demand, split ledger.Split, from, until, step int64) iter.Seq2[*ledger.Entry, ledger.Total] {
	return func(yield func(*ledger.Entry, ledger.Total) bool) {
		for _, source := range d.sources {
			if split != ledger.Together {
				source.Split = ledger.ByAll(source.Split, split)
			}
			for _, t := range st.ask(source, max(from, st.From), until, step) {
				e := source.Split.Entry(t.Value)
				to, arrived := d.arrivals[callerOf(&e)]
				if to.sameCounter {
					t = ledger.Total{Start: t.Start}
				}
				if arrived && !yield(to.making(e), t) {
					return
				}
			}
		}
	}
}

// series returns a demand's total for each step that has requests, with those of its newcomers.
func (st *study) series(d *demand, from, until, step int64) []ledger.Total {
	all := st.totals(d.usage, from, until, step)
	if len(d.sources) > 0 {
		// The study keeps the original.
		all = slices.Clone(all)
	}
	for _, t := range st.brought(d, ledger.Together, from, until, step) {
		i, found := stepAt(all, t.Start)
		if !found {
			all = slices.Insert(all, i, ledger.Total{Start: t.Start})
		}
		all[i].Add(t)
	}
	return all
}
