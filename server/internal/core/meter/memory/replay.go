package memory

import "github.com/weir-limits/weir/server/internal/core/meter"

// Use is an Admit followed at once by a Settle of the same amounts, in one step that keeps no reservation.
// It is for replays, and for scopes without slots.
func (m *Meter) Use(id string, op *meter.Op) error {
	return m.with(id, func(w *workspace) {
		op.Result = meter.Result{Time: w.Instant}
		records := w.load(op)
		if !w.Admit(op, records, nil) {
			return
		}
		for s, scope := range op.Scopes {
			for c := range scope.Counters {
				if counter := &scope.Counters[c]; counter.Kind == meter.Period {
					records[s].Close(counter, op.Amounts[counter.Measures[0]], w.Now())
				}
			}
		}
	})
}

// Size is how many records and open reservations a workspace has.
func (m *Meter) Size(id string) (size int) {
	_ = m.with(id, func(w *workspace) { size = len(w.records.items) + len(w.open) })
	return size
}
