package memory

import (
	"github.com/weir-limits/weir/server/internal/core/meter"
	"github.com/weir-limits/weir/server/internal/core/meter/state"
)

// Replay is the meter of one workspace for a replay of its past. It has one caller, who sets its clock, keeps
// the open reservations, and settles each of them once. Its results have no rooms and no notes of watches.
type Replay struct{ w workspace }

// NewReplay returns a meter whose epoch begins at a time.
func NewReplay(now int64) *Replay {
	r := &Replay{}
	r.w.Family, r.w.Terse, r.w.RoughSettles = r.w.family, true, true
	r.SetTime(now)
	r.w.Reset()
	return r
}

// SetTime moves the clock forward.
func (r *Replay) SetTime(now int64) { r.w.Instant = max(r.w.Instant, meter.Instant(now*1000)) }

// Admit does that verb. If settled is set, a Settle of the same amounts follows at once. That is quicker
// than two steps, and is only for scopes without slots.
func (r *Replay) Admit(op *meter.Op, settled bool) {
	op.Result = meter.Result{Time: r.w.Instant}
	records := r.w.load(op)
	if !r.w.Admit(op, records, nil) || !settled {
		return
	}
	for s, scope := range op.Scopes {
		for c := range scope.Counters {
			if counter := &scope.Counters[c]; counter.Kind == meter.Period {
				records[s].Close(counter, op.Amounts[counter.Measures[0]], r.w.Now())
			}
		}
	}
}

// Settle does that verb, on the scopes that admitted the request.
func (r *Replay) Settle(op *meter.Op) {
	records := r.w.load(op)
	r.w.Settle(op, records, state.Hold{Open: true})
	for s, scope := range op.Scopes {
		if scope.HasSlots() {
			records[s].Slots--
		}
	}
}

// Rebuild does Checkpoint and SetBase.
func (r *Replay) Rebuild(op *meter.Op) { r.w.apply(op, true) }

// fewRecords take too little memory to be worth dropping, since most would soon be made again.
const fewRecords = 20_000

// Sweep drops expired records, unless there are few records, and returns how many are left.
func (r *Replay) Sweep() int {
	for len(r.w.records.items) > fewRecords && r.w.records.sweep(r.w.Now()) {
	}
	return len(r.w.records.items)
}
