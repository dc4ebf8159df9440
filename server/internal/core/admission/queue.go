package admission

import (
	"slices"
	"sync"
	"sync/atomic"

	"github.com/weir-limits/weir/server/internal/core/meter"
)

const (
	// maxLine and maxWaiters bound one counter's line, and all lines of a workspace, on a replica.
	maxLine    = 2000
	maxWaiters = 10_000
)

// queue holds a workspace's waiters, in a line for each counter. Only the head of a line asks the
// meter.
type queue struct {
	size atomic.Int64
	mu   sync.Mutex
	// lines is by the meter's name for a scope.
	lines   map[string][]*line
	tickets int64
}

type line struct {
	scope, counter string
	// waiters is in the order of their tickets.
	waiters []*waiter
	// block is what last held the head back.
	block *block
}

type waiter struct {
	// ticket is the waiter's place in the order of arrival. It keeps it from line to line.
	ticket int64
	// line is nil while it is in none.
	line *line
	// turn receives when the waiter may have become the head, or room may have appeared.
	turn chan struct{}
}

func (w *waiter) signal() {
	select {
	case w.turn <- struct{}{}:
	default:
	}
}

// ahead returns the block of a line that an attempt would overtake by being admitted, or nil.
func (q *queue) ahead(a *attempt) *block {
	if q.size.Load() == 0 {
		return nil
	}
	q.mu.Lock()
	defer q.mu.Unlock()
	for _, scope := range a.op.Scopes {
		for _, l := range q.lines[scope.Name] {
			if a.waiter != nil && a.waiter.ticket <= l.waiters[0].ticket || l.block.rule.IsBudget() && a.op.Flags&meter.WaiveCost != 0 {
				continue
			}
			behind := *l.block
			behind.behind, behind.retryAt = true, l.earliest(len(l.waiters))
			return &behind
		}
	}
	return nil
}

// lineOf returns the line for a block's counter, or nil.
func (q *queue) lineOf(b *block) *line {
	for _, l := range q.lines[b.scope] {
		if l.counter == b.counter.Name {
			return l
		}
	}
	return nil
}

// earliest is a time before which a request with some waiters before it cannot fit. Only a limit on
// requests allows more than the head's own time to be known, since tokens may be refunded.
func (l *line) earliest(before int) int64 {
	b := l.block
	if b.rule.Measure != meter.Requests || !b.rule.IsRate() || b.rule.Owner.Spec.GetBurst() != nil || b.rule.LocksDown() {
		return b.retryAt
	}
	if b.rule.IsBucket() {
		return b.retryAt + int64(before)*b.counter.Span/b.rule.Amount
	}
	return b.retryAt + int64(before)/b.capacity*b.counter.Span
}

// join puts a waiter in the line of the counter that blocks it. It returns whether it is the head,
// and when at the earliest it fits. It fails if the line is full.
func (q *queue) join(w *waiter, b *block) (head bool, earliest int64, ok bool) {
	q.mu.Lock()
	defer q.mu.Unlock()
	if w.line == nil || w.line != q.lineOf(b) {
		q.remove(w)
		if l := q.lineOf(b); q.size.Load() >= maxWaiters || l != nil && len(l.waiters) >= maxLine {
			return false, 0, false
		}
		q.insert(w, b)
	}
	l := w.line
	place := slices.Index(l.waiters, w)
	if place == 0 && !b.behind {
		l.block = new(*b)
	}
	return place == 0, max(b.retryAt, l.earliest(place)), true
}

func (q *queue) insert(w *waiter, b *block) {
	if q.lines == nil {
		q.lines = map[string][]*line{}
	}
	l := q.lineOf(b)
	if l == nil {
		l = &line{scope: b.scope, counter: b.counter.Name, block: new(*b)}
		q.lines[b.scope] = append(q.lines[b.scope], l)
	}
	if w.ticket == 0 {
		q.tickets++
		w.ticket = q.tickets
	}
	place := len(l.waiters)
	for place > 0 && l.waiters[place-1].ticket > w.ticket {
		place--
	}
	l.waiters, w.line = slices.Insert(l.waiters, place, w), l
	q.size.Add(1)
	// A new head asks again at once, since room may have been freed before anyone was listening.
	if place == 0 {
		w.signal()
	}
}

func (q *queue) leave(w *waiter) {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.remove(w)
}

func (q *queue) remove(w *waiter) {
	l := w.line
	if l == nil {
		return
	}
	place := slices.Index(l.waiters, w)
	if l.waiters = slices.Delete(l.waiters, place, place+1); len(l.waiters) == 0 {
		if q.lines[l.scope] = slices.DeleteFunc(q.lines[l.scope], func(other *line) bool { return other == l }); len(q.lines[l.scope]) == 0 {
			delete(q.lines, l.scope)
		}
	} else if place == 0 {
		l.waiters[0].signal()
	}
	w.line = nil
	q.size.Add(-1)
}

// wake tells the heads of a scope's lines that room may have appeared.
func (q *queue) wake(scope string) {
	q.mu.Lock()
	defer q.mu.Unlock()
	for _, l := range q.lines[scope] {
		l.waiters[0].signal()
	}
}
