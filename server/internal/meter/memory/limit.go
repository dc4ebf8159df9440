package memory

import (
	"slices"

	"github.com/weir-limits/weir/server/internal/meter"
)

// probe is a limit's usage, its room, the time until it is empty, and the wait for an amount.
type probe struct {
	used, room, reset, wait int64
}

// load finds the windows of an operation once, for all of its steps.
func (s *space) load(op *meter.Op) {
	clear(s.scratch)
	s.scratch = s.scratch[:0]
	for _, counter := range op.Counters {
		var w *window
		if counter.Kind == meter.Window {
			w = s.window(counter)
		}
		s.scratch = append(s.scratch, w)
	}
}

// probe looks at one limit of the counter at c. Even an amount of zero needs some room.
func (s *space) probe(op *meter.Op, c int, limit *meter.Limit, size meter.Size, amount int64) (p probe) {
	counter, need := op.Counters[c], max(amount, 1)
	switch counter.Kind {
	case meter.Window:
		p = s.scratch[c].probe(s.now, limit, size, min(need, size.Capacity))
	case meter.Period:
		p.used, _ = s.periodUsage(counter)
		p.room, p.reset = size.Capacity-p.used, counter.End-s.now
		if need > p.room {
			p.wait = p.reset
		}
	case meter.Slots:
		p = s.probeSlots(counter.Name, size.Capacity)
	}
	p.room = max(0, p.room)
	if need > size.Capacity {
		p.wait = meter.Never
	}
	return p
}

// state looks at a limit as it stands, an active burst included.
func (s *space) state(op *meter.Op, c int, limit *meter.Limit) (room meter.Room, used int64) {
	size := s.sizeOf(limit)
	p := s.probe(op, c, limit, size, 0)
	return meter.Room{Capacity: size.Capacity, Remaining: p.room, Reset: p.reset}, p.used
}

func (s *space) applies(op *meter.Op, limit *meter.Limit) bool {
	if limit.Gate == nil {
		return true
	}
	c := slices.IndexFunc(op.Counters, func(c meter.Counter) bool { return c.Name == limit.Gate.Counter })
	used, _ := s.periodUsage(op.Counters[c])
	return used >= limit.Gate.Level
}

type burst struct {
	expiry
	ends, dayEnd, begun int64
}

// burst returns the state of a burst, with begun counting today's alone.
func (s *space) burst(name string) burst {
	found, ok := s.bursts.get(name, s.now)
	if !ok {
		return burst{}
	}
	b := *found
	if b.dayEnd <= s.now {
		b.begun = 0
	}
	return b
}

func (s *space) sizeOf(limit *meter.Limit) meter.Size {
	if limit.Burst != nil && s.burst(limit.Burst.Name).ends > s.now {
		return limit.Burst.Size
	}
	return limit.Size
}

func (s *space) beginBurst(b *meter.Burst) int64 {
	ends := s.now + b.Duration
	s.bursts.put(b.Name, &burst{expiry(max(b.DayEnd, ends+b.Cooldown)), ends, b.DayEnd, s.burst(b.Name).begun + 1})
	return ends
}

func longer(wait, than int64) bool {
	return than != meter.Never && (wait == meter.Never || wait > than)
}

// judge returns the wait for an amount under a limit and its burst, and whether a burst must begin
// for that wait to be zero.
func (s *space) judge(op *meter.Op, c int, limit *meter.Limit, amount int64) (wait int64, bursts bool) {
	wait = s.probe(op, c, limit, limit.Size, amount).wait
	if wait == 0 || limit.Burst == nil {
		return wait, false
	}
	burstWait := s.probe(op, c, limit, limit.Burst.Size, amount).wait
	if burstWait == meter.Never {
		return wait, false
	}
	state := s.burst(limit.Burst.Name)
	if s.now+burstWait < state.ends {
		return burstWait, false
	}
	var next int64
	if state.ends > 0 {
		next = state.ends + limit.Burst.Cooldown
	}
	if state.begun >= limit.Burst.PerDay {
		next = max(next, limit.Burst.DayEnd)
	}
	if burstWait = max(burstWait, next-s.now); longer(wait, burstWait) {
		return burstWait, burstWait == 0
	}
	return max(wait, state.ends-s.now), false
}

// addWatched notes the limits of a counter that have reached their watch.
func (s *space) addWatched(op *meter.Op, c int) {
	for l := range op.Counters[c].Limits {
		if limit := &op.Counters[c].Limits[l]; limit.Watch > 0 && s.applies(op, limit) {
			if _, used := s.state(op, c, limit); used >= limit.Watch {
				op.Notes = append(op.Notes, meter.Note{Kind: meter.Watched, Place: meter.Place{Counter: c, Limit: l}, Value: used})
			}
		}
	}
}

// refusal says why an operation's counters cannot be used as they are, or is zero.
func (s *space) refusal(op *meter.Op) meter.Outcome {
	if op.Version < s.fence {
		return meter.OldVersion
	}
	if s.now < op.From || s.now >= op.Until {
		return meter.WrongTime
	}
	for c, counter := range op.Counters {
		if counter.Kind != meter.Period {
			continue
		}
		if f := s.familyOf(counter.Shape); f == nil || !f.ready {
			op.Blocker.Counter = c
			return meter.Unbuilt
		}
	}
	return 0
}

func (s *space) read(op *meter.Op) meter.Outcome {
	if refusal := s.refusal(op); refusal != 0 {
		return refusal
	}
	s.load(op)
	for c, counter := range op.Counters {
		for l := range counter.Limits {
			if !s.applies(op, &counter.Limits[l]) {
				continue
			}
			reading := meter.Reading{Place: meter.Place{Counter: c, Limit: l}, Touched: true}
			reading.Room, reading.Used = s.state(op, c, &counter.Limits[l])
			if counter.Kind == meter.Period {
				_, reading.Touched = s.periodUsage(counter)
			}
			op.Readings = append(op.Readings, reading)
		}
	}
	return meter.Done
}
