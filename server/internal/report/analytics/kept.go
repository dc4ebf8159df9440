package analytics

import (
	"context"
	"time"

	lru "github.com/hashicorp/golang-lru/v2"
)

// maxKept is the most answers of one kind that a replica keeps.
const maxKept = 256

// kept holds answers that are too dear to work out for each call.
type kept[V any] struct {
	answers *lru.Cache[string, *answer[V]]
}

func newKept[V any]() kept[V] { return kept[V]{newCache[string, *answer[V]](maxKept)} }

func newCache[K comparable, V any](size int) *lru.Cache[K, V] {
	// Only a size below 1 is refused.
	cache, _ := lru.New[K, V](size)
	return cache
}

type answer[V any] struct {
	// busy is held while the answer is read or worked out.
	busy        chan struct{}
	value       V
	from, until time.Time
}

// get returns the answer to a question. work says for how long its answer holds.
func (k *kept[V]) get(ctx context.Context, question string, now time.Time, work func() (V, time.Duration, error)) (value V, err error) {
	a, known := k.answers.Get(question)
	if !known {
		a = &answer[V]{busy: make(chan struct{}, 1)}
		if earlier, raced, _ := k.answers.PeekOrAdd(question, a); raced {
			a = earlier
		}
	}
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
