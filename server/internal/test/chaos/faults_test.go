package chaos

import (
	"math/rand/v2"
	"testing"
	"time"

	weir "github.com/weir-limits/weir/sdk/go"
	. "github.com/weir-limits/weir/server/internal/test/servertest"
	"github.com/weir-limits/weir/server/internal/test/testenv"
)

// Each of these faults strikes a site under traffic, and is over when it returns.

func killReplica(tr *traffic, r *replica) {
	r.Kill()
	tr.advance()
	r.Restart()
}

func restartReplica(tr *traffic, r *replica) {
	r.Stop()
	must(tr.t, r.ExitError())
	r.Restart()
}

func freezeReplica(_ *traffic, r *replica) {
	r.Freeze()
	time.Sleep(time.Second)
	r.Thaw()
}

func dropReplies(tr *traffic, l *testenv.Link) {
	before := l.Lost.Load()
	l.Muted.Store(true)
	Eventually(tr.t, "a reply is lost", func() bool { return l.Lost.Load() > before })
	time.Sleep(50 * time.Millisecond)
	l.Mend()
}

func dropRedisReplies(tr *traffic, r *replica)    { dropReplies(tr, r.toRedis) }
func dropPostgresReplies(tr *traffic, r *replica) { dropReplies(tr, r.toPostgres) }
func cutRedis(_ *traffic, r *replica)             { r.toRedis.Cut() }
func flushScripts(tr *traffic, _ *replica)        { tr.redis.Command("SCRIPT", "FLUSH") }

// delayRedisReplies makes them come after the replica has given up on them.
func delayRedisReplies(_ *traffic, r *replica) {
	r.toRedis.Delay.Store(int64(800 * time.Millisecond))
	time.Sleep(900 * time.Millisecond)
	r.toRedis.Mend()
}

func freezeRedis(tr *traffic, _ *replica) {
	tr.redis.Freeze()
	time.Sleep(time.Second)
	tr.redis.Thaw()
}

func emptyRedis(tr *traffic, _ *replica) {
	tr.losing(func() { tr.redis.Kill(); tr.redis.Restart() })
}

func flushRedis(tr *traffic, _ *replica) {
	tr.losing(func() { tr.redis.Command("FLUSHALL") })
}

type fault func(*traffic, *replica)

// endure strikes with each fault in turn, with traffic in between, and checks the outcome.
func endure(s *site, faults ...fault) {
	s.t.Helper()
	tr := s.load()
	for i, strike := range faults {
		strike(tr, s.replicas[i%len(s.replicas)])
		tr.advance()
	}
	tr.verify()
}

func TestKilledReplicasLoseAndDoubleNothing(t *testing.T) {
	t.Parallel()
	endure(shared(t), killReplica, killReplica)
}

func TestAKilledEmbeddedServerKeepsQuotasAndReservations(t *testing.T) {
	t.Parallel()
	s := embedded(t)
	tr := s.load()
	for range 2 {
		from := time.Now()
		s.replicas[0].Kill()
		s.replicas[0].Restart()
		tr.restarts = append(tr.restarts, interval{from, time.Now()})
		tr.advance()
	}
	tr.verify()
}

func TestRetriesCountOnceWhenRepliesAreLostOrLate(t *testing.T) {
	t.Parallel()
	endure(shared(t), dropRedisReplies, delayRedisReplies, flushScripts, cutRedis, dropPostgresReplies, dropRedisReplies)
}

func TestQuotasAreRebuiltWhenRedisComesBackEmpty(t *testing.T) {
	t.Parallel()
	endure(shared(t), emptyRedis, flushRedis)
}

func TestRequestsAllowedInAnOutageAreBilledAndReachTheQuotas(t *testing.T) {
	t.Parallel()
	endure(shared(t, "--on-outage", "allow"), freezeRedis, dropRedisReplies, func(tr *traffic, r *replica) {
		r.toRedis.Sever()
		tr.advance()
		r.toRedis.Mend()
	})
}

func TestNothingIsLostWhenPostgresCrashes(t *testing.T) {
	t.Parallel()
	postgres := testenv.StartPostgres(t)
	endure(linked(t, postgres.URL(), testenv.StartRedis(t)), func(*traffic, *replica) { postgres.Kill(); postgres.Restart() })
}

func TestSDKCallersSeeNoErrorInARollingRestart(t *testing.T) {
	t.Parallel()
	s := shared(t)
	// The long run has the SDK's own 3 s of retries, which a busy machine can use up by itself.
	config := weir.Config{}
	if longRun == 0 {
		config.RetryFor = patience
	}
	tr := s.loadWith(config)
	for _, r := range s.replicas {
		restartReplica(tr, r)
		tr.advance()
	}
	tr.verify()
}

func TestASlotMovesBetweenShardsUnderLoad(t *testing.T) {
	t.Parallel()
	cluster := testenv.StartCluster(t)
	move := func(key string) fault { return func(*traffic, *replica) { cluster.MoveSlot(key) } }
	endure(direct(t, cluster.URL()), move("{default}"), move("{catalog}"), move("{default}"))
}

// A primary that hangs closes no connection, so the replicas must look for its successor by themselves.
func TestAClustersFrozenPrimaryIsReplacedUnderLoad(t *testing.T) {
	t.Parallel()
	cluster := testenv.StartCluster(t)
	primary := cluster.Owner("{default}")
	successor := cluster.AddReplica(primary)
	endure(direct(t, cluster.URL()), func(tr *traffic, _ *replica) {
		tr.losing(func() { primary.Freeze(); successor.Command("CLUSTER", "FAILOVER", "TAKEOVER") })
	})
}

func TestSentinelFailsOverUnderLoad(t *testing.T) {
	t.Parallel()
	for name, stale := range map[string]bool{"to a fresh replica": false, "to a stale replica": true} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			sentinel := testenv.StartSentinel(t)
			endure(direct(t, sentinel.URL()), func(tr *traffic, _ *replica) {
				if stale {
					sentinel.StallReplica()
					tr.advance()
				}
				tr.losing(sentinel.FailOver)
			})
		})
	}
}

func TestPromisesHoldUnderRandomFaults(t *testing.T) {
	t.Parallel()
	postgres := testenv.StartPostgres(t)
	s := linked(t, postgres.URL(), startClocked(t))
	s.standby = startClocked(t)
	faults := []fault{
		killReplica, restartReplica, freezeReplica, dropRedisReplies, delayRedisReplies, cutRedis, flushScripts, freezeRedis, emptyRedis, flushRedis, dropPostgresReplies,
		func(*traffic, *replica) { postgres.Kill(); postgres.Restart() },
		func(*traffic, *replica) { postgres.Freeze(); time.Sleep(time.Second); postgres.Thaw() },
		fillRedis, demoteRedis,
	}
	if canMoveClocks {
		faults = append(faults, stepClockBack(2*time.Second), stepClockBack(time.Hour))
	}
	tr, random, struck := s.load(), rand.New(rand.NewPCG(seed, 1<<32)), 0
	for start := time.Now(); struck < 4 || time.Since(start) < longRun; struck++ {
		faults[random.IntN(len(faults))](tr, s.replicas[random.IntN(len(s.replicas))])
		// Half of the faults come on the heels of another.
		if random.IntN(2) == 0 {
			tr.advance()
		}
	}
	tr.verify()
	t.Logf("%d faults", struck)
}
