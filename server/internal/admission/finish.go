package admission

import (
	"context"

	"github.com/weir-limits/weir/server/internal/ledger"
	"github.com/weir-limits/weir/server/internal/meter"
)

// finish makes the meter agree with what the ledger holds of each ending.
func (s *Service) finish(sp *space, endings []*ending) {
	for round := 0; len(endings) > 0; round++ {
		now, ops := s.Meter.Now().UnixMilli(), make([]*meter.Op, len(endings))
		for i, e := range endings {
			e.prepare(now)
			ops[i] = &e.op
		}
		err := errUnsettled
		if round < maxRounds {
			err = sp.do(ops...)
		}
		var stale []*ending
		rebases := map[string]error{}
		for _, e := range endings {
			if e.err = err; err == nil && e.op.Outcome == meter.OldVersion {
				stale = append(stale, e)
			} else if err == nil && len(e.op.Notes) > 0 {
				s.alertOn(sp, e.route, e.subjects, &e.op)
				e.err = s.rebase(sp, e, rebases)
			}
			if e.degraded && (e.err != nil || e.op.Outcome == meter.Absent && e.entry.Written) {
				sp.missed(e)
			}
		}
		endings = s.reroute(sp, stale, now)
	}
}

// missed has the quotas rebuilt if they lack a request that was admitted during an outage.
func (sp *space) missed(e *ending) {
	rebased, periods := 0, 0
	for _, note := range e.op.Notes {
		if note.Kind == meter.Predates {
			rebased++
		}
	}
	for _, counter := range e.op.Counters {
		if counter.Kind == meter.Period {
			periods++
		}
	}
	if rebased < periods || e.err != nil {
		sp.unmetered.Add(1)
	}
}

func (e *ending) prepare(now int64) {
	if e.entry.Status != ledger.Settled {
		e.op = e.reservation.op(meter.Forget)
		return
	}
	e.op = e.reservation.op(meter.Settle)
	e.op.Version, e.op.Amounts, e.op.Actual = e.route.version, e.reserved(), amountsOf(e.entry.Tokens, e.entry.Cost)
	if e.entry.Late && now-e.entry.Ended < ledger.LateSettle.Milliseconds() {
		e.op.Flags = meter.Late
	}
	// A period that began after the admission is not the request's, and the one that was has ended.
	e.op.Counters = e.route.BindSince(e.counterRoom[:0], e.subjects, e.at.Millis())
}

// reroute catches up with the configuration, and returns the endings that can be tried again.
func (s *Service) reroute(sp *space, stale []*ending, now int64) (again []*ending) {
	if len(stale) == 0 {
		return nil
	}
	err := s.catchUp(sp, stale[0].op.Version)
	w := s.Catalog.Snapshot().Workspace(sp.id)
	for _, e := range stale {
		if e.err = err; err == nil {
			e.route = sp.route(w, w.AnyKey(e.key), e.model, e.user, e.subjects.EndUser, now)
			again = append(again, e)
		}
	}
	return again
}

// rebase sums again the counters whose cut came after an ending's admission. done remembers those
// that have been summed since the ledger was written.
func (s *Service) rebase(sp *space, e *ending, done map[string]error) error {
	for _, note := range e.op.Notes {
		if note.Kind != meter.Predates {
			continue
		}
		bound := e.op.Counters[note.Counter]
		err, known := done[bound.Name]
		if !known {
			counter := e.route.CounterOf(bound)
			ctx, cancel := context.WithTimeout(context.Background(), rebuildWait)
			err = s.setBases(ctx, sp, counter, e.subjects.Of(counter), meter.Instant(note.Value))
			cancel()
			done[bound.Name] = err
		}
		if err != nil {
			return err
		}
	}
	return nil
}
