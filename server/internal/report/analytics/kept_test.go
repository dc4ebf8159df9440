package analytics

import (
	"context"
	"testing"
	"testing/synctest"
	"time"
)

func TestAStaleAnswerIsGivenWhileOneCallWorksOutTheNext(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		k, start, next := newKept[int](), time.Now(), make(chan int, 1)
		ask := func(after time.Duration, want int) {
			t.Helper()
			got, err := k.get(t.Context(), "q", start.Add(after), func(context.Context) (answer[int], error) {
				return answer[int]{value: <-next, fresh: time.Minute, stale: time.Hour}, nil
			})
			if got != want || err != nil {
				t.Fatalf("after %v: got %d, %v; want %d", after, got, err, want)
			}
		}
		next <- 1
		ask(0, 1)
		ask(time.Second, 1)
		ask(2*time.Minute, 1)
		ask(2*time.Minute, 1)
		next <- 2
		synctest.Wait()
		ask(2*time.Minute, 2)
		next <- 3
		ask(2*time.Hour, 3)
	})
}
