package state

import (
	"slices"

	"github.com/weir-limits/weir/server/internal/core/meter"
)

// Hold is what a Settle needs to know of its reservation.
type Hold struct {
	// Open says that it is open under the operation's nonce, and Shared that a retry has been given it.
	Open, Shared bool
	// SettledLate says that a late Settle of it has been applied.
	SettledLate bool
	// Growth is that of the open reservation, and Expired the growth that its expiry has charged.
	Growth  meter.Growth
	Expired meter.Amounts
	// Expires is the end of the open reservation's lease.
	Expires int64
}

// Settle corrects an operation's records, and reports whether the caller must close the reservation.
// The outcome is Done if it has corrected them. Slots are the caller's to free.
func (w *Workspace) Settle(op *meter.Op, records []*Record, hold Hold) (closes bool) {
	if op.Version < w.LeastVersion {
		op.Outcome = meter.OldVersion
		return false
	}
	w.open(op.Scopes, records)
	// The reservation stays open until every base that holds it has been summed again. So if its caller
	// gives up, the end of its lease finishes the work.
	op.Outcome = w.needBases(op, records, func(p *Period, counter *meter.Counter) bool {
		return w.counts(p, counter, op.At) && op.At < p.Checkpoint && op.Summed < p.Checkpoint
	})
	if op.Outcome != 0 {
		return false
	}
	closes = hold.Open && (!hold.Shared || op.Flags&meter.Unshared == 0)
	if op.Outcome = meter.Absent; closes || op.Flags&meter.Late != 0 && !hold.SettledLate && (op.SettledAt == 0 || op.SettledAt >= w.Epoch) {
		if op.Outcome, op.Expires = meter.Done, hold.Expires; len(hold.Growth) > 0 || hold.Expired != (meter.Amounts{}) {
			op.Grown = new(hold.Growth.Sum().Plus(hold.Expired))
		}
		for s := range op.Scopes {
			w.correct(op, s, records[s], closes)
		}
		for _, change := range hold.Changes(op) {
			w.change(op, records, change)
		}
		for s := 0; s < len(op.Scopes) && !w.Terse; s++ {
			w.watch(op, s, records[s])
		}
	}
	return closes
}

// counts reports whether a period is in use, and is the one that a request belongs to.
func (w *Workspace) counts(p *Period, counter *meter.Counter, admitted meter.Instant) bool {
	return admitted.Millis() >= counter.Start && w.Now() < counter.End && w.follows(p, counter)
}

// charges reports whether the meter counts what was taken at an instant, where a period's base does not.
func (w *Workspace) charges(p *Period, counter *meter.Counter, taken meter.Instant) bool {
	return taken >= p.Checkpoint && w.counts(p, counter, taken)
}

// correction splits the difference between what was reserved and what was used, for a counter's lanes.
func correction(counter *meter.Counter, op *meter.Op) (reserved, refund, excess [2]int64) {
	reserved = lanes(counter, &op.Amounts)
	for lane, actual := range lanes(counter, &op.Actual) {
		refund[lane], excess[lane] = max(0, reserved[lane]-actual), max(0, actual-reserved[lane])
	}
	return reserved, refund, excess
}

func (w *Workspace) correct(op *meter.Op, s int, r *Record, closes bool) {
	shape, now := op.Scopes[s].Shape, w.Now()
	for c := range shape.Counters {
		counter := &shape.Counters[c]
		switch reserved, refund, excess := correction(counter, op); counter.Kind {
		case meter.Window:
			if !slices.Contains(op.Unrefunded, meter.Place{Scope: s, Counter: c}) {
				r.refund(counter, refund, reserved, op.At.Millis(), now)
			}
			w.chargeExcess(r, counter, excess)
		case meter.Period:
			if !closes {
				reserved[0] = 0
			}
			if p := r.period(counter, now); w.charges(p, counter, op.At) {
				p.charge(excess[0]-refund[0], -reserved[0])
			}
		}
	}
}

// chargeExcess adds to a window what a request used beyond its reservation.
func (w *Workspace) chargeExcess(r *Record, counter *meter.Counter, excess [2]int64) {
	now := w.Now()
	if !w.RoughSettles {
		r.charge(counter, excess, now)
		return
	}
	window := r.window(counter)
	last := window.Last
	r.charge(counter, excess, now)
	if SliceOf(last, counter.Span) == SliceOf(now, counter.Span) {
		window.Last = last
	}
}

// watch notes the limits that a Settle has left at their watch. What is only reserved of a Period is left
// out, since it may be a fitted cap.
func (w *Workspace) watch(op *meter.Op, s int, r *Record) {
	shape, now := op.Scopes[s].Shape, w.Now()
	for c := range shape.Counters {
		counter := &shape.Counters[c]
		if counter.Kind == meter.Slots || counter.Kind == meter.Period && !w.counts(r.period(counter, now), counter, op.At) {
			continue
		}
		for l := range counter.Limits {
			if limit := &counter.Limits[l]; limit.Watch > 0 && r.applies(shape, limit, now) {
				_, used := r.read(counter, limit, now)
				if used -= r.held(counter, now); used >= limit.Watch {
					op.Notes = append(op.Notes, meter.Note{Kind: meter.Watched, Place: meter.Place{Scope: s, Counter: c, Limit: l}, Value: used})
				}
			}
		}
	}
}
