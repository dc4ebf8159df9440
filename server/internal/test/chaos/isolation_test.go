package chaos

import (
	"fmt"
	"sync"
	"testing"
	"time"

	. "github.com/weir-limits/weir/server/internal/test/servertest"
	"github.com/weir-limits/weir/server/internal/test/testenv"
)

// The tests here show that a fault, or another call's bad luck, costs no more than it must.

func TestALateCallOutlastsAFreezeThatEarlierCallsDoNot(t *testing.T) {
	t.Parallel()
	const timeout, sentAt, frozenFor = 2 * time.Second, 1900 * time.Millisecond, 2400 * time.Millisecond
	s := shared(t, "--redis-timeout", timeout.String())
	r := s.replicas[0]
	_, key := s.key(Policy(List(RPM(1000))))
	// A busy machine can use up the call's own time, which shows nothing, so that is tried again.
	for range 5 {
		r.until(ok, admitPath, AdmitBody(key, 0))
		s.redis.Freeze()
		frozen := time.Now()
		var calls sync.WaitGroup
		// The first of these are sent to Redis, and the rest wait to be merged with the late one.
		for range 10 {
			calls.Go(func() { r.api.Admit(key, 0) })
			time.Sleep(10 * time.Millisecond)
		}
		calls.Go(func() { time.Sleep(time.Until(frozen.Add(frozenFor))); s.redis.Thaw() })
		time.Sleep(time.Until(frozen.Add(sentAt)))
		sent := time.Now()
		late := r.api.Admit(key, 0)
		took := time.Since(sent)
		calls.Wait()
		if late.Status == ok {
			return
		}
		if took < timeout*3/4 {
			t.Fatalf("the late call failed after %s of its %s: %s", took, timeout, late.Raw)
		}
	}
	t.Error("the late call never succeeded")
}

func TestLimitsInRedisHoldWhileANewQuotaCannotBeSummed(t *testing.T) {
	t.Parallel()
	for name, strike := range map[string]func(*testenv.Link){"down": (*testenv.Link).Sever, "silent": func(l *testenv.Link) { l.Muted.Store(true) }} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s := shared(t, "--on-outage", "allow", "--redis-timeout", "5s", "--database-timeout", "1s")
			a, b := s.replicas[0], s.replicas[1]
			group := a.api.Group()
			spent, fresh := a.api.Key(group, Policy(List(RPM(1)))), a.api.Key(group, Policy(List(RPM(1))))
			a.api.Admit(spent, 1).Is(ok, "allowed", true)
			a.api.Patch(group, dailyTokens(1000))
			b.until(ok, "/v1/workspace", nil)
			strike(a.toPostgres)
			strike(b.toPostgres)
			defer a.toPostgres.Mend()
			defer b.toPostgres.Mend()

			b.api.Admit(spent, 1).Is(limited, "error.code", "rpm_limit")
			a.api.Admit(fresh, 1).Is(ok, "allowed", true)
			b.api.Admit(fresh, 1).Is(limited, "error.code", "rpm_limit")
		})
	}
}

// Every timeout is an hour, so a reaper that waits for the frozen shard never gets to the other.
func TestAFrozenShardDoesNotDelayReapingOnAnother(t *testing.T) {
	t.Parallel()
	cluster, postgres := testenv.StartCluster(t), testenv.PostgresURL(t)
	s, r := newSite(t, "pgx", postgres), &replica{}
	s.add(r, []string{"--postgres", postgres, "--redis", cluster.URL() + "&dial_timeout=1h&write_timeout=1h", "--redis-timeout", "1h"})
	frozen := cluster.Nodes[0]
	for _, node := range cluster.Nodes {
		if node != cluster.Owner("{catalog}") && node != cluster.Owner("{default}") {
			frozen = node
		}
	}
	for made, stuck := 0, 0; stuck < 10; made++ {
		workspace := r.api.Write("POST", "/v1/workspaces", M{"name": fmt.Sprint("other-", made)})
		if other := r.api.As(workspace.Text("token")); cluster.Owner("{"+workspace.Text("id")+"}") == frozen {
			other.Reserve(other.Key(other.Group()), 1, M{"lease_seconds": 1})
			stuck++
		}
	}
	group, key := s.key()
	frozen.Freeze()
	defer frozen.Thaw()

	r.api.Reserve(key, 1, M{"lease_seconds": 2})
	Eventually(t, "the reservation on the healthy shard is reaped", func() (reaped bool) {
		must(t, s.db.QueryRow("SELECT count(*) = 1 FROM ledger WHERE group_id = $1 AND status = 'expired'", group).Scan(&reaped))
		return reaped
	})
}
