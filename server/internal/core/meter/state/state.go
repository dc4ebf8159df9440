// Package state has what the meter keeps of a scope, and all of the arithmetic on it. The memory
// meter runs it on its own records. The Redis meter runs it on the records that a script returns,
// to work out the rooms, waits and notes of what the script has decided.
//
// Each Lua file says which of these files it mirrors.
package state

import (
	"slices"

	"github.com/weir-limits/weir/server/internal/core/meter"
)

// Workspace is what all scopes of a workspace share.
type Workspace struct {
	// Instant is the time of the call in progress.
	Instant meter.Instant
	// Epoch is the instant since which the meter has missed nothing.
	Epoch meter.Instant
	// LeastVersion is the oldest configuration that may be used.
	LeastVersion int64
	// Family finds the record of a family's own scope, or returns nil.
	Family func(name string) *Record
	// Terse leaves the rooms and the notes of watches out of results, for a caller who reads neither.
	Terse bool
	// RoughSettles says that the times of Settles are only known to be no later than the true ones. An excess then
	// does not put off the time at which its slice leaves the window, since it may belong to the next slice.
	RoughSettles bool
}

// Now is the call's time on the meter's clock.
func (w *Workspace) Now() int64 { return w.Instant.Millis() }

// Tick returns an instant that is later than every admission so far, and no later than the next.
func (w *Workspace) Tick() meter.Instant {
	w.Instant++
	return w.Instant
}

// Reset begins a new epoch.
func (w *Workspace) Reset() { w.Epoch, w.LeastVersion = w.Tick(), 0 }

// Record is the state of one scope. Its zero value is that of a scope with no usage. It also keeps
// the counters that a shape does not name, so that replicas which differ on the configuration for a
// moment lose nothing.
type Record struct {
	Slots   int64
	Windows []Window
	Gauges  []Gauge
	Periods []Period
	Bursts  []Burst
}

// NewRecord returns an empty record, which has room in itself for a usual scope's counters.
func NewRecord() *Record {
	var whole struct {
		Record
		windows [1]Window
		periods [1]Period
	}
	whole.Windows, whole.Periods = whole.windows[:0], whole.periods[:0]
	return &whole.Record
}

// Dead reports whether the record says no more than an empty one would, and so can be dropped.
func (r *Record) Dead(now int64) bool {
	return r.Slots == 0 &&
		!slices.ContainsFunc(r.Windows, func(w Window) bool { return w.Last+w.Label.Span() > now }) &&
		!slices.ContainsFunc(r.Periods, func(p Period) bool { return p.Label.Ends() > now && (p.Touched || p.Checkpoint > 0) }) &&
		!slices.ContainsFunc(r.Gauges, func(g Gauge) bool { return g.Level > float64(now-g.Stamp)*g.Rate }) &&
		!slices.ContainsFunc(r.Bursts, func(b Burst) bool { return max(b.DayEnd, b.Ends+meter.MaxCooldown) > now })
}

// open readies the records of an operation's scopes: every counter of a shape is there, as of now.
// It changes nothing that a limit could tell.
func (w *Workspace) open(scopes []meter.Scope, records []*Record) {
	now := w.Now()
	for s, scope := range scopes {
		r := records[s]
		for c := range scope.Counters {
			switch counter := &scope.Counters[c]; counter.Kind {
			case meter.Window:
				r.window(counter).tidy(counter.Span, now)
			case meter.Period:
				if p := r.period(counter, now); scope.Family != "" && (!w.follows(p, counter) || p.Version == NoBase) {
					w.inherit(p, counter, scope.Family)
				}
			}
		}
	}
}

// Stale says why the scopes of an Admit or a Read are out of date, or is zero.
func (w *Workspace) Stale(op *meter.Op) meter.Outcome {
	if op.Version < w.LeastVersion {
		return meter.OldVersion
	}
	if now := w.Now(); now < op.From || now >= op.Until {
		return meter.WrongTime
	}
	return 0
}

// refusal says why those scopes cannot be used as they are, or is zero.
func (w *Workspace) refusal(op *meter.Op, records []*Record) meter.Outcome {
	if stale := w.Stale(op); stale != 0 {
		return stale
	}
	w.open(op.Scopes, records)
	return w.needBases(op, records, func(p *Period, counter *meter.Counter) bool {
		return !w.follows(p, counter) || p.Version == NoBase && op.Flags&meter.WaiveBase == 0
	})
}

// needBases lists the periods that need a sum, and returns NeedsBase if there are any.
func (w *Workspace) needBases(op *meter.Op, records []*Record, needs func(*Period, *meter.Counter) bool) meter.Outcome {
	eachPeriod(op, records, w.Now(), func(place meter.Place, counter *meter.Counter, p *Period) {
		if needs(p, counter) {
			op.Bases = append(op.Bases, place)
		}
	})
	if len(op.Bases) > 0 {
		return meter.NeedsBase
	}
	return 0
}

func lanes(counter *meter.Counter, amounts *meter.Amounts) [2]int64 {
	return [2]int64{amounts[counter.Measures[0]], amounts[counter.Measures[1]]}
}
