package chaos

import (
	"strings"
	"testing"
	"time"

	. "github.com/weir-limits/weir/server/internal/test/servertest"
	"github.com/weir-limits/weir/server/internal/test/testenv"
)

// attachStandby makes the standby a replica of the primary, if it is not, and waits until it has a copy.
func (s *site) attachStandby() {
	s.redis.Command("CONFIG", "SET", "repl-diskless-sync-delay", "0")
	s.standby.Command("REPLICAOF", "127.0.0.1", s.redis.Port())
	Eventually(s.t, "the standby has a copy", func() bool {
		return strings.Contains(s.redis.Command("INFO", "replication"), "state=online") &&
			strings.Contains(s.standby.Command("INFO", "replication"), "master_link_status:up")
	})
}

// demote fails over as a hosted Redis does for maintenance: the servers swap roles with no write lost,
// and the one address leads to the new primary. Open connections stay with the old one.
func (s *site) demote() {
	// A primary whose clock has just jumped may drop its replica, and takes none back during a failover.
	Eventually(s.t, "the standby is the primary", func() bool {
		s.attachStandby()
		s.redis.Command("FAILOVER", "TIMEOUT", "3000")
		Eventually(s.t, "the failover ends", func() bool {
			return strings.Contains(s.redis.Command("INFO", "replication"), "master_failover_state:no-failover")
		})
		return strings.Contains(s.standby.Command("INFO", "replication"), "role:master")
	})
	s.redis, s.standby = s.standby, s.redis
	for _, r := range s.replicas {
		r.toRedis.Switch(s.redis.Addr())
	}
}

func demoteRedis(tr *traffic, _ *replica) { tr.demote() }

func withStandby(t *testing.T, flags ...string) *site {
	s := shared(t, flags...)
	s.standby = testenv.StartRedis(t)
	return s
}

func TestNothingIsLostOrDoubledWhenThePrimaryIsDemoted(t *testing.T) {
	t.Parallel()
	endure(withStandby(t), demoteRedis, demoteRedis)
}

func TestReplicasFollowOneAddressToItsNewPrimary(t *testing.T) {
	t.Parallel()
	s := withStandby(t, "--redis-timeout", "30s")
	group, key := s.key(dailyTokens(100))
	open := s.replicas[0].reserve(key, 70, "before")
	s.demote()
	for _, r := range s.replicas {
		// Tries are counted, and not seconds, since a busy machine only spreads them further apart.
		for failed := 0; r.api.Admit(key, 0).Status != ok; time.Sleep(50 * time.Millisecond) {
			if failed++; failed > 40 {
				t.Fatal("Admit still fails after 2 s")
			}
		}
		r.until(limited, admitPath, AdmitBody(key, 31, dryRun))
		r.until(ok, "/readyz", nil)
	}
	s.replicas[1].until(ok, settlePath, settleBody(open, 50))
	s.replicas[0].counters(group).Has(tokensUsed, 50)
}

// rebuilds is the number of quotas that the replicas have rebuilt.
func (s *site) rebuilds() (total float64) {
	for _, r := range s.replicas {
		total += r.until(ok, "/metrics", nil).Series()["weir_quota_rebuilds_total"]
	}
	return total
}

func TestAttachingAFirstReplicaToThePrimaryRebuildsNoQuota(t *testing.T) {
	t.Parallel()
	s := withStandby(t, "--redis-timeout", "30s")
	_, key := s.key(dailyTokens(100))
	r := s.replicas[0]
	r.until(ok, settlePath, settleBody(r.reserve(key, 60, "spent"), 60))
	r.reserve(key, 10, "open")
	before := s.rebuilds()
	quotaHolds := func(tokens int64) {
		// The meter trusts its last look at the server for a moment.
		time.Sleep(200 * time.Millisecond)
		for _, r := range s.replicas {
			r.until(limited, admitPath, AdmitBody(key, tokens+1, dryRun))
			r.until(ok, admitPath, AdmitBody(key, tokens, dryRun))
		}
	}

	s.attachStandby()
	quotaHolds(30)
	written := s.count("SELECT count(*) FROM ledger WHERE status = 'open'")
	if rebuilt := s.rebuilds() - before; rebuilt > 0 || written > 0 {
		t.Fatalf("%v quotas were rebuilt, and %d open reservations were written out for it", rebuilt, written)
	}
	s.redis.Command("FLUSHALL")
	if quotaHolds(40); s.rebuilds() == before {
		t.Error("weir_quota_rebuilds_total does not count a real rebuild either")
	}
}
