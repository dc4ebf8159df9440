package state

import (
	"slices"

	"github.com/weir-limits/weir/server/internal/core/meter"
)

// Change is what a reservation's growth does to its periods, as of an instant.
type Change struct {
	At         meter.Instant
	Used, Open meter.Amounts
}

// Grow does the verb Grow. held is the operation's reservation, or nil. When the outcome is Done, op.Held
// is the reservation as the caller must now store it.
func (w *Workspace) Grow(op *meter.Op, records []*Record, held *meter.Reservation) (change Change) {
	now := w.Now()
	switch op.Outcome = w.refusal(op, records); {
	case op.Outcome != 0:
	case held == nil || held.Expires <= now:
		op.Outcome = meter.Absent
	case held.Growth.Sum() != op.Amounts:
		op.Outcome, op.Held = meter.Repeated, new(*held)
	}
	if op.Outcome != 0 {
		return change
	}
	rise, last := op.Actual.Minus(op.Amounts), len(held.Growth)-1
	// One step serves for as long as every period counts it.
	joins := last >= 0
	op.Outcome = meter.Done
	eachPeriod(op, records, now, func(place meter.Place, counter *meter.Counter, p *Period) {
		joins = joins && w.charges(p, counter, held.Growth[last].At)
		for place.Limit = range counter.Limits {
			if limit, need := &counter.Limits[place.Limit], rise[counter.Measures[0]]; !limit.Soft && need > 0 && p.Used+need > limit.Capacity {
				block(op, records, place, counter.End-now, need, w.holds(p, counter, append(meter.Growth{{At: held.At, Amounts: op.Admitted}}, held.Growth...)))
			}
		}
	})
	if op.Outcome == meter.Denied {
		readPeriods(op, records, now)
		return change
	}
	op.Held = new(*held)
	if op.Held.Growth = slices.Clone(held.Growth); !joins {
		op.Held.Growth, last = append(op.Held.Growth, meter.Step{At: w.Instant}), last+1
	}
	step := &op.Held.Growth[last]
	step.Amounts, change = step.Amounts.Plus(rise), Change{At: step.At, Used: rise, Open: rise}
	w.change(op, records, change)
	return change
}

// holds is how much of a period's Open some steps have taken.
func (w *Workspace) holds(p *Period, counter *meter.Counter, steps meter.Growth) (sum int64) {
	for _, step := range steps {
		if w.charges(p, counter, step.At) {
			sum += step.Amounts[counter.Measures[0]]
		}
	}
	return sum
}

// Changes lists what a Settle does about growth. Each step is given back where it was taken. An
// expiry charges their sum to the periods of the admission, and a late Settle takes that back.
func (h *Hold) Changes(op *meter.Op) (changes []Change) {
	var none meter.Amounts
	if !h.Open && h.Expired != none {
		return []Change{{At: op.At, Used: none.Minus(h.Expired)}}
	}
	if op.Flags&meter.Expired != 0 && len(h.Growth) > 0 {
		changes = append(changes, Change{At: op.At, Used: h.Growth.Sum()})
	}
	for _, step := range h.Growth {
		back := none.Minus(step.Amounts)
		changes = append(changes, Change{At: step.At, Used: back, Open: back})
	}
	return changes
}

func (w *Workspace) change(op *meter.Op, records []*Record, change Change) {
	eachPeriod(op, records, w.Now(), func(_ meter.Place, counter *meter.Counter, p *Period) {
		if measure := counter.Measures[0]; w.charges(p, counter, change.At) {
			p.charge(change.Used[measure], change.Open[measure])
		}
	})
}
