// Package merge joins concurrent calls into one. It has no timers: a call runs at once when there
// is room, and otherwise gathers with others until a call in flight ends.
package merge

import (
	"context"
	"errors"
	"sync"
	"time"

	"github.com/weir-limits/weir/server/internal/base/guard"
)

// ErrFull is returned at once when too many items are waiting.
var ErrFull = errors.New("too many calls are waiting")

// Merger merges calls to Run. Its fields must be set before the first Do.
type Merger[T any] struct {
	// Run handles the items of one or more calls. Its error is that of them all, except that after a
	// panic each call is run again by itself. So it must be safe to repeat.
	Run func(ctx context.Context, items []T) error
	// InFlight is how many runs there may be at once.
	InFlight int
	// Batch is the number of items past which a run takes no further call.
	Batch int
	// Backlog is how many items may wait.
	Backlog int
	// Timeout is how long a call may take, its wait included. A merged run uses the deadline of its newest call,
	// so an older one may take up to an eighth longer.
	Timeout time.Duration

	mu      sync.Mutex
	running int
	waiting []*call[T]
	backlog int
}

type call[T any] struct {
	items    []T
	deadline time.Time
	done     chan error
}

// Do has Run handle the items. It takes no context, because it cannot return while Run may still
// write to them.
func (m *Merger[T]) Do(items []T) error {
	if len(items) == 0 {
		return nil
	}
	deadline := time.Now().Add(m.Timeout)
	m.mu.Lock()
	if m.running < m.InFlight {
		m.running++
		m.mu.Unlock()
		defer func() {
			if calls := m.next(); calls != nil {
				go m.drain(calls)
			}
		}()
		return m.run(items, deadline)
	}
	if m.backlog >= m.Backlog {
		m.mu.Unlock()
		return ErrFull
	}
	c := &call[T]{items: items, deadline: deadline, done: make(chan error, 1)}
	m.waiting, m.backlog = append(m.waiting, c), m.backlog+len(items)
	m.mu.Unlock()
	return <-c.done
}

func (m *Merger[T]) run(items []T, deadline time.Time) error {
	ctx, cancel := context.WithDeadline(context.Background(), deadline)
	defer cancel()
	return guard.Catch(func() error { return m.Run(ctx, items) })
}

// next takes the oldest waiting calls whose deadlines are close together. If none waits, it returns nil and counts
// one run fewer in flight.
func (m *Merger[T]) next() []*call[T] {
	m.mu.Lock()
	defer m.mu.Unlock()
	taken, size := 0, 0
	for ; taken < len(m.waiting) && size < m.Batch; taken++ {
		if m.waiting[taken].deadline.Sub(m.waiting[0].deadline) > m.Timeout/8 {
			break
		}
		size += len(m.waiting[taken].items)
	}
	if taken == 0 {
		m.running, m.waiting = m.running-1, nil
		return nil
	}
	calls := m.waiting[:taken:taken]
	m.waiting, m.backlog = m.waiting[taken:], m.backlog-size
	return calls
}

func (m *Merger[T]) drain(calls []*call[T]) {
	var items []T
	for ; calls != nil; calls = m.next() {
		items = items[:0]
		for _, c := range calls {
			items = append(items, c.items...)
		}
		err := m.run(items, calls[len(calls)-1].deadline)
		alone := len(calls) > 1 && guard.IsBug(err)
		for _, c := range calls {
			if alone {
				err = m.run(c.items, c.deadline)
			}
			c.done <- err
		}
	}
}
