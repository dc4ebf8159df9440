package memory

import "github.com/weir-limits/weir/server/internal/meter"

// period is the sum of live, which the meter has counted since its family's cut, and base, which
// the caller has summed from before it.
type period struct {
	expiry
	cut                 meter.Instant
	live, base, version int64
}

type family struct {
	expiry
	cut      meter.Instant
	revision int64
	ready    bool
}

// wholeFamily stands for every family that has been counted from its first request.
var wholeFamily = &family{ready: true}

// familyOf returns nil if the family needs a new cut.
func (s *space) familyOf(shape *meter.Shape) *family {
	if shape.Revision == 0 && s.epoch.Millis() < shape.Since {
		return wholeFamily
	}
	if f, ok := s.families.get(shape.Family, s.now); ok && f.cut >= s.epoch && f.revision >= shape.Revision {
		return f
	}
	return nil
}

func (s *space) periodUsage(counter meter.Counter) (used int64, touched bool) {
	p, ok := s.periods.get(counter.Name, s.now)
	if f := s.familyOf(counter.Shape); !ok || f == nil || p.cut != f.cut {
		return 0, false
	}
	return min(meter.MaxAmount, p.live+p.base), true
}

// editPeriod returns a counter for writing, emptied if it belongs to an earlier cut.
func (s *space) editPeriod(counter meter.Counter) *period {
	cut := s.familyOf(counter.Shape).cut
	p, ok := s.periods.get(counter.Name, s.now)
	if !ok || p.cut != cut {
		p = &period{expiry: expiry(counter.End), cut: cut}
		s.periods.put(counter.Name, p)
	}
	return p
}

func (s *space) chargePeriod(counter meter.Counter, amount int64) {
	p := s.editPeriod(counter)
	p.live = max(0, min(meter.MaxAmount, p.live+amount))
}

func (s *space) cut(op *meter.Op) meter.Outcome {
	shape := op.Counters[0].Shape
	f := s.familyOf(shape)
	if f == nil {
		f = &family{expiry: expiry(shape.End), cut: s.cutNow(), revision: shape.Revision}
		s.families.put(shape.Family, f)
		s.fence = max(s.fence, shape.Revision)
	}
	op.Time, op.Epoch = f.cut, s.epoch
	return meter.Done
}

func (s *space) setBase(op *meter.Op) meter.Outcome {
	if f := s.familyOf(op.Counters[0].Shape); f == nil || f.cut != op.At {
		return meter.Absent
	}
	if p := s.editPeriod(op.Counters[0]); op.BaseVersion > p.version {
		p.base, p.version = op.Base, op.BaseVersion
	}
	return meter.Done
}

func (s *space) ready(op *meter.Op) meter.Outcome {
	f := s.familyOf(op.Counters[0].Shape)
	if f == nil || f.cut != op.At {
		return meter.Absent
	}
	if !f.ready {
		f.ready = true
	}
	return meter.Done
}
