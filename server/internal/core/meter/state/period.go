package state

import (
	"slices"

	"github.com/weir-limits/weir/server/internal/core/meter"
)

// NoBase is the Version of a period that waits for its base.
const NoBase = -1

// Period is the usage of one of a quota's periods.
type Period struct {
	Label meter.Label
	// Used is Base plus what the meter has counted since the checkpoint.
	Used int64
	// Open is the part of Used that open reservations hold, if they were admitted since the checkpoint.
	Open int64
	// Touched says that the meter has counted a request.
	Touched bool
	// Checkpoint is zero if the period has had none. Revision is the one that it was made for.
	Checkpoint meter.Instant
	Revision   int64
	// Base is the usage from before the checkpoint, and Version that of its sum, or NoBase.
	Base, Version int64
}

func (r *Record) period(counter *meter.Counter, now int64) *Period {
	label := counter.Label()
	for i := range r.Periods {
		if r.Periods[i].Label == label {
			return &r.Periods[i]
		}
	}
	r.Periods = slices.DeleteFunc(r.Periods, func(p Period) bool { return p.Label.Ends() <= now })
	r.Periods = append(r.Periods, Period{Label: label})
	return &r.Periods[len(r.Periods)-1]
}

// follows reports whether the meter has counted every request of a period from its checkpoint on, or
// if it has none, from the first.
func (w *Workspace) follows(p *Period, counter *meter.Counter) bool {
	if p.Checkpoint == 0 {
		return counter.Revision == 0 && w.Epoch.Millis() < counter.Since
	}
	return p.Checkpoint >= w.Epoch && p.Revision >= counter.Revision
}

// inherit gives a period that has no base its family's checkpoint, if there is one. Once the family
// has its base, a member that still has none is known to have had no usage before the checkpoint.
func (w *Workspace) inherit(p *Period, counter *meter.Counter, family string) {
	r := w.Family(family)
	if r == nil {
		return
	}
	for _, head := range r.Periods {
		if head.Label != p.Label || head.Checkpoint == 0 || !w.follows(&head, counter) {
			continue
		}
		if !w.follows(p, counter) {
			*p = Period{Label: p.Label, Checkpoint: head.Checkpoint, Revision: head.Revision, Version: NoBase}
		}
		if p.Checkpoint == head.Checkpoint && head.Version != NoBase {
			p.Version = 0
		}
	}
}

func (p *Period) charge(used, open int64) {
	p.Used, p.Open, p.Touched = max(p.Base, min(meter.MaxAmount, p.Used+used)), max(0, min(meter.MaxAmount, p.Open+open)), true
}

// Close takes an amount that a period has just been charged as used, and no longer open.
func (r *Record) Close(counter *meter.Counter, amount, now int64) {
	r.period(counter, now).charge(0, -amount)
}

func eachPeriod(op *meter.Op, records []*Record, now int64, visit func(meter.Place, *meter.Counter, *Period)) {
	for s, scope := range op.Scopes {
		for c := range scope.Counters {
			if counter := &scope.Counters[c]; counter.Kind == meter.Period {
				visit(meter.Place{Scope: s, Counter: c}, counter, records[s].period(counter, now))
			}
		}
	}
}

// readPeriods gives a denied operation the readings from which its caller can work out what would fit.
func readPeriods(op *meter.Op, records []*Record, now int64) {
	eachPeriod(op, records, now, func(place meter.Place, counter *meter.Counter, p *Period) {
		for place.Limit = range counter.Limits {
			if limit := &counter.Limits[place.Limit]; !limit.Soft {
				room, used := records[place.Scope].read(counter, limit, now)
				op.Readings = append(op.Readings, meter.Reading{Place: place, Room: room, Used: used, Open: p.Open})
			}
		}
	})
}

// Rebuild does Checkpoint and SetBase on the record of an operation's first scope. A Tick must come
// between the last admission and a Checkpoint.
func (w *Workspace) Rebuild(op *meter.Op, r *Record) meter.Outcome {
	w.open(op.Scopes[:1], []*Record{r})
	counter := &op.Scopes[0].Counters[op.Counter]
	p := r.period(counter, w.Now())
	followed := w.follows(p, counter)
	switch {
	case op.Verb == meter.Checkpoint:
		if !followed {
			*p = Period{Label: p.Label, Checkpoint: w.Instant, Revision: counter.Revision, Version: NoBase}
			w.LeastVersion = max(w.LeastVersion, counter.Revision)
		}
		op.Mark = meter.Mark{At: p.Checkpoint, Epoch: w.Epoch, LeastVersion: w.LeastVersion, HasBase: p.Version != NoBase}
	case !followed || p.Checkpoint != op.At:
		return meter.Absent
	// An expiry can raise a sum, by its growth, and leave the version as it is.
	case op.BaseVersion > p.Version || op.BaseVersion == p.Version && op.Base > p.Base:
		p.Used = min(meter.MaxAmount, p.Used-p.Base+op.Base)
		p.Base, p.Version = op.Base, op.BaseVersion
	}
	return meter.Done
}
