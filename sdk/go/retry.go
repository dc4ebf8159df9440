package weir

import (
	"context"
	"errors"
	"math/rand/v2"
	"time"
)

// retry repeats an attempt while it meets an outage, for Config.RetryFor after the first failure.
func retry[R any](ctx context.Context, config *Config, attempt func() (R, error)) (R, error) {
	var until time.Time
	for failures := 0; ; failures++ {
		result, err := attempt()
		if err == nil || !isOutage(err) {
			return result, err
		}
		if failures == 0 {
			until = time.Now().Add(config.RetryFor)
			// A server that hangs has already used up some of the caller's patience.
			if errors.Is(err, context.DeadlineExceeded) {
				until = until.Add(-config.Timeout)
			}
		}
		left := time.Until(until)
		if left > 0 {
			sleep(ctx, min(backOff(failures, 500*time.Millisecond), left))
		}
		if ctx.Err() != nil {
			return result, fromContext(ctx)
		}
		if left <= 0 {
			return result, err
		}
	}
}

// backOff doubles from 25 ms up to a ceiling, and takes off up to half at random.
func backOff(failures int, ceiling time.Duration) time.Duration {
	pause := min(25*time.Millisecond<<min(failures, 16), ceiling)
	return pause - rand.N(pause/2)
}

// sleep returns after the pause, or sooner if ctx ends.
func sleep(ctx context.Context, pause time.Duration) {
	select {
	case <-time.After(pause):
	case <-ctx.Done():
	}
}
