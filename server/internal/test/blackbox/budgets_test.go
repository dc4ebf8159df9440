package blackbox

import (
	"fmt"
	"math/rand/v2"
	"testing"
	"time"

	"github.com/weir-limits/weir/server/internal/core/money"
	. "github.com/weir-limits/weir/server/internal/test/servertest"
)

func TestABudgetIsSharedByReplicas(t *testing.T) {
	Both(t, func(t *testing.T, w *Weir) {
		w.Price(Model, "100", "100")
		key, passed := w.Key(w.Group(Policy(List(Budget("MONTH", "1"))))), 0
		for i := range 20 {
			if reply := w.On(i).Admit(key, 1000); reply.Status == 200 {
				w.On(i+1).Settle(reply.Text("reservation"), 1000).Is(200, "cost_usd", "0.1")
				passed++
			} else {
				reply.Is(429, code, "budget_limit", "error.type", "insufficient_quota", "error._extra.limit", "1", "error._extra.remaining", "0")
			}
		}
		equal(t, "passes", passed, 10)
	})
}

func TestABudgetNeedsAPriceAndAReservationKeepsIt(t *testing.T) {
	Both(t, func(t *testing.T, w *Weir) {
		key := w.Key(w.Group(Policy(List(Budget("DAY", "10")))))
		w.Admit(key, 1).Is(403, code, "model_not_priced")
		w.Price(Model, dollar, dollar)
		reservation := w.Reserve(key, 5)
		w.Price(Model, "0", "0")
		w.B.Settle(reservation, 12).Is(200, "cost_usd", "12")
		w.B.Reserve(key, 1000)
		w.Price(Model, "0", "1")
		w.B.Admit(key, 0).Is(429)
	})
}

func TestSpendSurvivesReapplyingAndARestart(t *testing.T) {
	Both(t, func(t *testing.T, w *Weir) {
		w.Price(Model, dollar, dollar)
		budget := Policy(List(Budget("MONTH", "10")))
		group := w.Group(budget)
		key := w.Key(group)
		w.Settle(w.Reserve(key, 2), 7).Is(200)
		w.Patch(group, budget)
		w.Restart()
		counters(w.B, "group_id="+group).Has("items.0.used_usd", "7", "items.0.reset_at", "2026-02-01T00:00:00Z")
		w.Admit(key, 4).Is(429)
		w.Reserve(key, 3)
	})
}

func TestAReservationSettlesOnceAfterItsCountersAreLost(t *testing.T) {
	Both(t, func(t *testing.T, w *Weir) {
		key := w.Key(w.Group(M{"policy": M{"end_user_limits": List(Limit("TOKEN", "DAY", 100))}}))
		before, after := w.Reserve(key, 30, as("u")), w.Reserve(key, 30, as("u"))
		w.Restart()
		w.Settle(before, 11).Is(200)
		w.Reserve(key, 1, as("u"))
		for i := range 3 {
			w.On(i).Settle(after, 22).Is(200, "duplicate", i > 0)
		}
		w.B.Admit(key, 0, as("u")).Is(200, left, 66)
	})
}

func TestAQuotaAddedAtNoonCountsTheMorning(t *testing.T) {
	Both(t, func(t *testing.T, w *Weir) {
		root := w.Group(Cascading)
		key, who := w.Key(w.Group(Under(root)), M{"user_id": "ada"}), M{"end_user": "u", "client_ip": "192.0.2.7"}
		w.Settle(w.Reserve(key, 1, who), 999).Is(200)
		w.Clock.Set("2026-01-15T08:00:00Z")
		w.Settle(w.Reserve(key, 1, who), 30).Is(200)
		w.Settle(w.Reserve(w.Key(w.Group()), 1, M{"end_user": "u", "model": Model}), 0).Is(200)
		open := w.Reserve(key, 20, who, M{"lease_seconds": 86_400})
		w.Clock.Set("2026-01-15T12:00:00Z")

		quota := List(Limit("TOKEN", "DAY", 100))
		everywhere := Policy(quota, M{"end_user_limits": quota, "ip_limits": quota})
		w.Patch(root, everywhere, OnModel(quota...))
		w.Write("PUT", "/v1/gateway/users/ada", Policy(quota))
		w.Write("PUT", "/v1/gateway/models/*", Policy(quota))
		used := func(want int) {
			t.Helper()
			counters(w.B, "end_user=u&client_ip=192.0.2.7&key="+prefixOf(key)).Has("items.#.used", []int{want, want, want, want, want, want})
		}
		used(50)
		w.Reserve(key, 1, who)
		w.Settle(open, 5).Is(200)
		used(36)

		// Usage while a quota is lifted counts when it comes back.
		w.Patch(root, M{"policy": nil}, OnModel())
		w.Settle(w.Reserve(key, 1, who), 4).Is(200)
		w.Patch(root, everywhere, OnModel(quota...))
		used(40)
	})
}

