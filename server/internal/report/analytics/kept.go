package analytics

import (
	"context"
	"sync"
	"time"
)

// maxKept is the most answers of one kind that a replica keeps.
const maxKept = 256

// kept holds answers that are too dear to work out for each call. The zero value is ready.
type kept[V any] struct {
	mu      sync.Mutex
	answers map[string]*answer[V]
}

type answer[V any] struct {
	// busy is held while the answer is read or worked out.
	busy        chan struct{}
	value       V
	from, until time.Time
}

// get returns the answer to a question. work says for how long its answer holds.
func (k *kept[V]) get(ctx context.Context, question string, now time.Time, work func() (V, time.Duration, error)) (value V, err error) {
	a := k.find(question)
	select {
	case a.busy <- struct{}{}:
		defer func() { <-a.busy }()
	case <-ctx.Done():
		return value, ctx.Err()
	}
	// A call that waited for the answer may have begun before it.
	if now.After(a.from.Add(-time.Minute)) && now.Before(a.until) {
		return a.value, nil
	}
	value, holds, err := work()
	if err == nil && holds > 0 {
		a.value, a.from, a.until = value, now, now.Add(holds)
	}
	return value, err
}

func (k *kept[V]) find(question string) *answer[V] {
	k.mu.Lock()
	defer k.mu.Unlock()
	if a := k.answers[question]; a != nil {
		return a
	}
	if k.answers == nil || len(k.answers) >= maxKept {
		k.answers = map[string]*answer[V]{}
	}
	k.answers[question] = &answer[V]{busy: make(chan struct{}, 1)}
	return k.answers[question]
}
