package admission

import (
	"cmp"
	"container/heap"
	"context"
)

// appointment is the end of a request that is running, or a look at one that is waiting.
type appointment struct {
	// due is in Unix milliseconds. order breaks ties, so that a replay always has the same result.
	due, order int64
	settling   *settling
	waiting    *retrial
}

// agenda implements heap.Interface.
type agenda struct {
	items []appointment
	made  int64
}

func (a *agenda) Len() int      { return len(a.items) }
func (a *agenda) Swap(i, j int) { a.items[i], a.items[j] = a.items[j], a.items[i] }
func (a *agenda) Push(item any) { a.items = append(a.items, item.(appointment)) }

func (a *agenda) Less(i, j int) bool {
	return cmp.Or(a.items[i].due-a.items[j].due, a.items[i].order-a.items[j].order) < 0
}

func (a *agenda) Pop() any {
	a.items = a.items[:len(a.items)-1]
	return nil
}

func (a *agenda) add(item appointment) {
	a.made++
	item.order = a.made
	a.items = append(a.items, item)
	heap.Fix(a, len(a.items)-1)
}

// advance keeps the appointments up to a time, and moves the clock to it.
func (r *rerun) advance(ctx context.Context, to int64) (err error) {
	for err == nil && len(r.agenda.items) > 0 && r.agenda.items[0].due <= to {
		next := r.agenda.items[0]
		heap.Pop(&r.agenda)
		r.setTime(next.due)
		switch t := next.waiting; {
		case t == nil:
			r.settle(next.settling)
			for _, scope := range next.settling.scopes {
				r.rouse(scope.Name)
			}
			settlings.Put(next.settling)
		case t.wakeAt != next.due:
			// It has been given another time since, or its verdict.
		case t.waiter.line.waiters[0] == t.waiter:
			t.MustWait, t.wakeAt = false, 0
			err = r.decide(ctx, t)
		default:
			r.hold(t)
		}
	}
	r.setTime(to)
	return err
}

func (r *rerun) setTime(now int64) {
	r.now = now
	r.meter.SetTime(now)
}

func (r *rerun) emptyQueues(ctx context.Context) (err error) {
	for err == nil && len(r.waiting) > 0 {
		err = r.advance(ctx, r.agenda.items[0].due)
	}
	return err
}

// hold is one round of Service.wait, on the rerun's clock.
func (r *rerun) hold(t *retrial) {
	if t.waiter == nil {
		t.waiter, t.blockedAt = &waiter{}, r.now
		r.waiting[t.waiter], r.spare = t, new(retrial)
	}
	before, most := t.waiter.line, t.maxWait()
	head, earliest, joined := r.ws.queue.join(t.waiter, t.first)
	if before != nil && before != t.waiter.line {
		r.rouse(before.scope)
	}
	if joined {
		t.first.retryAt = earliest
	}
	switch deadline := t.blockedAt + most.Milliseconds(); {
	case !joined || r.now >= deadline || !t.first.fitsWithin(most, t.blockedAt):
		t.deny(r.now)
		r.conclude(t)
	case head:
		r.wake(t, min(deadline, r.now+lookEvery.Milliseconds(), max(r.now+1, earliest)))
	default:
		r.wake(t, deadline)
	}
}

func (r *rerun) wake(t *retrial, at int64) {
	if t.wakeAt != at {
		t.wakeAt = at
		r.agenda.add(appointment{due: at, waiting: t})
	}
}

// rouse has the heads of a scope's lines ask again.
func (r *rerun) rouse(scope string) {
	for _, l := range r.ws.queue.lines[scope] {
		r.wake(r.waiting[l.waiters[0]], r.now)
	}
}

func (r *rerun) leaveQueue(t *retrial) {
	l := t.waiter.line
	wasHead := l != nil && l.waiters[0] == t.waiter
	r.ws.queue.leave(t.waiter)
	delete(r.waiting, t.waiter)
	if t.wakeAt = 0; wasHead {
		r.rouse(l.scope)
	}
}
