// Package memory is the meter of embedded mode. Counters live in the process; open reservations
// can also be written to a journal, so that they outlive it.
package memory

import (
	"context"
	"sync"
	"sync/atomic"
	"time"

	"github.com/weir-limits/weir/server/internal/meter"
)

// Meter implements meter.Meter.
type Meter struct {
	clock   func() time.Time
	notify  atomic.Pointer[func(workspace, counter string)]
	spaces  sync.Map
	journal string
}

// New returns a meter that keeps nothing on disk.
func New(clock func() time.Time) *Meter {
	return &Meter{clock: clock}
}

// space is the state of one workspace. Its methods need the lock.
type space struct {
	mu sync.Mutex

	// instant and now are the time of the call in progress.
	instant meter.Instant
	now     int64
	// epoch is the instant since which the counters are whole.
	epoch meter.Instant
	// fence is the least configuration version that may be used.
	fence int64

	windows  table[*window]
	periods  table[*period]
	families table[*family]
	bursts   table[*burst]
	late     table[expiry]
	reservations

	announceUntil int64
	freed         []string
	journal       *journal
	// scratch holds the windows of the operation in progress.
	scratch []*window
}

func (m *Meter) space(workspace string) *space {
	found, ok := m.spaces.Load(workspace)
	if !ok {
		s := &space{reservations: newReservations()}
		if m.journal != "" {
			s.journal = &journal{path: journalPath(m.journal, workspace)}
		}
		found, _ = m.spaces.LoadOrStore(workspace, s)
	}
	return found.(*space)
}

// enter locks a workspace and reads the clock.
func (m *Meter) enter(workspace string) *space {
	s := m.space(workspace)
	s.mu.Lock()
	s.instant = max(meter.Instant(m.clock().UnixMilli()*1000), s.instant)
	s.now = s.instant.Millis()
	return s
}

func (s *space) cutNow() meter.Instant {
	s.instant++
	return s.instant
}

// Now implements meter.Meter.
func (m *Meter) Now() time.Time { return m.clock() }

// OnFreed implements meter.Meter.
func (m *Meter) OnFreed(notify func(workspace, counter string)) { m.notify.Store(&notify) }

// Do implements meter.Meter.
func (m *Meter) Do(_ context.Context, workspace string, ops []*meter.Op) error {
	s := m.enter(workspace)
	if s.epoch == 0 {
		s.epoch = s.cutNow()
	}
	for _, op := range ops {
		op.Result = meter.Result{Time: s.instant}
		op.Outcome = s.apply(op)
	}
	err := s.journal.flush(s.open)
	freed := s.freed
	s.freed = nil
	s.mu.Unlock()

	if notify := m.notify.Load(); notify != nil {
		for _, counter := range freed {
			(*notify)(workspace, counter)
		}
	}
	return err
}

func (s *space) apply(op *meter.Op) meter.Outcome {
	switch op.Verb {
	case meter.Admit:
		return s.admit(op)
	case meter.Settle:
		return s.settle(op)
	case meter.Read:
		return s.read(op)
	case meter.Cut:
		return s.cut(op)
	case meter.SetBase:
		return s.setBase(op)
	case meter.Ready:
		return s.ready(op)
	case meter.Reset:
		s.epoch, s.fence = s.cutNow(), 0
		op.Time = s.instant
		return meter.Done
	default:
		return s.amend(op)
	}
}

func (s *space) announce(counter string) {
	if s.now < s.announceUntil {
		s.freed = append(s.freed, counter)
	}
}

// Sweep implements meter.Meter.
func (m *Meter) Sweep(_ context.Context, workspace string) (bool, error) {
	s := m.enter(workspace)
	defer s.mu.Unlock()
	more := s.windows.sweep(s.now)
	more = s.periods.sweep(s.now) || more
	more = s.families.sweep(s.now) || more
	more = s.bursts.sweep(s.now) || more
	return s.late.sweep(s.now) || more, nil
}
