package analytics

import (
	"context"
	"maps"
	"slices"
	"sort"
	"sync"
	"time"

	"github.com/weir-limits/weir/server/internal/base/guard"
	"github.com/weir-limits/weir/server/internal/core/ledger"
)

// Roll-ups cannot tell the busiest second of last Tuesday, nor which requests were open together. Those come from the
// ledger's rows. One pass serves all of a report's limits, and what it finds in each hour is kept.
const (
	// rowsPerRun is about how many rows one query reads.
	rowsPerRun = 30_000
	// maxNarrowed is the most limits whose requests the database picks out. For more, it is quicker to read all.
	maxNarrowed = 6
)

// patience is the most rows that a report reads to the end, and for how long it runs if it has to search more.
type patience struct {
	rows int64
	wait time.Duration
}

var usualPatience = patience{100_000, 500 * time.Millisecond}

// stretch is the part of an hour that is in a report's range.
type stretch struct{ from, until int64 }

// hour is a stretch that has rows. Its version changes with them, and with those of the hour before.
type hour struct {
	stretch
	rows, version int64
}

func (h hour) start() int64 { return ledger.Floor(h.from, ledger.Hour) }

// search finds the crests of some limits.
type search struct {
	*searches
	ledger    *ledger.Ledger
	workspace string
	now       int64
	// hours has the newest first.
	hours   []hour
	open    []ledger.Entry
	moved   map[caller]caller
	demands []*demand
	// hurried accepts a crest of the last minute although its hour has changed, or a search could never catch up.
	hurried bool

	finding sync.Mutex
	// found has each demand's crests.
	found []map[stretch]crest
}

// hours lists the stretches of the range that have requests, newest first.
func (st *study) hours() (all []hour) {
	whole := map[int64]*hour{}
	for _, t := range st.totals(ledger.Query{Workspace: st.Workspace}, max(0, ledger.Floor(st.From, ledger.Hour)-ledger.Hour), st.Until, ledger.Hour) {
		// A row learns of its growth just after its Settle.
		whole[t.Start] = &hour{rows: t.Requests, version: t.Version() + t.SpareTokens}
	}
	for i := range st.open {
		// A nonce is random, so other open requests make another version.
		obtain(whole, ledger.Floor(st.open[i].Admitted, ledger.Hour)).version += st.open[i].Nonce
	}
	for _, start := range slices.Backward(slices.Sorted(maps.Keys(whole))) {
		h := *whole[start]
		if h.stretch = (stretch{max(start, st.From), start + ledger.Hour}); st.Until <= st.now {
			h.until = min(h.until, st.Until)
		}
		if before := whole[start-ledger.Hour]; before != nil {
			h.version += before.version
		}
		if h.from < h.until {
			all = append(all, h)
		}
	}
	return all
}

// lacking returns the demands that have no crest for an hour, once it has taken those that are kept.
func (s *search) lacking(h hour) (lack []int) {
	s.finding.Lock()
	defer s.finding.Unlock()
	for i, d := range s.demands {
		if _, found := s.found[i][h.stretch]; found {
			continue
		}
		if kept, ok := s.crests.Get(crestName{d.name, h.stretch}); ok && (kept.version == h.version || s.hurried && s.now-kept.at < ledger.Minute) {
			s.found[i][h.stretch] = kept.crest
		} else {
			lack = append(lack, i)
		}
	}
	return lack
}

// finish searches, and returns each demand's crests. If there is much to read it returns early with some, and
// the search goes on for later reports.
func (s *search) finish(ctx context.Context, p patience) ([]map[stretch]crest, error) {
	var all, unread int64
	for _, h := range s.hours {
		all += h.rows
	}
	s.hurried = all > p.rows
	for _, h := range s.hours {
		if len(s.lacking(h)) > 0 {
			unread += h.rows
		}
	}
	if unread <= p.rows {
		return s.found, s.run(ctx)
	}
	background, cancel := context.WithTimeout(context.WithoutCancel(ctx), reportTimeout)
	ended, goesOn := make(chan error, 1), s.adopt(s.workspace, cancel)
	go func() {
		ended <- guard.Catch(func() error { return s.run(background) })
		if cancel(); goesOn {
			s.release(s.workspace)
		}
	}()
	select {
	case err := <-ended:
		return s.found, err
	case <-time.After(p.wait):
	}
	if !goesOn {
		cancel()
	}
	s.finding.Lock()
	defer s.finding.Unlock()
	some := make([]map[stretch]crest, len(s.found))
	for i, found := range s.found {
		some[i] = maps.Clone(found)
	}
	return some, nil
}

