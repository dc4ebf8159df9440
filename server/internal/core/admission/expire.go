package admission

import (
	"context"
	"errors"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"time"

	"github.com/weir-limits/weir/server/internal/base/fault"
	"github.com/weir-limits/weir/server/internal/base/guard"
	"github.com/weir-limits/weir/server/internal/core/ledger"
	"github.com/weir-limits/weir/server/internal/core/meter"
)

const (
	tidyEvery = 250 * time.Millisecond
	// A workspace is tidied at every tick for busyFor after it was last used, and otherwise at one
	// tick in idleTicks.
	busyFor   = 10 * time.Minute
	idleTicks = 40
	// tidyFor bounds the time that one workspace goes on for in a tick.
	tidyFor = 200 * time.Millisecond
)

// reaping is the reaper's view of one workspace.
type reaping struct {
	lastUsed time.Time
	// phase is its tick among the idleTicks, which spreads the idle workspaces out.
	phase   int
	running atomic.Bool
	streak  guard.Streak
}

// Run puts expired reservations in the ledger, and has the meter drop dead counters, until ctx
// ends. A slot is free from the end of its lease, whether or not this has run. Each workspace is
// tidied on its own, so that one on a frozen shard holds up no other.
func (s *Service) Run(ctx context.Context) {
	var running sync.WaitGroup
	defer running.Wait()
	all, tick := map[string]*reaping{}, 0
	guard.Repeat(ctx, tidyEvery, s.Log, "Cannot look for expired reservations", func(ctx context.Context) error {
		for w := range s.Catalog.Snapshot().Workspaces() {
			ws, r := s.workspace(w.ID), all[w.ID]
			if r == nil {
				r = &reaping{phase: (tick + rand.IntN(min(len(all)+1, idleTicks))) % idleTicks}
				all[w.ID] = r
			}
			if ws.used.Swap(false) {
				r.lastUsed = time.Now()
			}
			if time.Since(r.lastUsed) > busyFor && tick != r.phase || w.Err() != nil || r.running.Swap(true) {
				continue
			}
			running.Go(func() {
				defer r.running.Store(false)
				if err := guard.Catch(func() error { return s.tidy(ctx, ws) }); ctx.Err() == nil {
					r.streak.Note(s.Log, err, "Cannot close expired reservations for now", "workspace", ws.id)
				}
			})
		}
		tick = (tick + 1) % idleTicks
		return nil
	})
}

// tidy goes on past a failure with the work that does not depend on it, and returns the first.
func (s *Service) tidy(ctx context.Context, ws *workspaceState) (failure error) {
	call := func(work func(context.Context) error) error {
		ctx, cancel := context.WithTimeout(ctx, tidyFor+s.MeterTimeout)
		defer cancel()
		err := work(ctx)
		failure = fault.First(failure, err)
		return err
	}
	if call(func(ctx context.Context) error { return s.runOps(ctx, ws, nil) }) != nil {
		return failure
	}
	for start, more := time.Now(), true; more && failure == nil && time.Since(start) < tidyFor; {
		var due []meter.Reservation
		_ = call(func(ctx context.Context) (err error) { due, err = s.Meter.Due(ctx, ws.id); return err })
		_ = call(func(ctx context.Context) (err error) { more, err = s.Meter.Sweep(ctx, ws.id); return err })
		if len(due) > 0 {
			// A workspace with work left stays among the busy ones.
			ws.used.Store(true)
			more, failure = true, fault.First(failure, s.expire(ws, due))
		}
	}
	return fault.First(failure, s.retryBases(ws))
}

// expire closes reservations whose lease has ended. One that the ledger has as settled, because a
// Settle got only that far, is settled in the meter too.
func (s *Service) expire(ws *workspaceState, due []meter.Reservation) error {
	endings, err := s.recordEstimates(ws, due, ledger.Expired)
	s.finish(ws, endings)
	for _, e := range endings {
		err = fault.First(err, e.err)
	}
	return err
}

// recordEstimates puts reservations in the ledger with their estimates. It returns those that it has
// dealt with, and the first failure among the others.
func (s *Service) recordEstimates(ws *workspaceState, held []meter.Reservation, status ledger.Status) (endings []*ending, failure error) {
	now := s.Meter.Now().UnixMilli()
	described, entries := make([]*ending, 0, len(held)), make([]*ledger.Entry, 0, len(held))
	for i := range held {
		e := &ending{reaped: true}
		err := guard.Catch(func() (err error) {
			if e.reservation, err = heldReservation(&held[i]); err != nil {
				return err
			}
			tokens, cost := e.held()
			return s.describe(ws, e, ledger.Outcome{Status: status, Ended: held[i].Expires, Tokens: tokens, Cost: cost}, now)
		})
		switch {
		case err == nil:
			described, entries = append(described, e), append(entries, &e.entry)
		case fault.Is(err, fault.NotFound):
			// One whose key the database does not know, after a restore, can only be forgotten.
			endings = append(endings, e)
		case guard.IsBug(err) || errors.Is(err, errNewerReservation):
			failure = fault.First(failure, err)
		default:
			return endings, err
		}
	}
	failure = fault.First(failure, s.Ledger.RecordEstimates(entries))
	for _, e := range described {
		if e.entry.Err == nil {
			endings = append(endings, e)
		}
	}
	return endings, failure
}
