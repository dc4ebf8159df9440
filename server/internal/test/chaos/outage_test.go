package chaos

import (
	"context"
	"fmt"
	"net/http"
	"strings"
	"syscall"
	"testing"
	"time"

	. "github.com/weir-limits/weir/server/internal/test/servertest"
	"github.com/weir-limits/weir/server/internal/test/testenv"
)

const (
	admitPath, settlePath = "/v1/admit", "/v1/settle"
	ok, unavailable       = http.StatusOK, http.StatusServiceUnavailable
	limited, unknownKey   = http.StatusTooManyRequests, http.StatusUnauthorized
)

func settleBody(reservation string, tokens int) M {
	return M{"reservation": reservation, "usage": M{"input_tokens": tokens}}
}

// reserve retries with one request id, so that it takes one reservation however busy the machine is.
func (r *replica) reserve(key string, tokens int64, requestID string) string {
	r.api.T.Helper()
	return r.until(ok, admitPath, AdmitBody(key, tokens, M{"request_id": requestID})).Text("reservation")
}

func (r *replica) counters(group string) Reply {
	r.api.T.Helper()
	return r.until(ok, "/v1/rate-limits/counters?group_id="+group, nil)
}

func (s *site) wantLedger(rows, tokens int64) {
	s.t.Helper()
	var gotRows, gotTokens int64
	must(s.t, s.db.QueryRow("SELECT count(*), coalesce(sum(input_tokens), 0) FROM ledger WHERE status = 'settled'").Scan(&gotRows, &gotTokens))
	if gotRows != rows || gotTokens != tokens {
		s.t.Errorf("the ledger has %d tokens in %d rows, want %d in %d", gotTokens, gotRows, tokens, rows)
	}
}

func dailyTokens(threshold int64, more ...M) M {
	return Policy(append(List(Limit("TOKEN", "DAY", threshold)), more...), Midday())
}

const tokensUsed, slotsUsed = `items.#(counter=="tpd").used`, `items.#(counter=="concurrency").used`

func TestALostReplyTakesOneSlotAndOneRow(t *testing.T) {
	t.Parallel()
	s := shared(t, "--redis-timeout", "1s")
	a, b := s.replicas[0], s.replicas[1]
	group, key := s.key(dailyTokens(1000, Slots(5)))
	// Readiness loads Admit's script. A lost reply must not be the one in which Redis asks for it.
	a.until(ok, "/readyz", nil)
	unanswered := func(path string, body M, counter string, becomes int64) {
		Eventually(t, "Redis runs the script", func() bool {
			a.toRedis.Mend()
			a.until(ok, admitPath, AdmitBody(key, 0, dryRun))
			a.toRedis.Muted.Store(true)
			a.api.Do("POST", path, body).Is(unavailable, "error.code", "unavailable")
			return b.counters(group).Get(counter).Int() == becomes
		})
		a.toRedis.Mend()
	}

	unanswered(admitPath, AdmitBody(key, 100, M{"request_id": "once"}), slotsUsed, 1)
	reservation := b.reserve(key, 100, "once")
	b.counters(group).Has(slotsUsed, 1, tokensUsed, 100)
	unanswered(settlePath, settleBody(reservation, 40), tokensUsed, 40)
	for _, r := range s.replicas {
		r.until(ok, settlePath, settleBody(reservation, 40)).Has("tokens", 40, "duplicate", true)
	}
	a.counters(group).Has(slotsUsed, 0, tokensUsed, 40)
	s.wantLedger(1, 40)
}

// The client's own timeouts are an hour, so an answer can come only from Weir's. The long run keeps
// the defaults instead, and goes on while connections are dropped and dialled again.
func TestAdmitAnswersWhileRedisIsFrozenOrDown(t *testing.T) {
	t.Parallel()
	for mode, want := range map[string][]any{"deny": {"error.code", "unavailable"}, "allow": {"allowed", true, "degraded", true}} {
		t.Run(mode, func(t *testing.T) {
			t.Parallel()
			postgres, redis, settings := testenv.PostgresURL(t), testenv.StartRedis(t), "?dial_timeout=1h&write_timeout=1h"
			if longRun > 0 {
				settings = ""
			}
			s, r := newSite(t, "pgx", postgres), &replica{}
			s.add(r, []string{"--postgres", postgres, "--redis", redis.URL() + settings, "--on-outage", mode})
			group, key := s.key(dailyTokens(1000))
			var slowest time.Duration
			admit := func(key string) Reply {
				ctx, cancel := context.WithTimeout(context.Background(), patience)
				defer cancel()
				start := time.Now()
				reply, err := r.api.Try(ctx, "POST", admitPath, AdmitBody(key, 0))
				must(t, err)
				slowest = max(slowest, time.Since(start))
				return reply
			}

			var reservation string
			for _, strike := range []func(){redis.Freeze, redis.Kill} {
				strike()
				for end := time.Now().Add(min(longRun, 15*time.Second)); ; time.Sleep(50 * time.Millisecond) {
					reservation = admit(key).Has(want...).Text("reservation")
					if admit(key + "x").Is(unknownKey); time.Now().After(end) {
						break
					}
				}
			}
			t.Logf("the slowest answer took %s", slowest)
			used := 0
			if mode == "allow" {
				r.until(ok, "/readyz", nil)
				used = 30
				r.api.Settle(reservation, 30).Is(ok)
				s.wantLedger(1, 30)
			} else {
				r.until(unavailable, "/readyz", nil)
			}

			redis.Restart()
			r.until(ok, "/readyz", nil)
			r.counters(group).Has(tokensUsed, used)
			r.until(limited, admitPath, AdmitBody(key, int64(1001-used), dryRun))
		})
	}
}

