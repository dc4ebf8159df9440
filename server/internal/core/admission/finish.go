package admission

import (
	"github.com/weir-limits/weir/server/internal/base/guard"
	"github.com/weir-limits/weir/server/internal/core/ledger"
	"github.com/weir-limits/weir/server/internal/core/meter"
)

// finish makes the meter agree with what the ledger holds of each ending.
func (s *Service) finish(ws *workspaceState, all []*ending) {
	pending := all
	for round := 0; len(pending) > 0; round++ {
		err := errNoProgress
		if round < maxRounds {
			err = s.tellMeter(ws, pending)
		}
		var needs prerequisites
		var again []*ending
		for _, e := range pending {
			switch e.err = err; {
			case err != nil:
			case e.op.Outcome == meter.OldVersion || e.op.Outcome == meter.NeedsBase:
				needs.add(&e.op, e.route.Plan, e.subjects)
				again = append(again, e)
			case e.op.Outcome == meter.Failed:
				e.err = e.op.Err
			case len(e.op.Notes) > 0:
				e.err = guard.Catch(func() error { s.alertOn(ws, e.route, e.subjects, &e.op); return nil })
			}
		}
		s.provide(ws, &needs)
		pending = s.resume(ws, again, &needs)
	}
	s.amend(ws, all)
	// An open reservation brings the reaper back to finish. These have none.
	for _, e := range all {
		if e.err != nil && !e.reaped && (e.degraded || e.entry.Late) {
			ws.unmetered.Add(1)
		}
	}
}

// tellMeter sends each ending's operation.
func (s *Service) tellMeter(ws *workspaceState, endings []*ending) error {
	now, settles := s.Meter.Now().UnixMilli(), make([]*meter.Op, 0, len(endings))
	var forgets, undos []*meter.Op
	for _, e := range endings {
		if e.route == nil {
			e.op = e.reservation.op(meter.Forget)
			forgets = append(forgets, &e.op)
			continue
		}
		e.prepare(now)
		if settles = append(settles, &e.op); e.degraded && e.entry.Status == ledger.Settled {
			// The meter has taken nothing for it, unless only its reply was lost. So that is undone first.
			undo := e.op
			undo.Flags, undo.SettledAt, undo.Actual, e.op.Amounts = 0, 0, meter.Amounts{}, meter.Amounts{}
			undos = append(undos, &undo)
		}
	}
	for _, ops := range [][]*meter.Op{forgets, undos, settles} {
		if err := ws.do(ops...); err != nil {
			return err
		}
	}
	return nil
}

func (e *ending) prepare(now int64) {
	e.op = e.reservation.op(meter.Settle)
	e.op.Version, e.op.Scopes, e.op.Summed = e.version, e.route.Bind(e.scopeRoom[:0], e.subjects), e.summed
	e.op.Amounts, e.op.Actual = e.reserved(), amountsOf(e.entry.Tokens, e.entry.Cost)
	if e.entry.Status != ledger.Settled {
		e.op.Flags, e.op.Actual = meter.Expired, e.op.Amounts
		return
	}
	if e.marked {
		e.op.Unrefunded = e.route.WindowsNotIn(e.windows, e.op.Scopes)
	}
	if (e.entry.Late || e.degraded) && now-e.entry.Ended < ledger.LateSettle.Milliseconds() {
		if e.op.Flags = meter.Late; !e.entry.Written {
			e.op.SettledAt = meter.Instant(e.entry.Ended * 1000)
		}
	}
}

// resume returns the endings that can be tried again, now that what they waited for has been done.
func (s *Service) resume(ws *workspaceState, waiting []*ending, needs *prerequisites) (again []*ending) {
	var stuck []*ending
	for _, e := range waiting {
		if e.err = needs.errorOf(&e.op); e.err == nil && e.op.Outcome == meter.OldVersion {
			e.err = s.findRoute(ws, e, s.Meter.Now().UnixMilli())
		} else if e.err == nil {
			e.summed = e.op.Time
		}
		if e.err == nil {
			again = append(again, e)
		} else {
			stuck = append(stuck, e)
		}
	}
	release(ws, stuck)
	return again
}

// release frees the slots of reservations that cannot be closed for now. They stay open, so that the
// end of their leases finishes the work.
func release(ws *workspaceState, endings []*ending) {
	ops := make([]*meter.Op, len(endings))
	for i, e := range endings {
		ops[i] = new(e.reservation.op(meter.Release))
	}
	_ = ws.do(ops...)
}
