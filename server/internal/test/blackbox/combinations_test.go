package blackbox

import (
	"fmt"
	"sync/atomic"
	"testing"
	"time"

	"github.com/weir-limits/weir/server/internal/server"
	. "github.com/weir-limits/weir/server/internal/test/servertest"
)

const rebuilds = "weir_quota_rebuilds_total"

func TestASettleAfterMidnightUnderABrakeSucceeds(t *testing.T) {
	Both(t, func(t *testing.T, w *Weir) {
		w.Price(Model, dollar, dollar)
		brake := M{"brake": M{"at_percent": 50, "limits": List(RPM(5, M{"alert_at_percent": []int{20}}))}}
		key := w.Key(w.Group(Policy(List(Budget("DAY", "10")), brake)))
		w.Clock.Set("2026-01-14T23:59:59Z")
		settled, abandoned := w.Reserve(key, 6), w.Reserve(key, 1, M{"lease_seconds": 5})
		w.Clock.Advance(2 * time.Second)
		w.B.Settle(settled, 9).Is(200)
		w.Restart()
		w.Clock.Advance(time.Minute)
		w.Settle(abandoned, 1).Is(200)
		w.Admit(key, 10).Is(200)
	})
}

func TestABrakeKeepsAQuotaAndABudgetApart(t *testing.T) {
	Both(t, func(t *testing.T, w *Weir) {
		w.Price(Model, dollar, dollar)
		limits := List(TPM(1000), Limit("TOKEN", "DAY", 1000), Budget("DAY", "10"))
		key := w.Key(w.Group(Policy(limits, M{"brake": M{"at_percent": 90, "limits": List(RPM(100))}})))
		for range 10 {
			w.Settle(w.Reserve(key, 1), 1).Is(200)
		}
		w.B.Admit(key, 1).Is(429, code, "budget_limit")
		counters(w.Client, "key="+prefixOf(key)).Has(`items.#(counter=="tpd").used`, 10)
	})
}

func TestARecordThatWasHiddenCountsWhatWasUsedMeanwhile(t *testing.T) {
	Both(t, func(t *testing.T, w *Weir) {
		root := w.Group()
		child := w.Group(Under(root))
		key, hider := w.Key(child), Groups+"/"+child+"/end_users/u"
		w.Write("PUT", Groups+"/"+root+"/end_users/u", M{"limits": List(Limit("TOKEN", "DAY", 100))})
		w.Settle(w.Reserve(key, 10, as("u")), 10).Is(200)
		w.Write("PUT", hider, M{"limits": List()})
		w.Settle(w.B.Reserve(key, 500, as("u")), 500).Is(200)
		w.Write("DELETE", hider, nil)
		w.Admit(key, 80, as("u")).Is(429, layer, "end_user")
	})
}

func TestARefundTakesNothingFromAWindowThatNeverHeldTheEstimate(t *testing.T) {
	Both(t, func(t *testing.T, w *Weir) {
		group := w.Group(Policy(List(TPM(300))))
		key := w.Key(group, Policy(List(TPM(6000))))
		w.Reserve(key, 1)
		w.Patch(group, Policy(List()))
		uncounted := w.Reserve(key, 5000)
		w.Patch(group, Policy(List(TPM(300))))
		w.Reserve(key, 290)
		w.B.Settle(uncounted, 0).Is(200)
		counters(w.Client, "key="+prefixOf(key)).Has(`items.#(layer=="group").used`, 291, `items.#(layer=="key").used`, 291)
	})
}

func TestAnEndUserBudgetCostsWorkOnlyForThoseWhoComeBack(t *testing.T) {
	Both(t, func(t *testing.T, w *Weir) {
		const past = 50_000
		w.Price(Model, dollar, dollar)
		group := w.Group()
		key := w.Key(group)
		w.Settle(w.Reserve(key, 3, as("u0")), 3).Is(200)
		w.Number(`WITH RECURSIVE n (i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < $1)
			INSERT INTO ledger (admitted_us, nonce, ended_ms, input_tokens, output_tokens, cached_input_tokens, cache_write_tokens, cost_nanos, late, workspace_id,
				status, key_prefix, group_id, group_path, external_entity_id, user_id, end_user, client_ip, model, request_id, metadata)
			SELECT admitted_us, i, ended_ms, input_tokens, output_tokens, cached_input_tokens, cache_write_tokens, cost_nanos, late, workspace_id,
				status, key_prefix, group_id, group_path, external_entity_id, user_id, 'u' || i, client_ip, model, request_id, metadata FROM ledger, n RETURNING 1`, past)
		w.Patch(group, Policy(List(), M{"end_user_limits": List(Budget("MONTH", "5"))}))
		for turn, user := range []string{"u7", "u49999", "u0"} {
			w.On(turn).Admit(key, 3, as(user)).Is(429, "error._extra.remaining", "2")
		}
		w.Admit(key, 5, as("new")).Is(200)
		if w.Redis != nil {
			fields := w.Redis.Command("EVAL", "local n = 0 for _, key in ipairs(redis.call('KEYS', '*{default}:bin:*')) do n = n + redis.call('HLEN', key) - 1 end return n", "1", "{default}")
			equal(t, "the heads and runs of four end users and their family, and one reservation", fields, "11")
		}
	})
}

