package main

import (
	"context"
	"math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"
)

// target is a system that is ready for one run.
type target struct {
	// decide sends some calls as one request, and adds the answers to a tally.
	decide func(ctx context.Context, calls []call, into *tally) error
	// verify compares the system's counters with what its callers were told.
	verify func(ctx context.Context, told *tally) error
	// servers has process ids. If profiled is set, the first takes a CPU profile when it is signalled.
	servers  []int32
	profiled bool
	// redis is nil if there is none.
	redis *redis
	// finish ends the run. It may add figures of its own.
	finish func(into *figures) error
}

// load is how a scenario calls its target.
type load struct {
	population
	// callers each send their next request as soon as the last is answered, unless perSecond is set.
	// Then they take requests as those arrive, and the wait for a free caller counts as latency.
	callers, perSecond int
	// batch is the number of decisions in a request.
	batch int
}

// caller is the record of one goroutine.
type caller struct {
	tally
	latencies []time.Duration
}

// drive puts load on a target, calls mark at the start and at the end of the measured part, and
// returns all that the callers were told and the sorted latencies of that part.
func drive(ctx context.Context, t *target, l load, warmUp, length time.Duration, mark func()) (*tally, []time.Duration, error) {
	const warming, measuring, done = 0, 1, 2
	var phase atomic.Int32
	var arrivals chan time.Time
	var pacer sync.WaitGroup
	defer pacer.Wait()
	group, ctx := errgroup.WithContext(ctx)
	if l.perSecond > 0 {
		arrivals = make(chan time.Time, l.perSecond)
		pacer.Go(func() { pace(ctx, l.perSecond, arrivals, func() bool { return phase.Load() == done }) })
	}
	callers := make([]caller, l.callers)
	for i := range callers {
		group.Go(func() error {
			// Each caller has a context of its own, as each request of a real service has.
			ctx, cancel := context.WithCancel(ctx)
			defer cancel()
			me, random, calls := &callers[i], rand.New(rand.NewPCG(1, uint64(i))), make([]call, max(1, l.batch))
			for phase.Load() != done {
				for j := range calls {
					calls[j] = l.randomCall(random)
				}
				start := time.Now()
				if arrivals != nil {
					if start = <-arrivals; start.IsZero() {
						break
					}
				}
				if err := t.decide(ctx, calls, &me.tally); err != nil {
					return err
				}
				if phase.Load() == measuring {
					me.latencies = append(me.latencies, time.Since(start))
				}
			}
			return nil
		})
	}
	for next, pause := range []time.Duration{warmUp, length} {
		sleep(ctx, pause)
		phase.Store(int32(warming + next + 1))
		mark()
	}
	err := group.Wait()
	told, latencies := &tally{}, []time.Duration(nil)
	for i := range callers {
		told.add(&callers[i].tally)
		latencies = append(latencies, callers[i].latencies...)
	}
	slices.Sort(latencies)
	return told, latencies, err
}

func sleep(ctx context.Context, pause time.Duration) {
	select {
	case <-ctx.Done():
	case <-time.After(pause):
	}
}

// pace sends arrivals at an even rate, whether or not earlier ones have been answered.
func pace(ctx context.Context, perSecond int, arrivals chan<- time.Time, stopped func() bool) {
	defer close(arrivals)
	for start, sent := time.Now(), 0; !stopped(); sent++ {
		time.Sleep(time.Until(start.Add(time.Duration(sent) * time.Second / time.Duration(perSecond))))
		select {
		case arrivals <- time.Now():
		case <-ctx.Done():
			return
		}
	}
}
