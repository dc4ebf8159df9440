package analytics

import (
	"context"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/weir-limits/weir/server/internal/base/guard"
	"github.com/weir-limits/weir/server/internal/core/ledger"
)

// Roll-ups cannot tell the busiest second of last Tuesday, so the peaks of rate limits, concurrency and hourly quotas
// come from the ledger's rows. One pass serves all of a report's limits, and what it finds in each hour is kept.
const (
	// rowsPerRun is about how many rows one query reads.
	rowsPerRun = 30_000
	// maxNarrowed is the most limits whose requests the database picks out. For more, it is quicker to read all.
	maxNarrowed = 6
	// maxCrests bounds the hours that are kept for all limits together, and maxSearches those that outlast their reports.
	maxCrests   = 200_000
	maxSearches = 2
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

type keptCrest struct {
	crest
	version, at int64
}

// searches is what a replica keeps of its searches.
type searches struct {
	mu     sync.Mutex
	crests map[string]map[stretch]keptCrest
	kept   int
	// running has the means to end each workspace's search that has outlasted its report.
	running map[string]context.CancelFunc
	stopped bool
}

// search finds the crests of some limits. found is guarded by the mutex of searches.
type search struct {
	*searches
	ledger    *ledger.Ledger
	workspace string
	now       int64
	// hours has the newest first.
	hours   []hour
	demands []*demand
	found   []map[stretch]crest
	// hurried accepts a crest of the last minute although its hour has changed, or a search could never catch up.
	hurried bool
}

// hours lists the stretches of the range that have rows, newest first.
func (st *study) hours() (all []hour) {
	var before ledger.Total
	for _, t := range st.totals(ledger.Query{Workspace: st.Workspace}, max(0, ledger.Floor(st.From, ledger.Hour)-ledger.Hour), st.Until, ledger.Hour) {
		h := hour{stretch{max(t.Start, st.From), t.Start + ledger.Hour}, t.Requests, t.Version()}
		if st.Until <= st.now {
			h.until = min(h.until, st.Until)
		}
		if before.Start == t.Start-ledger.Hour {
			h.version += before.Version()
		}
		if before = t; h.from < h.until {
			all = append(all, h)
		}
	}
	slices.Reverse(all)
	return all
}

// lacking returns the demands that have no crest for an hour, once it has taken those that are kept.
func (s *search) lacking(h hour) (lack []int) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for i, d := range s.demands {
		if _, found := s.found[i][h.stretch]; found {
			continue
		}
		if kept, ok := s.crests[d.name][h.stretch]; ok && (kept.version == h.version || s.hurried && s.now-kept.at < ledger.Minute) {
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
	ended, goesOn := make(chan error, 1), s.adopt(cancel)
	go func() {
		ended <- guard.Catch(func() error { return s.run(background) })
		s.release(cancel, goesOn)
	}()
	select {
	case err := <-ended:
		return s.found, err
	case <-time.After(p.wait):
	}
	if !goesOn {
		cancel()
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	some := make([]map[stretch]crest, len(s.found))
	for i, found := range s.found {
		some[i] = maps.Clone(found)
	}
	return some, nil
}

// adopt reports whether the search may outlast its report.
func (s *search) adopt(cancel context.CancelFunc) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.stopped || s.running[s.workspace] != nil || len(s.running) >= maxSearches {
		return false
	}
	s.running[s.workspace] = cancel
	return true
}

func (s *search) release(cancel context.CancelFunc, adopted bool) {
	cancel()
	s.mu.Lock()
	defer s.mu.Unlock()
	if adopted {
		delete(s.running, s.workspace)
	}
}

func (s *searches) stop() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.stopped = true
	for _, cancel := range s.running {
		cancel()
	}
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
	from, lead := run[len(run)-1].from, defaultLease
	tides, byName, usages := map[int]*tide{}, demands[*tide]{}, []ledger.Query{}
	for i := range wanted {
		d := s.demands[i]
		tides[i] = &tide{demand: d, from: from, crests: map[int64]*crest{}, levels: map[cell]*level{}}
		if byName.add(d, tides[i]); isHourly(d.Reading) {
			lead = ledger.Hour
		}
		usage := d.usage
		if d.heirs == nil {
			// A subtree may have gained a group since its groups were listed.
			usage.Groups = nil
		}
		if !slices.ContainsFunc(usages, func(q ledger.Query) bool { return q.Filter == usage.Filter && slices.Equal(q.Groups, usage.Groups) }) {
			usages = append(usages, usage)
		}
	}
	if len(usages) > maxNarrowed {
		usages = nil
	}
	err := s.ledger.Admissions(ctx, s.workspace, from-lead, run[0].until, usages, func(e *ledger.Entry) {
		byName.each(e, func(name string, t *tide) {
			if t.isUnder(name, e) {
				t.add(e)
			}
		})
	})
	if err != nil {
		return err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	for i, t := range tides {
		for _, h := range run {
			var found crest
			if c := t.crests[h.start()]; c != nil {
				found = *c
			}
			s.found[i][h.stretch] = found
			s.keep(t.name, h.stretch, keptCrest{found, h.version, s.now})
		}
	}
	return nil
}

func (s *searches) keep(name string, at stretch, c keptCrest) {
	// A map gives its entries in a random order.
	for other, crests := range s.crests {
		if s.kept < maxCrests {
			break
		}
		s.kept -= len(crests)
		delete(s.crests, other)
	}
	if s.crests[name] == nil {
		s.crests[name] = map[stretch]keptCrest{}
	}
	s.kept -= len(s.crests[name])
	s.crests[name][at] = c
	s.kept += len(s.crests[name])
}
