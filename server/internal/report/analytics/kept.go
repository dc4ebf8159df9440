package analytics

import (
	"context"
	"sync/atomic"
	"time"

	lru "github.com/hashicorp/golang-lru/v2"

	"github.com/weir-limits/weir/server/internal/base/guard"
)

// maxKept is the most answers of one kind that a replica keeps.
const maxKept = 256

// kept holds answers that are too dear to work out for each call.
type kept[V any] struct{ topics *lru.Cache[string, *topic[V]] }

func newKept[V any]() kept[V] { return kept[V]{newCache[string, *topic[V]](maxKept)} }

func newCache[K comparable, V any](size int) *lru.Cache[K, V] {
	// Only a size below 1 is refused.
	cache, _ := lru.New[K, V](size)
	return cache
}

type topic[V any] struct {
	// busy is held while an answer is being worked out.
	busy   chan struct{}
	latest atomic.Pointer[answer[V]]
}

type answer[V any] struct {
	value V
	// It is fresh for some time from when it was made. For a while longer it is still given, while the next is
	// worked out in the background.
	made         time.Time
	fresh, stale time.Duration
}

func (a *answer[V]) isYoungerThan(age time.Duration, now time.Time) bool {
	// A call that waited for the answer may have begun before it.
	return age > 0 && now.After(a.made.Add(-time.Minute)) && now.Before(a.made.Add(age))
}

// get returns the answer to a question. work need not set the answer's time.
func (k *kept[V]) get(ctx context.Context, name string, now time.Time, work func(context.Context) (answer[V], error)) (none V, _ error) {
	q := k.find(name)
	refresh := func(ctx context.Context) (V, error) {
		defer func() { <-q.busy }()
		if a := q.latest.Load(); a.isYoungerThan(a.fresh, now) {
			return a.value, nil
		}
		a, err := work(ctx)
		if a.made = now; err == nil {
			q.latest.Store(&a)
		}
		return a.value, err
	}
	a := q.latest.Load()
	if !a.isYoungerThan(a.fresh+a.stale, now) {
		select {
		case q.busy <- struct{}{}:
			return refresh(ctx)
		case <-ctx.Done():
			return none, ctx.Err()
		}
	}
	if !a.isYoungerThan(a.fresh, now) {
		select {
		case q.busy <- struct{}{}:
			go inBackground(ctx, refresh)
		default:
		}
	}
	return a.value, nil
}

func (k *kept[V]) find(name string) *topic[V] {
	if known, found := k.topics.Get(name); found {
		return known
	}
	made := &topic[V]{busy: make(chan struct{}, 1)}
	made.latest.Store(&answer[V]{})
	if earlier, raced, _ := k.topics.PeekOrAdd(name, made); raced {
		return earlier
	}
	return made
}

// inBackground outlasts its report. If it fails, a later report tries again.
func inBackground[V any](ctx context.Context, work func(context.Context) (V, error)) {
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), reportTimeout)
	defer cancel()
	_ = guard.Catch(func() error {
		_, err := work(ctx)
		return err
	})
}
