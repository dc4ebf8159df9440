// Package memory is the meter of embedded mode. Counters live in the process; open reservations
// can also be written to a journal, so that they outlive it.
package memory

import (
	"context"
	"sync"
	"sync/atomic"
	"time"

	"github.com/weir-limits/weir/server/internal/base/guard"
	"github.com/weir-limits/weir/server/internal/core/meter"
	"github.com/weir-limits/weir/server/internal/core/meter/state"
)

// Meter implements meter.Meter.
type Meter struct {
	clock      func() time.Time
	floor      meter.Floor
	notify     atomic.Pointer[func(workspace, scope string)]
	workspaces sync.Map
	journal    string
	// unwritten names the last workspace whose journal could not be written.
	unwritten atomic.Value
}

// New returns a meter that keeps nothing on disk.
func New(clock func() time.Time) *Meter {
	return &Meter{clock: clock}
}

// workspace is the state of one workspace. Its methods need the lock.
type workspace struct {
	mu sync.Mutex
	state.Workspace

	records table[*state.Record]
	late    table[lateMark]
	reservations

	announceUntil int64
	freed         []string
	journal       *journal
	// loaded has the records of the operation in progress.
	loaded []*state.Record
}

func (m *Meter) workspace(id string) *workspace {
	found, ok := m.workspaces.Load(id)
	if !ok {
		w := &workspace{reservations: reservations{open: map[meter.ID]*held{}}}
		w.Family = w.family
		if m.journal != "" {
			w.journal = &journal{path: journalPath(m.journal, id)}
		}
		found, _ = m.workspaces.LoadOrStore(id, w)
	}
	return found.(*workspace)
}

func (m *Meter) instant() meter.Instant {
	reading := m.clock()
	return m.floor.Raise(meter.InstantOf(reading), reading)
}

// Now implements meter.Meter.
func (m *Meter) Now() time.Time { return time.UnixMilli(m.instant().Millis()) }

// NotBefore implements meter.Meter.
func (m *Meter) NotBefore(passed meter.Instant) {
	if reading := m.clock(); passed > m.floor.At(reading) {
		m.floor.Raise(passed, reading)
	}
}

// OnFreed implements meter.Meter.
func (m *Meter) OnFreed(notify func(workspace, scope string)) { m.notify.Store(&notify) }

// with runs work on a locked workspace, whose clock has been read and whose ended leases hold no slots.
func (m *Meter) with(id string, work func(*workspace)) (err error) {
	w := m.workspace(id)
	var freed []string
	func() {
		w.mu.Lock()
		defer w.mu.Unlock()
		w.advance(m.instant())
		work(w)
		err = w.journal.flush(w.open)
		freed, w.freed = w.freed, nil
	}()
	if err != nil {
		m.unwritten.Store(id)
	}
	if notify := m.notify.Load(); notify != nil {
		for _, scope := range freed {
			(*notify)(id, scope)
		}
	}
	return err
}

func (w *workspace) advance(instant meter.Instant) {
	if w.Instant-instant > meter.MaxLead {
		for _, h := range w.open {
			w.close(h)
		}
		w.records, w.late, w.Instant, w.Epoch = table[*state.Record]{}, table[lateMark]{}, 0, 0
	}
	w.Instant = max(w.Instant, instant)
	w.endLeases()
}

// Do implements meter.Meter.
func (m *Meter) Do(_ context.Context, id string, ops []*meter.Op) error {
	return m.with(id, func(w *workspace) {
		if w.Epoch == 0 {
			w.Reset()
		}
		for done := 0; done < len(ops); done++ {
			// After a panic, done is the operation to blame.
			err := guard.Catch(func() error {
				for ; done < len(ops); done++ {
					w.apply(ops[done], done == 0 || ops[done-1].Verb != ops[done].Verb)
				}
				return nil
			})
			if err != nil {
				ops[done].Result = meter.Result{Outcome: meter.Failed, Time: w.Instant, Err: err}
			}
		}
	})
}

// apply does one operation. first says that the one before it had another verb.
func (w *workspace) apply(op *meter.Op, first bool) {
	if op.Verb == meter.Reset {
		w.Reset()
	} else if op.Verb == meter.Checkpoint && first {
		w.Tick()
	}
	op.Result = meter.Result{Outcome: meter.Done, Time: w.Instant}
	switch op.Verb {
	case meter.Admit:
		w.admit(op)
	case meter.Settle:
		w.settle(op)
	case meter.Grow:
		w.grow(op)
	case meter.Read:
		op.Outcome = w.Read(op, w.load(op))
	case meter.Checkpoint, meter.SetBase:
		op.Outcome = w.Rebuild(op, w.load(op)[0])
	case meter.Renew, meter.Release, meter.Forget:
		op.Outcome = w.amend(op)
	}
}

// load returns the records of an operation's scopes. A new one that stays empty is left to the sweep.
func (w *workspace) load(op *meter.Op) []*state.Record {
	w.loaded = w.loaded[:0]
	for _, scope := range op.Scopes {
		w.loaded = append(w.loaded, w.record(scope.Name))
	}
	return w.loaded
}

func (w *workspace) family(name string) *state.Record { return w.records.items[name] }

func (w *workspace) record(name string) *state.Record {
	r := w.records.items[name]
	if r == nil {
		r = state.NewRecord()
		w.records.put(name, r)
	}
	return r
}

func (w *workspace) admit(op *meter.Op) {
	var existing *meter.Reservation
	h := w.open[op.ID]
	if h != nil {
		existing = &h.Reservation
	}
	switch taken := w.Admit(op, w.load(op), existing); {
	case taken:
		w.reserve(op)
	case h != nil && h.Expires > w.Now() && op.Flags&meter.DryRun == 0 && w.Stale(op) == 0:
		h.shared = true
	}
	if op.Flags&meter.Waiting != 0 {
		w.announceUntil = w.Now() + meter.WaitNotice
	}
}

func (w *workspace) settle(op *meter.Op) {
	h, hold, late := w.find(op), state.Hold{}, op.Flags&meter.Late != 0
	if h != nil {
		hold.Open, hold.Shared, hold.Growth, hold.Expires = true, h.shared, h.Growth, h.Expires
	}
	if late {
		if mark := w.late.items[lateName(op)]; !mark.Dead(w.Now()) {
			hold.SettledLate, hold.Expired = mark.growth == nil, mark.growth.Sum()
		}
	}
	if w.Settle(op, w.load(op), hold) {
		w.close(h)
	}
	if op.Outcome != meter.Done {
		return
	}
	if late {
		w.late.put(lateName(op), lateMark{until: w.Now() + meter.LateMemory})
	} else if op.Flags&meter.Expired != 0 && hold.Growth != nil {
		w.late.put(lateName(op), lateMark{w.Now() + meter.LateMemory, hold.Growth})
	}
	for _, scope := range op.Scopes {
		w.announce(scope.Name)
	}
}

func (w *workspace) announce(scope string) {
	if w.Now() < w.announceUntil {
		w.freed = append(w.freed, scope)
	}
}

// Check implements meter.Meter. All journals are on one disk, so it tries the one that failed last.
func (m *Meter) Check(_ context.Context, id string) error {
	if failed, ok := m.unwritten.Load().(string); ok {
		id = failed
	}
	return m.with(id, func(*workspace) {})
}

// Sweep implements meter.Meter.
func (m *Meter) Sweep(_ context.Context, id string) (more bool, _ error) {
	err := m.with(id, func(w *workspace) {
		more = w.records.sweep(w.Now())
		more = w.late.sweep(w.Now()) || more
	})
	return more, err
}
