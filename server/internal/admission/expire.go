package admission

import (
	"context"
	"time"

	"github.com/weir-limits/weir/server/internal/fault"
	"github.com/weir-limits/weir/server/internal/ledger"
	"github.com/weir-limits/weir/server/internal/meter"
)

const (
	tidyEvery = 250 * time.Millisecond
	// A workspace is tidied at every tick for busyFor after it was last used, and otherwise at one
	// tick in idleTicks.
	busyFor   = 10 * time.Minute
	idleTicks = 40
	// tidyFor bounds the time that one workspace gets in a tick.
	tidyFor = 200 * time.Millisecond
)

// Run puts expired reservations in the ledger, and has the meter drop dead counters, until ctx
// ends. A slot is free from the end of its lease, whether or not this has run.
func (s *Service) Run(ctx context.Context) {
	ticker := time.NewTicker(tidyEvery)
	defer ticker.Stop()
	lastUsed, failing := map[string]time.Time{}, false
	for tick := 0; ; tick++ {
		select {
		case <-ctx.Done():
			return
		case <-ticker.C:
		}
		for w := range s.Catalog.Snapshot().Workspaces() {
			sp := s.space(w.ID)
			if sp.used.Swap(false) {
				lastUsed[w.ID] = time.Now()
			}
			if time.Since(lastUsed[w.ID]) > busyFor && tick%idleTicks != 0 {
				continue
			}
			err := s.tidy(ctx, sp)
			if err != nil && !failing && ctx.Err() == nil {
				s.Log.Warn("Cannot close expired reservations for now", "workspace", w.ID, "error", err)
			}
			failing = err != nil
		}
	}
}

func (s *Service) tidy(ctx context.Context, sp *space) error {
	ctx, cancel := context.WithTimeout(ctx, tidyFor+s.MeterTimeout)
	defer cancel()
	if sp.unmetered.Load() > sp.repaired.Load() {
		if err := s.runOps(ctx, sp, nil); err != nil {
			return err
		}
	}
	for start, more := time.Now(), true; more && time.Since(start) < tidyFor; {
		var err error
		if more, err = s.Meter.Sweep(ctx, sp.id); err != nil {
			return err
		}
		due, err := s.Meter.Due(ctx, sp.id)
		if err == nil && len(due) > 0 {
			more, err = true, s.expire(sp, due)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// expire closes reservations whose lease has ended. One that the ledger has as settled, because a
// Settle got only that far, is settled in the meter too.
func (s *Service) expire(sp *space, due []meter.Reservation) error {
	endings, err := s.recordEstimates(sp, due, ledger.Expired)
	if err != nil {
		return err
	}
	s.finish(sp, endings)
	for _, e := range endings {
		err = fault.First(err, e.err)
	}
	return err
}

// recordEstimates puts reservations in the ledger as they were admitted.
func (s *Service) recordEstimates(sp *space, held []meter.Reservation, status ledger.Status) ([]*ending, error) {
	now := s.Meter.Now().UnixMilli()
	endings, entries := make([]*ending, 0, len(held)), make([]*ledger.Entry, 0, len(held))
	for i := range held {
		e := &ending{reservation: heldReservation(&held[i])}
		outcome := ledger.Outcome{Status: status, Ended: held[i].Expires, Tokens: e.estimate(), Cost: e.price.Cost(e.estimate())}
		switch err := s.describe(sp, e, outcome, now); {
		case err == nil:
			entries = append(entries, &e.entry)
		case !fault.Is(err, fault.NotFound):
			return nil, err
		}
		// One whose key the database does not know, after a restore, can only be forgotten.
		endings = append(endings, e)
	}
	return endings, s.Ledger.Record(entries)
}