func TestCalendarsFollowRealDaysAndMonths(t *testing.T) {
	Both(t, func(t *testing.T, w *Weir) {
		w.Price(Model, dollar, dollar)
		for _, period := range []struct{ zone, unit, spent, last string }{
			{"UTC", "MONTH", "2026-01-14T12:00:00Z", "2026-01-31T23:59:59Z"},
			{"America/New_York", "DAY", "2026-03-08T05:00:00Z", "2026-03-09T03:59:59Z"},
			{"Asia/Tokyo", "MONTH", "2026-06-30T15:00:00Z", "2026-07-31T14:59:59Z"},
		} {
			w.Clock.Set(period.spent)
			key := w.Key(w.Group(Policy(List(Budget(period.unit, "5")), M{"time_zone": period.zone})))
			w.Settle(w.Reserve(key, 5), 5).Is(200)
			w.Clock.Set(period.last)
			w.B.Admit(key, 1).Is(429, retry, 1)
			w.Clock.Advance(time.Second)
			w.B.Reserve(key, 5)
		}
	})
}

func TestEveryBudgetEqualsTheLedgerAfterRandomTraffic(t *testing.T) {
	Both(t, func(t *testing.T, w *Weir) {
		w.Write("PUT", "/v1/gateway/models/"+Model, M{"price": M{"input_usd_per_million": "2.999999937", "output_usd_per_million": "14.37", "cached_input_usd_per_million": "0.000000071"}})
		budget := List(Budget("MONTH", "9000"))
		root := w.Group(Cascading, Policy(budget))
		groups := []string{w.Group(Under(root), Policy(budget)), w.Group(Under(root), Policy(budget))}
		keys := []string{w.Key(groups[0], Policy(budget)), w.Key(groups[1])}

		const workers, rounds, size = 4, 10, 250
		replies := together(workers, func(worker int) (last Reply) {
			random := rand.New(rand.NewPCG(1, uint64(worker)))
			for round := range rounds {
				if worker == 0 && round == rounds/2 {
					// This budget is rebuilt while the other workers admit and settle.
					w.Do("PATCH", keyPath(groups[1], keys[1]), Policy(budget))
				}
				requests := make([]M, size)
				for i := range requests {
					requests[i] = AdmitBody(keys[random.IntN(2)], random.Int64N(3000), M{"max_output_tokens": random.Int64N(900)})
				}
				for i, reservation := range rpc(w.On(worker), "AdmissionService/BatchAdmit", M{"requests": requests}).Get("results.#.response.reservation").Array() {
					input := random.Int64N(4000)
					requests[i] = M{"reservation": reservation.String(), "usage": M{"input_tokens": input, "output_tokens": random.Int64N(1200), "cached_input_tokens": random.Int64N(input + 1)}}
				}
				last = rpc(w.On(worker+round), "AdmissionService/BatchSettle", M{"requests": requests})
			}
			return last
		})
		equal(t, "workers that finished", withStatus(200, replies), workers)
		equal(t, "settled rows", w.Number("SELECT count(*) FROM ledger WHERE status = 'settled'"), workers*rounds*size)
		sum := func(group string) string {
			return money.Format(w.Number("SELECT sum(cost_nanos) FROM ledger WHERE group_path LIKE $1", fmt.Sprint("%/", group, "/%")))
		}
		for range 2 {
			for i, key := range keys {
				counters(w.B, "key="+prefixOf(key)).Has("items.#.used_usd", []string{sum(groups[i]), sum(groups[i]), sum(root)})
			}
			w.Restart()
		}
	})
}