func TestAdmitGoesOnWithoutPostgresAndSettleFreesTheSlot(t *testing.T) {
	t.Parallel()
	for name, strike := range map[string]func(*testenv.Link){"down": (*testenv.Link).Sever, "silent": func(l *testenv.Link) { l.Muted.Store(true) }} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s := shared(t, "--database-timeout", "1s")
			a, b := s.replicas[0], s.replicas[1]
			group, key := s.key(dailyTokens(1000, Slots(1)))
			strike(a.toPostgres)
			strike(b.toPostgres)

			first := a.reserve(key, 100, "first")
			b.until(limited, admitPath, AdmitBody(key, 1, dryRun))
			Eventually(t, "the slot is free", func() bool {
				b.api.Settle(first, 40).Is(unavailable, "error.code", "unavailable")
				return a.api.Admit(key, 1, dryRun).Status == ok
			})
			second := b.reserve(key, 100, "second")
			a.until(ok, "/readyz", nil)

			a.toPostgres.Mend()
			b.toPostgres.Mend()
			a.until(ok, settlePath, settleBody(first, 40)).Has("tokens", 40)
			a.until(ok, settlePath, settleBody(second, 2))
			b.counters(group).Has(tokensUsed, 42, slotsUsed, 0)
			s.wantLedger(2, 42)
		})
	}
}

// The writer cannot reach Redis and is killed once it has committed, so Redis never hears of the change.
func TestAChangeThatNeverReachedRedisTakesEffect(t *testing.T) {
	t.Parallel()
	for _, tracking := range []string{"--redis-tracking=true", "--redis-tracking=false"} {
		t.Run(tracking, func(t *testing.T) {
			t.Parallel()
			s := shared(t, tracking)
			a, b := s.replicas[0], s.replicas[1]
			group, key := s.key(dailyTokens(1000))
			otherGroup, revoked := s.key()
			prefix, _, _ := strings.Cut(revoked, ".")

			a.toRedis.Sever()
			a.api.Patch(group, dailyTokens(10))
			a.api.Write("DELETE", Groups+"/"+otherGroup+"/api_keys/"+prefix, nil)
			committed := time.Now()
			a.Kill()
			b.toRedis.Cut()
			b.until(unknownKey, admitPath, AdmitBody(revoked, 0, dryRun))
			t.Logf("the other replica followed in %s", time.Since(committed))
			b.until(limited, admitPath, AdmitBody(key, 11, dryRun))
		})
	}
}

// The second replica has no database, so only Redis can bring it the change.
func TestChangesStillArriveAfterTheTrackingConnectionIsCut(t *testing.T) {
	t.Parallel()
	s := shared(t)
	a, b := s.replicas[0], s.replicas[1]
	group, key := s.key()
	b.toPostgres.Sever()
	b.toRedis.Sever()
	a.api.Write("DELETE", Groups+"/"+group, nil)
	b.toRedis.Mend()
	b.until(unknownKey, admitPath, AdmitBody(key, 0, dryRun))
}

// Weir writes nothing while the other server is the primary, so only Redis can tell that it was.
func TestQuotasAreRebuiltWhenAPrimaryReturnsWithStaleData(t *testing.T) {
	t.Parallel()
	prompt := []string{"--repl-diskless-sync-delay", "0"}
	s, stale := linked(t, testenv.PostgresURL(t), testenv.StartRedis(t, prompt...)), testenv.StartRedis(t, prompt...)
	copyOnce := func(to, from *testenv.Server) {
		to.Command("REPLICAOF", "127.0.0.1", from.Port())
		Eventually(t, "the copy is made", func() bool { return strings.Contains(to.Command("INFO", "replication"), "master_link_status:up") })
		to.Command("REPLICAOF", "NO", "ONE")
	}
	r := s.replicas[0]
	group, key := s.key(dailyTokens(100))
	copyOnce(stale, s.redis)
	r.until(ok, settlePath, settleBody(r.reserve(key, 70, "spent"), 70))
	copyOnce(s.redis, stale)
	// No real failover is over within the 50 ms for which the meter trusts its last look.
	time.Sleep(60 * time.Millisecond)
	r.counters(group).Has(tokensUsed, 70)
}

func TestAStoppingReplicaDropsReadinessAndGoesOnServing(t *testing.T) {
	t.Parallel()
	s := embedded(t, "--drain-delay", "1h")
	r := s.replicas[0]
	_, key := s.key()
	must(t, syscall.Kill(r.PID(), syscall.SIGTERM))
	r.until(unavailable, "/readyz", nil)
	r.api.Admit(key, 0).Is(ok)
}

func TestAStoppingReplicaSendsItsWaitersElsewhere(t *testing.T) {
	t.Parallel()
	s := embedded(t)
	r := s.replicas[0]
	_, key := s.key(Policy(List(Slots(1)), M{"on_exceed": "QUEUE"}))
	r.reserve(key, 0, "holder")
	waiter := make(chan Reply, 1)
	go func() { waiter <- r.api.Admit(key, 0) }()
	r.awaitWaiters(1)
	r.Stop()
	must(t, r.ExitError())
	(<-waiter).Is(unavailable, "error.message", "This replica is shutting down; try again.")
}

func (r *replica) awaitWaiters(count int) {
	r.api.T.Helper()
	Eventually(r.api.T, "the calls wait", func() bool {
		return strings.Contains(r.until(ok, "/metrics", nil).Raw, fmt.Sprintf("\nweir_queue_depth %d\n", count))
	})
}