func (s *search) run(ctx context.Context) error {
	for rest := s.hours; len(rest) > 0; {
		wanted, n := map[int]bool{}, 0
		for rows := int64(0); n < len(rest) && rows < rowsPerRun; n++ {
			lack := s.lacking(rest[n])
			if len(lack) == 0 {
				break
			}
			for _, i := range lack {
				wanted[i] = true
			}
			rows += rest[n].rows
		}
		if n > 0 {
			if err := s.read(ctx, rest[:n], wanted); err != nil {
				return err
			}
		}
		rest = rest[max(n, 1):]
	}
	return nil
}

// read finds the crests of some demands in a run of hours.
func (s *search) read(ctx context.Context, run []hour, wanted map[int]bool) error {
	from, lead := run[len(run)-1].from, lookBack
	tides, byName, usages := map[int]*tide{}, demands[*tide]{}, []ledger.Query{}
	for i := range wanted {
		d := s.demands[i]
		tides[i] = newTide(d, from)
		if byName.add(d, tides[i]); isHourly(d.Reading) {
			lead = ledger.Hour
		}
		usage := d.usage
		if d.heirs == nil {
			// A subtree may have gained a group since its groups were listed.
			usage.Groups = nil
		}
		for _, usage := range append([]ledger.Query{usage}, d.sources...) {
			if !slices.ContainsFunc(usages, func(q ledger.Query) bool { return q.Filter == usage.Filter && slices.Equal(q.Groups, usage.Groups) }) {
				usages = append(usages, usage)
			}
		}
	}
	if len(usages) > maxNarrowed {
		usages = nil
	}
	err := s.merged(ctx, from-lead, run[0].until, usages, func(e *ledger.Entry) {
		byName.meet(e, s.moved, func(t *tide) *demand { return t.demand }, (*tide).add)
	})
	if err != nil {
		return err
	}
	s.finding.Lock()
	defer s.finding.Unlock()
	for i, t := range tides {
		crests := t.finish()
		for _, h := range run {
			found := *obtain(crests, h.start())
			s.found[i][h.stretch] = found
			s.crests.Add(crestName{t.name, h.stretch}, keptCrest{found, h.version, s.now})
		}
	}
	return nil
}

// merged visits the ledger's rows of a range and its open requests, in the order of admission.
func (s *search) merged(ctx context.Context, from, until int64, usages []ledger.Query, visit func(*ledger.Entry)) error {
	open := admittedIn(s.open, from, until)
	// The ledger has some open requests as well, and one may have been settled a moment ago.
	isOpen := map[[2]int64]bool{}
	for i := range open {
		isOpen[[2]int64{open[i].Admitted, open[i].Nonce}] = true
	}
	openBefore := func(now int64) {
		for ; len(open) > 0 && open[0].Admitted < now; open = open[1:] {
			visit(&open[0])
		}
	}
	err := s.ledger.Admissions(ctx, s.workspace, from, until, usages, func(e *ledger.Entry) {
		if openBefore(e.Admitted); !isOpen[[2]int64{e.Admitted, e.Nonce}] {
			visit(e)
		}
	})
	openBefore(until)
	return err
}

// admittedIn returns those of some entries, which are in the order of admission, that lie in a range.
func admittedIn(entries []ledger.Entry, from, until int64) []ledger.Entry {
	place := func(at int64) int {
		return sort.Search(len(entries), func(i int) bool { return entries[i].Admitted >= at })
	}
	return entries[place(from):place(max(from, until))]
}
