package chaos

import (
	"runtime"
	"sync/atomic"
	"testing"
	"time"

	"github.com/weir-limits/weir/server/internal/server"
	. "github.com/weir-limits/weir/server/internal/test/servertest"
	"github.com/weir-limits/weir/server/internal/test/testenv"
)

const canMoveClocks = runtime.GOOS == "linux"

// startClocked starts a Redis whose clock can be moved, on a system where one can.
func startClocked(t *testing.T) *testenv.Server {
	if canMoveClocks {
		return testenv.StartRedisWithClock(t)
	}
	return testenv.StartRedis(t)
}

func needMovableClock(t *testing.T) {
	if !canMoveClocks {
		t.Skip("Redis's clock is moved with LD_PRELOAD, on Linux")
	}
}

// stepClockBack keeps Redis's clock behind while traffic passes, and then puts it right. Meanwhile the
// meter's time runs on 1% slow, from the last call before the step.
func stepClockBack(step time.Duration) fault {
	return func(tr *traffic, _ *replica) {
		from := time.Now()
		tr.redis.ShiftClock(-step)
		tr.advance()
		tr.redis.ShiftClock(0)
		tr.drift = max(tr.drift, time.Since(from)/100+100*time.Millisecond)
	}
}

func TestPromisesHoldWhileRedisClockStepsBack(t *testing.T) {
	t.Parallel()
	needMovableClock(t)
	endure(linked(t, testenv.PostgresURL(t), startClocked(t)), stepClockBack(2*time.Second), stepClockBack(time.Hour))
}

// clocked is an installation whose clock runs at an offset from the machine's.
type clocked struct {
	*Client
	shift   func(offset time.Duration)
	restart func()
	// steady says that the servers also have a monotonic clock, which the offset does not move. Without
	// one, a step forward cannot be told from time that has passed.
	steady bool
}

// A Go program cannot be given a clock from outside, so this server runs in the test's process.
func clockedEmbedded(t *testing.T) clocked {
	var offset atomic.Int64
	w := Embedded(t, func(config *server.Config) {
		config.Clock = func() time.Time { return time.Now().Round(0).Add(time.Duration(offset.Load())) }
	})
	return clocked{w.Client, func(to time.Duration) { offset.Store(int64(to)) }, func() { w.Restart() }, false}
}

func clockedShared(t *testing.T) clocked {
	needMovableClock(t)
	s := linked(t, testenv.PostgresURL(t), startClocked(t), "--redis-timeout", "30s")
	return clocked{s.replicas[0].api, s.redis.ShiftClock, func() {
		for _, r := range s.replicas {
			r.Stop()
		}
		for _, r := range s.replicas {
			r.Restart()
		}
	}, true}
}

func TestServiceGoesOnAndNoAllowanceIsFreshWhenTheClockStepsBack(t *testing.T) {
	t.Parallel()
	for mode, start := range map[string]func(*testing.T) clocked{"embedded": clockedEmbedded, "shared": clockedShared} {
		for _, step := range []time.Duration{2 * time.Second, time.Hour} {
			t.Run(mode+" "+step.String(), func(t *testing.T) {
				t.Parallel()
				checkStepBack(t, start(t), step)
			})
		}
	}
}

func checkStepBack(t *testing.T, c clocked, step time.Duration) {
	// From ten past midnight, the longer step leads into a day on which nothing was spent.
	offset := time.Until(time.Now().Truncate(24 * time.Hour).Add(24*time.Hour + 10*time.Minute)).Truncate(time.Second)
	c.shift(offset)
	key := func(limit M) string { return c.Key(c.Group(Policy(List(limit)))) }
	daily, held, brief, rated := key(Limit("TOKEN", "DAY", 100)), key(Slots(1)), key(Slots(1)), key(RPM(1))
	c.Settle(c.Reserve(daily, 60), 60).Is(ok)
	straddling := c.Reserve(daily, 10)
	c.Reserve(held, 0, M{"lease_seconds": 1800})
	c.Reserve(rated, 0)
	leaves := func(tokens int64) {
		t.Helper()
		c.Admit(daily, tokens, dryRun).Is(ok)
		c.Admit(daily, tokens+1, dryRun).Is(limited)
		c.Admit(held, 0, dryRun).Is(limited)
		// Time must go on as well: a lease of a second ends long before the clock is back where it was.
		short := c.Reserve(brief, 0, M{"lease_seconds": 1})
		Eventually(t, "a short lease ends", func() bool { return c.Admit(brief, 0, dryRun).Status == ok })
		c.Settle(short, 0).Is(ok)
	}

	c.shift(offset - step)
	c.Admit(rated, 0).Is(limited)
	leaves(30)
	c.Settle(straddling, 20).Is(ok)
	c.Settle(c.Reserve(daily, 5), 5).Is(ok)
	// This step comes with a restart, so that the new servers begin with a clock that is behind.
	c.shift(offset - 2*step)
	c.restart()
	leaves(15)
	if c.steady {
		c.shift(offset)
		leaves(15)
	}
}
