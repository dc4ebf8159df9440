package redis

import (
	"context"

	"github.com/weir-limits/weir/server/internal/core/meter"
	"github.com/weir-limits/weir/server/internal/core/meter/state"
)

// Adopt starts a workspace afresh with the open reservations of another meter. Periods are then rebuilt
// from the ledger. Nothing else may use the workspace meanwhile, and after an error it can be repeated.
func (m *Meter) Adopt(ctx context.Context, id string, carried []meter.Carried) error {
	w := m.workspace(id)
	// Redis may have the counters of a trial with an earlier copy.
	if err := w.client.Do(ctx, w.client.B().Del().Key(w.stateKey).Build()).Error(); err != nil || len(carried) == 0 {
		return err
	}
	// The epoch must come after every admission and step, so that the rebuilds count them.
	slots := map[string]int64{}
	for _, c := range carried {
		m.NotBefore(c.At)
		for _, step := range c.Growth {
			m.NotBefore(step.At)
		}
		for _, scope := range c.Slots {
			slots[scope]++
		}
	}
	if err := w.start(ctx); err != nil {
		return err
	}
	into := &importer{workspace: w}
	// If Redis loses the workspace halfway, a call must fail, or slots would be counted that nothing holds.
	flush := func(fields int) error {
		into.begin().ifStarted = true
		return into.flush(ctx, fields)
	}
	for _, c := range carried {
		into.putReservation(&open{Reservation: c.Reservation, slots: c.Slots})
		if err := flush(importPage); err != nil {
			return err
		}
	}
	for scope, count := range slots {
		into.putRecord(scope, &state.Record{Slots: count})
		if err := flush(importPage); err != nil {
			return err
		}
	}
	return flush(-1)
}
