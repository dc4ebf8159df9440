package store

import (
	"context"
	"slices"
	"sync"
)

// Turns lets a bounded number of calls run at once, and shares the turns fairly among their owners,
// which are usually workspaces. Owners that wait are served in rotation, and if there is more than one
// turn, no owner holds them all.
type Turns struct {
	// share is the most turns that one owner may hold.
	share int

	mu     sync.Mutex
	free   int
	owners map[string]*owner
	// rotation has the owners that are waiting, the next to be served first.
	rotation []*owner
}

type owner struct {
	name    string
	held    int
	waiting []chan struct{}
}

// NewTurns returns some number of turns.
func NewTurns(size int) *Turns {
	return &Turns{free: size, share: max(1, size*3/4), owners: map[string]*owner{}}
}

// Do runs work in one of an owner's turns, unless ctx ends first. Work must not wait for another turn.
func (t *Turns) Do(ctx context.Context, name string, work func() error) error {
	o, granted := t.join(name)
	defer t.leave(o, granted)
	select {
	case <-granted:
		return work()
	case <-ctx.Done():
		return ctx.Err()
	}
}

func (t *Turns) join(name string) (*owner, chan struct{}) {
	t.mu.Lock()
	defer t.mu.Unlock()
	o, granted := t.owners[name], make(chan struct{})
	if o == nil {
		o = &owner{name: name}
		t.owners[name] = o
	}
	if o.waiting = append(o.waiting, granted); len(o.waiting) == 1 {
		t.rotation = append(t.rotation, o)
	}
	t.grant()
	return o, granted
}

// leave gives back a turn, or the place in the queue for it.
func (t *Turns) leave(o *owner, granted chan struct{}) {
	t.mu.Lock()
	defer t.mu.Unlock()
	served := false
	select {
	case <-granted:
		o.held, t.free, served = o.held-1, t.free+1, true
	default:
		o.waiting = slices.DeleteFunc(o.waiting, func(c chan struct{}) bool { return c == granted })
	}
	if served || len(o.waiting) == 0 {
		t.rotation = slices.DeleteFunc(t.rotation, func(other *owner) bool { return other == o })
	}
	switch {
	case len(o.waiting) == 0 && o.held == 0:
		delete(t.owners, o.name)
	case len(o.waiting) > 0 && served:
		// An owner that has just had a turn goes behind those who came while it did.
		t.rotation = append(t.rotation, o)
	}
	t.grant()
}

func (t *Turns) grant() {
	for t.free > 0 {
		i := slices.IndexFunc(t.rotation, func(o *owner) bool { return o.held < t.share })
		if i < 0 {
			return
		}
		o := t.rotation[i]
		close(o.waiting[0])
		o.waiting, o.held, t.free = o.waiting[1:], o.held+1, t.free-1
		if t.rotation = slices.Delete(t.rotation, i, i+1); len(o.waiting) > 0 {
			t.rotation = append(t.rotation, o)
		}
	}
}
