package store

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"testing"
	"testing/synctest"

	"github.com/weir-limits/weir/server/internal/base/guard"
)

func TestOwnersAreServedInRotation(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		turns, finish := NewTurns(1), make(chan struct{})
		var served []string
		for _, owner := range []string{"flood", "flood", "flood", "flood", "a", "a", "b"} {
			go func() {
				_ = turns.Do(t.Context(), owner, func() error { served = append(served, owner); <-finish; return nil })
			}()
			synctest.Wait()
		}
		close(finish)
		synctest.Wait()
		if want := []string{"flood", "a", "b", "flood", "a", "flood", "flood"}; !slices.Equal(served, want) {
			t.Errorf("served %v, want %v", served, want)
		}
		if len(turns.owners)+len(turns.rotation) > 0 || turns.free != 1 {
			t.Errorf("left behind: %+v", turns)
		}
	})
}

func TestOneOwnerLeavesATurnToTheOthers(t *testing.T) {
	for size := 2; size < 10; size++ {
		synctest.Test(t, func(t *testing.T) {
			turns := NewTurns(size)
			ctx, cancel := context.WithCancel(t.Context())
			for range 3 * size {
				go func() { _ = turns.Do(ctx, "flood", func() error { <-ctx.Done(); return nil }) }()
			}
			synctest.Wait()
			// If this waited, the bubble would report a deadlock.
			must(t, turns.Do(t.Context(), "other", func() error { return nil }))
			cancel()
			synctest.Wait()
			if len(turns.owners)+len(turns.rotation) > 0 || turns.free != size {
				t.Errorf("calls that gave up left behind: %+v", turns)
			}
		})
	}
}

func TestBackgroundWorkLeavesConnectionsAtEveryPoolSize(t *testing.T) {
	for pool := leastConnections; pool <= 40; pool++ {
		synctest.Test(t, func(t *testing.T) {
			db := &DB{background: postgresBackground(pool)}
			ctx, cancel := context.WithCancel(t.Context())
			defer cancel()
			var mu sync.Mutex
			all, running := 0, map[Work]int{}
			for i := range 200 {
				kind := Work(i) % kindsOfWork
				go func() {
					_ = db.InTurn(ctx, kind, fmt.Sprint(i), func() error {
						mu.Lock()
						all, running[kind] = all+1, running[kind]+1
						mu.Unlock()
						<-ctx.Done()
						return nil
					})
				}()
			}
			synctest.Wait()
			if all != max(1, pool-keptConnections) || pool >= 9 && len(running) < int(kindsOfWork) {
				t.Errorf("a pool of %d runs %v", pool, running)
			}
		})
	}
}

func TestAPanicGivesItsTurnBack(t *testing.T) {
	db, fine := &DB{background: postgresBackground(leastConnections)}, errors.New("it ran")
	if err := db.InTurn(t.Context(), Reports, "w", func() error { panic("a fault") }); !guard.IsBug(err) {
		t.Errorf("got %v", err)
	}
	if err := db.InTurn(t.Context(), Reports, "w", func() error { return fine }); !errors.Is(err, fine) {
		t.Errorf("got %v", err)
	}
}
