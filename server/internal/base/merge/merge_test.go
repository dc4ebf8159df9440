package merge

import (
	"context"
	"errors"
	"reflect"
	"slices"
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

func TestACallIsNotFailedByAnOlderCallsDeadline(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		thawed := make(chan struct{})
		time.AfterFunc(2400*time.Millisecond, func() { close(thawed) })
		m := &Merger[int]{InFlight: 1, Batch: 9, Backlog: 9, Timeout: 2 * time.Second, Run: func(ctx context.Context, _ []int) error {
			select {
			case <-ctx.Done():
			case <-thawed:
			}
			return ctx.Err()
		}}
		for sent, succeeds := range map[time.Duration]bool{0: false, 50: false, 1900: true} {
			time.AfterFunc(sent*time.Millisecond, func() {
				if err := m.Do([]int{1}); (err == nil) != succeeds {
					t.Errorf("the call sent at %d ms ended with %v", sent, err)
				}
			})
		}
		time.Sleep(time.Minute)
	})
}

func TestAPanicFailsOnlyTheCallThatCausedIt(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		release := make(chan struct{})
		m := &Merger[int]{InFlight: 1, Batch: 9, Backlog: 9, Timeout: time.Minute, Run: func(_ context.Context, items []int) error {
			if <-release; slices.Contains(items, 2) {
				panic("a bad item")
			}
			return nil
		}}
		errs := make([]error, 4)
		for i := range errs {
			go func() { errs[i] = m.Do([]int{i}) }()
			synctest.Wait()
		}
		close(release)
		synctest.Wait()
		for i, err := range errs {
			if (err != nil) != (i == 2) {
				t.Errorf("call %d ended with %v", i, err)
			}
		}
	})
}
