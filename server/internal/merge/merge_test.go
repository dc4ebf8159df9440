package merge

import (
	"context"
	"errors"
	"reflect"
	"testing"
	"testing/synctest"
	"time"
)

func TestCallsGatherBehindOneInFlightUpToTheBacklog(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var runs [][]int
		failure, release := errors.New("failed"), make(chan error)
		m := &Merger[int]{InFlight: 1, Batch: 3, Backlog: 5, Timeout: time.Minute, Run: func(_ context.Context, items []int) error {
			runs = append(runs, append([]int{}, items...))
			return <-release
		}}
		calls := [][]int{{1}, {2, 3}, {4}, {5, 6}, {7}}
		errs := make([]error, len(calls))
		for i, items := range calls {
			go func() { errs[i] = m.Do(items) }()
			synctest.Wait()
		}
		for _, err := range []error{nil, failure, nil} {
			release <- err
		}
		synctest.Wait()
		if want := [][]int{{1}, {2, 3, 4}, {5, 6}}; !reflect.DeepEqual(runs, want) {
			t.Errorf("the runs were %v, want %v", runs, want)
		}
		if want := []error{nil, failure, failure, nil, ErrFull}; !reflect.DeepEqual(errs, want) {
			t.Errorf("the errors were %v, want %v", errs, want)
		}
	})
}

func TestTheTimeoutCountsTheWaitForATurn(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		m := &Merger[int]{InFlight: 1, Batch: 1, Backlog: 9, Timeout: time.Second, Run: func(ctx context.Context, _ []int) error {
			<-ctx.Done()
			return ctx.Err()
		}}
		for range 4 {
			go func() {
				if start, err := time.Now(), m.Do([]int{1}); err == nil || time.Since(start) != time.Second {
					t.Errorf("a call ended with %v after %s", err, time.Since(start))
				}
			}()
			time.Sleep(100 * time.Millisecond)
		}
		time.Sleep(time.Minute)
	})
}
