package memory

import "github.com/weir-limits/weir/server/internal/meter"

func (s *space) settle(op *meter.Op) meter.Outcome {
	if op.Version < s.fence {
		return meter.OldVersion
	}
	applying := op.Flags&meter.Late != 0 && s.firstLateSettle(op)
	if held := s.find(op); held != nil && (!held.shared || op.Flags&meter.Unshared == 0) {
		applying = true
		s.close(held)
	}
	s.load(op)
	for c, counter := range op.Counters {
		reserved, actual := lanes(counter.Shape, &op.Amounts), lanes(counter.Shape, &op.Actual)
		var f *family
		if counter.Kind == meter.Period {
			f = s.familyOf(counter.Shape)
		}
		switch {
		case f != nil && op.At < f.cut:
			op.Notes = append(op.Notes, meter.Note{Kind: meter.Predates, Place: meter.Place{Counter: c}, Value: int64(f.cut)})
			continue
		case applying && f != nil:
			s.chargePeriod(counter, actual[0]-reserved[0])
		case applying && counter.Kind == meter.Window:
			s.settleWindow(counter, s.scratch[c], op.At.Millis(), reserved, actual)
		default:
			continue
		}
		s.addWatched(op, c)
		if actual[0] < reserved[0] || actual[1] < reserved[1] {
			s.announce(counter.Name)
		}
	}
	if applying {
		return meter.Done
	}
	return meter.Absent
}

// firstLateSettle reports whether a forgotten reservation is being settled for the first time.
func (s *space) firstLateSettle(op *meter.Op) bool {
	name := string(op.ID[:]) + string(op.Nonce[:])
	_, seen := s.late.get(name, s.now)
	if !seen {
		s.late.put(name, expiry(s.now+meter.LateMemory))
	}
	return !seen
}

func (s *space) settleWindow(counter meter.Counter, w *window, admitted int64, reserved, actual [2]int64) {
	var refund, excess [2]int64
	for lane := range reserved {
		refund[lane], excess[lane] = max(0, reserved[lane]-actual[lane]), max(0, actual[lane]-reserved[lane])
	}
	gauges := s.advance(w, counter.Shape)
	changed := refund != [2]int64{} && w.refund(s.now, admitted, refund, reserved, gauges)
	if excess != [2]int64{} {
		w.charge(s.now, excess, gauges)
		changed = true
	}
	if changed {
		s.store(counter.Name, w, gauges)
	}
}
