package state

import (
	"slices"

	"github.com/weir-limits/weir/server/internal/core/meter"
)

// Admit decides an operation, charges its records if it takes anything, and reports whether it does.
// held is the open reservation with its ID, if there is one.
func (w *Workspace) Admit(op *meter.Op, records []*Record, held *meter.Reservation) (taken bool) {
	if op.Outcome = w.refusal(op, records); op.Outcome != 0 {
		return false
	}
	now := w.Now()
	switch {
	case held == nil:
		check(op, records, now)
	case held.Expires > now:
		op.Outcome, op.Held, op.Expires = meter.Repeated, new(*held), held.Expires
	default:
		op.Outcome, op.Held, op.Expires = meter.Lapsed, new(*held), held.Expires
	}
	if taken = op.Outcome == meter.Done && op.Flags&meter.DryRun == 0; op.Outcome == meter.Done {
		op.Expires = now + op.Lease
	}
	if len(op.Notes) > 0 {
		beginBursts(op, records, taken, now)
	}
	for s, scope := range op.Scopes {
		if taken {
			records[s].take(scope.Shape, &op.Amounts, now)
		}
		if !w.Terse {
			describe(op, s, records[s], taken, now)
		}
	}
	return taken
}

// check decides. It notes the soft limits that are breached and the bursts that would begin.
func check(op *meter.Op, records []*Record, now int64) {
	op.Outcome = meter.Done
	for s, scope := range op.Scopes {
		for c := range scope.Counters {
			r, counter := records[s], &scope.Counters[c]
			for l := range counter.Limits {
				limit, place := &counter.Limits[l], meter.Place{Scope: s, Counter: c, Limit: l}
				measure := counter.Measures[limit.Lane]
				if measure == meter.Cost && op.Flags&meter.WaiveCost != 0 || !r.applies(scope.Shape, limit, now) {
					continue
				}
				need := op.Amounts[measure]
				if op.Flags&meter.Halves != 0 && measure.RisesWithOutput() {
					need *= 2
				}
				switch wait, bursts := r.judge(counter, limit, need, now); {
				case bursts:
					op.Notes = append(op.Notes, meter.Note{Kind: meter.BurstBegan, Place: place})
				case wait == 0:
				case !limit.Soft:
					block(op, records, place, wait, need, 0)
				case op.Flags&meter.Fitted == 0 || counter.Kind != meter.Period:
					_, used := r.read(counter, limit, now)
					op.Notes = append(op.Notes, meter.Note{Kind: meter.Breached, Place: place, Value: min(meter.MaxAmount, used+op.Amounts[measure])})
				default:
					if p := r.period(counter, now); p.Used-p.Open >= limit.Capacity {
						op.Notes = append(op.Notes, meter.Note{Kind: meter.Breached, Place: place, Value: p.Used - p.Open})
					}
				}
			}
		}
	}
	if op.Outcome == meter.Denied {
		if op.Notes = nil; op.Flags&meter.Fitted != 0 {
			readPeriods(op, records, now)
		}
	}
}

// block denies an operation, and names a full limit unless it has met one with a longer wait. own is what
// the operation's reservation holds of it, which waiting will not free.
func block(op *meter.Op, records []*Record, place meter.Place, wait, need, own int64) {
	r, counter, now := records[place.Scope], &op.Scopes[place.Scope].Counters[place.Counter], op.Time.Millis()
	limit, held := &counter.Limits[place.Limit], false
	// An output cap, and any cost, is likely to be partly refunded.
	if measure := counter.Measures[0]; counter.Kind == meter.Period && (measure == meter.Cost || op.Flags&meter.Fitted != 0 && measure.RisesWithOutput()) {
		p := r.period(counter, now)
		if held = wait != meter.Never && p.Used-p.Open+own+max(1, need) <= limit.Capacity; held {
			wait = min(wait, meter.SlotWait)
		}
	}
	if op.Outcome == meter.Done || longer(wait, op.Blocker.Wait) {
		room, _ := r.read(counter, limit, now)
		op.Outcome, op.Blocker = meter.Denied, meter.Blocker{Place: place, Capacity: room.Capacity, Remaining: room.Remaining, Wait: wait, Held: held}
	}
}

// beginBursts begins each burst that check noted, once, and drops the notes of those that do not
// begin.
func beginBursts(op *meter.Op, records []*Record, taken bool, now int64) {
	for i := range op.Notes {
		if note := &op.Notes[i]; note.Kind == meter.BurstBegan && taken {
			note.Value = records[note.Scope].beginBurst(op.Scopes[note.Scope].Counters[note.Counter].Limits[note.Limit].Burst, now)
		}
	}
	op.Notes = slices.DeleteFunc(op.Notes, func(n meter.Note) bool { return n.Kind == meter.BurstBegan && n.Value == 0 })
}

func (r *Record) take(shape *meter.Shape, amounts *meter.Amounts, now int64) {
	for c := range shape.Counters {
		switch counter := &shape.Counters[c]; counter.Kind {
		case meter.Window:
			r.charge(counter, lanes(counter, amounts), now)
		case meter.Period:
			amount := amounts[counter.Measures[0]]
			r.period(counter, now).charge(amount, amount)
		case meter.Slots:
			r.Slots++
		}
	}
}

// describe keeps the hard limits on requests and on tokens that have the least room, and notes those
// that an admission has left at their watch.
func describe(op *meter.Op, s int, r *Record, taken bool, now int64) {
	shape := op.Scopes[s].Shape
	for c := range shape.Counters {
		counter := &shape.Counters[c]
		for l := range counter.Limits {
			limit := &counter.Limits[l]
			measure := counter.Measures[limit.Lane]
			shown, watched := !limit.Soft && measure != meter.Cost && counter.Kind != meter.Slots, taken && limit.Watch > 0
			if !shown && !watched || !r.applies(shape, limit, now) {
				continue
			}
			room, used := r.read(counter, limit, now)
			if watched && op.Flags&meter.Fitted != 0 {
				used -= r.held(counter, now)
			}
			if watched && used >= limit.Watch {
				op.Notes = append(op.Notes, meter.Note{Kind: meter.Watched, Place: meter.Place{Scope: s, Counter: c, Limit: l}, Value: used})
			}
			least := &op.TokenRoom
			if measure == meter.Requests {
				least = &op.RequestRoom
			}
			if shown && (least.Capacity == 0 || room.Remaining < least.Remaining) {
				*least = room
			}
		}
	}
}
