package webhook

import (
	"context"
	"database/sql"
	"math"
	"sync"
	"time"

	"github.com/weir-limits/weir/server/internal/store"
)

const (
	// tick is how long billing events gather before they are sent.
	tick = 200 * time.Millisecond
	// SQL is surveyed at each of the livelyTicks after this replica made or ended work, whenever a
	// delivery is known to be due, and otherwise once in idleTicks.
	livelyTicks = 3
	idleTicks   = 10
	// maxLanes bounds the receivers that a replica calls at once.
	maxLanes = 500
	// workspaceLanes is how many of those may be one workspace's.
	workspaceLanes = 100
	pruneEvery     = 10 * time.Minute
)

// dispatcher finds work, and keeps one goroutine on each lane that has some.
type dispatcher struct {
	*Service
	// nextDue and nextPrune are in Unix milliseconds.
	nextDue, nextPrune int64

	mu      sync.Mutex
	working map[string]bool
	// held counts the working lanes of each workspace.
	held    map[string]int
	workers sync.WaitGroup
}

func (s *Service) dispatch(ctx context.Context) {
	d := &dispatcher{Service: s, working: map[string]bool{}, held: map[string]int{}}
	defer d.workers.Wait()
	for quiet := 0; pause(ctx, tick); quiet++ {
		if s.stirred.Swap(false) {
			quiet = 0
		}
		if quiet < livelyTicks || quiet%idleTicks == 0 || s.now() >= d.nextDue {
			s.contain(func() { d.look(ctx) })
		}
		if s.now() >= d.nextPrune {
			d.nextPrune = s.now() + pruneEvery.Milliseconds()
			s.inTurn(ctx, everyone, func(ctx context.Context) error {
				more, err := s.prune(ctx)
				if more {
					d.nextPrune = 0
				}
				return err
			})
		}
	}
}

// look empties the outbox, and starts the lanes that are due, those that have waited longest first.
func (d *dispatcher) look(ctx context.Context) {
	d.nextDue = math.MaxInt64
	var lanes []laneDue
	if !d.inTurn(ctx, everyone, func(ctx context.Context) (err error) { lanes, err = d.survey(ctx); return err }) {
		return
	}
	now := d.now()
	for _, l := range lanes {
		d.nextDue = min(d.nextDue, l.due)
		if l.due <= now {
			d.start(ctx, l)
		}
	}
}

type laneDue struct {
	name, workspace string
	due             int64
}

// survey lists the lanes with unfinished deliveries. With nothing to do it runs one statement.
func (d *dispatcher) survey(ctx context.Context) ([]laneDue, error) {
	lanes, posted, err := d.lanes(ctx)
	if posted && err == nil {
		// The time is bounded, so that a long outbox does not keep the lanes waiting.
		for start, more := time.Now(), true; more && err == nil && time.Since(start) < time.Second; {
			more, err = d.gather(ctx)
		}
		if err == nil {
			lanes, _, err = d.lanes(ctx)
		}
	}
	var oldest int64
	if len(lanes) > 0 && err == nil {
		err = d.DB.Read.QueryRowContext(ctx, d.queries.Get("oldest")).Scan(&oldest)
	}
	if err == nil {
		d.oldest.Store(oldest)
	}
	return lanes, err
}

func (d *dispatcher) lanes(ctx context.Context) (lanes []laneDue, posted bool, err error) {
	err = store.Each(ctx, d.DB.Read, func(rows *sql.Rows) error {
		var l laneDue
		err := rows.Scan(&l.name, &l.due, &l.workspace)
		if l.name == "" {
			posted = true
		} else {
			lanes = append(lanes, l)
		}
		return err
	}, d.queries.Get("survey"))
	return lanes, posted, err
}

func (d *dispatcher) start(ctx context.Context, lane laneDue) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.working[lane.name] || len(d.working) >= maxLanes || d.held[lane.workspace] >= workspaceLanes {
		return
	}
	d.working[lane.name] = true
	d.held[lane.workspace]++
	d.workers.Go(func() {
		d.contain(func() { d.work(ctx, lane.workspace, lane.name) })
		d.mu.Lock()
		defer d.mu.Unlock()
		delete(d.working, lane.name)
		d.held[lane.workspace]--
		d.stirred.Store(true)
	})
}
