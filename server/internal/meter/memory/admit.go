package memory

import (
	"slices"

	"github.com/weir-limits/weir/server/internal/meter"
)

func (s *space) admit(op *meter.Op) meter.Outcome {
	if refusal := s.refusal(op); refusal != 0 {
		return refusal
	}
	s.load(op)
	outcome := s.check(op)
	taking := outcome == meter.Done && op.Flags&meter.DryRun == 0
	switch outcome {
	case meter.Done:
		op.Expires = s.now + op.Lease
		s.beginBursts(op, taking)
	case meter.Denied:
		op.Notes = nil
		if op.Flags&meter.Waiting != 0 {
			s.announceUntil = s.now + meter.WaitNotice
		}
	}
	if taking {
		s.reserve(op)
		s.charge(op)
	}
	for c := range op.Counters {
		s.addRoom(op, c)
		if taking {
			s.addWatched(op, c)
		}
	}
	return outcome
}

// check decides. It notes the soft limits that are breached and the bursts that would begin.
func (s *space) check(op *meter.Op) meter.Outcome {
	if held, ok := s.open[op.ID]; ok {
		copied := held.Reservation
		op.Held, op.Expires = &copied, held.Expires
		if held.Expires <= s.now {
			return meter.Lapsed
		}
		held.shared = true
		return meter.Repeated
	}
	outcome := meter.Done
	for c, counter := range op.Counters {
		for l := range counter.Limits {
			limit, place := &counter.Limits[l], meter.Place{Counter: c, Limit: l}
			measure := counter.Measures[limit.Lane]
			if measure == meter.Cost && op.Flags&meter.WaiveCost != 0 || !s.applies(op, limit) {
				continue
			}
			switch wait, bursts := s.judge(op, c, limit, op.Amounts[measure]); {
			case bursts:
				op.Notes = append(op.Notes, meter.Note{Kind: meter.BurstBegan, Place: place})
			case wait == 0:
			case limit.Soft:
				_, used := s.state(op, c, limit)
				op.Notes = append(op.Notes, meter.Note{Kind: meter.Breached, Place: place, Value: min(meter.MaxAmount, used+op.Amounts[measure])})
			case outcome == meter.Done || longer(wait, op.Blocker.Wait):
				room, _ := s.state(op, c, limit)
				outcome, op.Blocker = meter.Denied, meter.Blocker{Place: place, Capacity: room.Capacity, Remaining: room.Remaining, Wait: wait}
			}
		}
	}
	return outcome
}

// beginBursts begins each burst that check noted, once, and drops the notes of those that do not
// begin.
func (s *space) beginBursts(op *meter.Op, taking bool) {
	if len(op.Notes) == 0 {
		return
	}
	for i := range op.Notes {
		if note := &op.Notes[i]; note.Kind == meter.BurstBegan && taking {
			if b := op.Counters[note.Counter].Limits[note.Limit].Burst; s.burst(b.Name).ends <= s.now {
				note.Value = s.beginBurst(b)
			}
		}
	}
	op.Notes = slices.DeleteFunc(op.Notes, func(n meter.Note) bool { return n.Kind == meter.BurstBegan && n.Value == 0 })
}

func lanes(shape *meter.Shape, amounts *meter.Amounts) [2]int64 {
	return [2]int64{amounts[shape.Measures[0]], amounts[shape.Measures[1]]}
}

func (s *space) charge(op *meter.Op) {
	for c, counter := range op.Counters {
		amounts := lanes(counter.Shape, &op.Amounts)
		if counter.Kind == meter.Period {
			s.chargePeriod(counter, amounts[0])
		} else if w := s.scratch[c]; w != nil && amounts != [2]int64{} {
			gauges := s.advance(w, counter.Shape)
			w.charge(s.now, amounts, gauges)
			s.store(counter.Name, w, gauges)
		}
	}
}

// addRoom keeps the hard limits on requests and on tokens that have the least room.
func (s *space) addRoom(op *meter.Op, c int) {
	counter := op.Counters[c]
	for l := range counter.Limits {
		limit := &counter.Limits[l]
		measure := counter.Measures[limit.Lane]
		if limit.Soft || measure == meter.Cost || counter.Kind == meter.Slots || !s.applies(op, limit) {
			continue
		}
		least := &op.TokenRoom
		if measure == meter.Requests {
			least = &op.RequestRoom
		}
		if room, _ := s.state(op, c, limit); least.Capacity == 0 || room.Remaining < least.Remaining {
			*least = room
		}
	}
}