func TestAFamilyWithLittleHistoryIsRebuiltOnceForAllItsMembers(t *testing.T) {
	Both(t, func(t *testing.T, w *Weir) {
		key := w.Key(w.Group(Policy(List(), M{"end_user_limits": List(Limit("TOKEN", "MONTH", 10))})))
		for i := range 10 {
			w.Settle(w.Reserve(key, int64(i), as(fmt.Sprint(i))), int64(i)).Is(200)
		}
		lost := w.Reserve(key, 1, as("in flight"))
		w.Restart()
		for i := range 20 {
			w.Admit(key, 0, as(fmt.Sprint(i)), dryRun).Is(200, left, 10-i%10*(1-i/10))
		}
		equal(t, "rebuilds", scrape(w.Client)[rebuilds], 1)
		w.B.Settle(lost, 8).Is(200)
		w.Admit(key, 0, as("in flight"), dryRun).Is(200, left, 2)
	})
}

func TestASettleWhoseSumFailsIsCountedWhenItsLeaseEnds(t *testing.T) {
	Both(t, func(t *testing.T, w *Weir) {
		group := w.Group()
		key := w.Key(group)
		early := w.Reserve(key, 10, M{"lease_seconds": 5})
		w.Patch(group, Policy(List(Limit("TOKEN", "MONTH", 1000))))
		w.Admit(key, 0, dryRun).Is(200, left, 990)

		w.Row(nil, "ALTER TABLE ledger_rollups RENAME TO out_of_reach")
		w.Settle(early, 990).Is(503)
		w.Row(nil, "ALTER TABLE out_of_reach RENAME TO ledger_rollups")
		equal(t, "the ledger's tokens", w.Number("SELECT sum(input_tokens + output_tokens) FROM ledger"), 990)
		w.Clock.Advance(6 * time.Second)
		Eventually(t, "the quota has the Settle", func() bool { return w.B.Admit(key, 900, dryRun).Status == 429 })
		w.Admit(key, 10).Is(200, left, 0)
	})
}

func TestARepeatedLateSettleChargesNothingAfterALoss(t *testing.T) {
	Both(t, func(t *testing.T, w *Weir) {
		key := w.Key(w.Group(Policy(List(TPM(300)))))
		late := w.Reserve(key, 10, M{"lease_seconds": 1})
		w.Clock.Advance(2 * time.Second)
		Eventually(t, "it has expired", func() bool { return w.Number("SELECT count(*) FROM ledger WHERE status = 'expired'") == 1 })
		w.Settle(late, 250).Is(200, "duplicate", false)
		w.Restart()
		w.Settle(late, 250).Is(200, "duplicate", true)
		w.Admit(key, 300).Is(200)
	})
}

func TestNoAllowanceIsFreshAfterTheClockStepsBack(t *testing.T) {
	t.Parallel()
	for _, step := range []time.Duration{2 * time.Second, time.Hour} {
		t.Run(step.String(), func(t *testing.T) {
			t.Parallel()
			for name, start := range map[string]func(testing.TB, ...Option) *Weir{"embedded": Embedded, "shared": Shared} {
				t.Run(name, func(t *testing.T) {
					var back atomic.Int64
					w := start(t, func(c *server.Config) {
						clock := c.Clock
						c.Clock = func() time.Time { return clock().Add(-time.Duration(back.Load())) }
					})
					// The key is born after the time that the clock goes back to, and in another day.
					w.Clock.Set("2026-01-15T00:00:01Z")
					key := w.Key(w.Group(Policy(List(RPM(1), Limit("TOKEN", "DAY", 100)))))
					w.Settle(w.Reserve(key, 70), 70).Is(200)
					back.Store(int64(step))
					w.B.Admit(key, 1).Is(429, code, "rpm_limit")
					w.Restart()
					w.Admit(key, 31).Is(429, code, "tpd_limit")
					w.B.Admit(key, 30).Is(200)
				})
			}
		})
	}
}
