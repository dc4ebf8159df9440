package state

import "github.com/weir-limits/weir/server/internal/core/meter"

// probe is a limit's usage, its room, the time until it is empty, and the wait for an amount.
type probe struct {
	used, room, reset, wait int64
}

// probe looks at one limit, as if it had some size. Even an amount of zero needs some room.
func (r *Record) probe(counter *meter.Counter, limit *meter.Limit, size meter.Size, amount, now int64) (p probe) {
	need := max(amount, 1)
	switch {
	case counter.Kind == meter.Slots:
		if p = (probe{used: r.Slots, room: size.Capacity - r.Slots}); need > p.room {
			p.wait = meter.SlotWait
		}
	case counter.Kind == meter.Period:
		used := r.period(counter, now).Used
		if p = (probe{used: used, room: size.Capacity - used, reset: counter.End - now}); need > p.room {
			p.wait = p.reset
		}
		if counter.End == meter.Forever {
			p.reset = 0
		}
	case limit.Algorithm == meter.Sliding:
		w := r.window(counter)
		if p = (probe{used: w.Total[limit.Lane], room: size.Capacity - w.Total[limit.Lane]}); p.used > 0 {
			p.reset = w.Last + counter.Span - now
		}
		if need > p.room {
			p.wait = w.wait(limit.Lane, need-p.room, counter.Span, now)
		}
	default:
		p = r.probeGauge(counter, limit, size, min(need, size.Capacity), now)
	}
	if p.room = max(0, p.room); need > size.Capacity {
		p.wait = meter.Never
	}
	return p
}

// read looks at a limit as it stands, an active burst included.
func (r *Record) read(counter *meter.Counter, limit *meter.Limit, now int64) (room meter.Room, used int64) {
	size := r.sizeOf(limit, now)
	p := r.probe(counter, limit, size, 0, now)
	return meter.Room{Capacity: size.Capacity, Remaining: p.room, Reset: p.reset}, p.used
}

// held is what open reservations hold of a Period, and 0 for any other counter.
func (r *Record) held(counter *meter.Counter, now int64) int64 {
	if counter.Kind != meter.Period {
		return 0
	}
	return r.period(counter, now).Open
}

// applies reports whether a limit's gate, if it has one, is open.
func (r *Record) applies(shape *meter.Shape, limit *meter.Limit, now int64) bool {
	return limit.Gate == nil || r.period(&shape.Counters[limit.Gate.Counter], now).Used >= limit.Gate.Level
}

func longer(wait, than int64) bool {
	return than != meter.Never && (wait == meter.Never || wait > than)
}

// judge returns the wait for an amount under a limit and its burst, and whether a burst must begin
// for that wait to be zero.
func (r *Record) judge(counter *meter.Counter, limit *meter.Limit, amount, now int64) (wait int64, bursts bool) {
	wait = r.probe(counter, limit, limit.Size, amount, now).wait
	if wait == 0 || limit.Burst == nil {
		return wait, false
	}
	burstWait := r.probe(counter, limit, limit.Burst.Size, amount, now).wait
	if burstWait == meter.Never {
		return wait, false
	}
	b, _ := r.burst(limit.Burst.Label, now)
	if now+burstWait < b.Ends {
		return burstWait, false
	}
	if burstWait = max(burstWait, b.next(limit.Burst)-now); longer(wait, burstWait) {
		return burstWait, burstWait == 0
	}
	return max(wait, b.Ends-now), false
}

// Read does the verb Read. records has the record of each of the operation's scopes.
func (w *Workspace) Read(op *meter.Op, records []*Record) meter.Outcome {
	if refusal := w.refusal(op, records); refusal != 0 {
		return refusal
	}
	now := w.Now()
	for s, scope := range op.Scopes {
		for c := range scope.Counters {
			r, counter := records[s], &scope.Counters[c]
			for l := range counter.Limits {
				if limit := &counter.Limits[l]; r.applies(scope.Shape, limit, now) {
					reading := meter.Reading{Place: meter.Place{Scope: s, Counter: c, Limit: l}}
					reading.Room, reading.Used = r.read(counter, limit, now)
					if reading.Touched = true; counter.Kind == meter.Period {
						p := r.period(counter, now)
						reading.Touched, reading.Open = p.Touched || p.Version > 0, p.Open
					}
					op.Readings = append(op.Readings, reading)
				}
			}
		}
	}
	return meter.Done
}
