package blackbox

import (
	"net/http"
	"testing"
	"time"

	. "github.com/weir-limits/weir/server/internal/test/servertest"
)

func grow(c *Client, reservation string, output int64, more ...M) Reply {
	c.T.Helper()
	return c.Do(http.MethodPost, "/v1/renew", plus(M{"reservation": reservation, "max_output_tokens": output}, more...))
}

func TestAReservationGrowsOnceAndOnlyABudgetStopsIt(t *testing.T) {
	Both(t, func(_ *testing.T, w *Weir) {
		group, key := budgeted(w, Budget("MONTH", "0.1"), TPM(1000), Slots(1), Limit("REQUEST", "DAY", 1))
		reservation := w.Reserve(key, 0, capOf(1000))
		w.Price(Model, "1000", "1000")
		for i, output := range []int64{4000, 4000, 2000} {
			grow(w.On(i), reservation, output).Is(http.StatusOK, "max_output_tokens", 4000)
		}
		grow(w.Client, reservation, 0, M{"input_tokens": 10_000}).Is(http.StatusOK, "max_output_tokens", 4000)
		grow(w.Client, reservation, 9001).Is(http.StatusTooManyRequests, "error.code", "budget_limit", "error._extra.remaining", "0.05")
		budgetOf(w.Client, group).Has("items.0.used_usd", "0.05", "items.0.reserved_usd", "0.05")
		for _, want := range []int64{6500, 7750, 8375, 8687, 8943, 9000} {
			grow(w.Client, reservation, 50_000, fit).Is(http.StatusOK, "max_output_tokens", want)
		}
		if denial := grow(w.Client, reservation, 50_000, fit).Is(http.StatusTooManyRequests, "error.code", "budget_limit"); denial.Get("error._extra.held_by_reservations").Exists() {
			w.T.Errorf("a request cannot wait for itself to end: %s", denial.Raw)
		}
		counters(w.Client, "group_id="+group+"&counter=tpm").Has("items.0.used", 1000)

		w.On(1).Settle(reservation, 0, used(0, 700)).Is(http.StatusOK, "cost_usd", "0.007")
		budgetOf(w.Client, group).Has("items.0.used_usd", "0.007")
		counters(w.Client, "group_id="+group+"&counter=tpm").Has("items.0.used", 700)
		grow(w.Client, reservation, 9001).Has("error.code", "reservation_closed")
		grow(w.Client, reservation, -1).Is(http.StatusBadRequest, "error.param", "max_output_tokens")
	})
}

func TestRacingRisesFitTheBudgetTogether(t *testing.T) {
	Both(t, func(t *testing.T, w *Weir) {
		group, key := budgeted(w, Budget("MONTH", "0.1"))
		var reservations []string
		for range 24 {
			reservations = append(reservations, w.Reserve(key, 0, capOf(0)))
		}
		replies := together(2*len(reservations), func(i int) Reply { return grow(w.On(i), reservations[i/2], 1000) })
		equal(t, "calls granted, two for each of ten reservations", withStatus(http.StatusOK, replies), 20)
		budgetOf(w.Client, group).Has("items.0.used_usd", "0.1")
	})
}

func TestAnExpiredReservationIsChargedItsGrowthUntilALateSettle(t *testing.T) {
	Both(t, func(t *testing.T, w *Weir) {
		group, key := budgeted(w, Budget("MONTH", "0.1"))
		reservation := w.Reserve(key, 0, capOf(1000))
		grow(w.Client, reservation, 8000).Is(http.StatusOK)
		w.Admit(key, 0, capOf(3000)).Is(http.StatusTooManyRequests, "error.retry_after_seconds", 1)
		w.Clock.Advance(time.Hour)
		Eventually(t, "the expiry", func() bool {
			return w.Admit(key, 0, capOf(3000)).Get("error.retry_after_seconds").Int() > 1
		})
		if output := w.Number("SELECT output_tokens FROM ledger"); output != 8000 {
			t.Errorf("the ledger has %d tokens", output)
		}
		budgetOf(w.Client, group).Has("items.0.used_usd", "0.08")
		for i := range 2 {
			w.On(i).Settle(reservation, 0, used(0, 2500)).Is(http.StatusOK)
			budgetOf(w.Client, group).Has("items.0.used_usd", "0.025")
		}
	})
}

func TestGrowthIsCountedOnceThroughARebuildAndMidnight(t *testing.T) {
	Both(t, func(_ *testing.T, w *Weir) {
		w.Clock.Set("2031-05-10T23:59:00Z")
		group, key := budgeted(w, Budget("MONTH", "1"))
		reservation := w.Reserve(key, 0, capOf(1000))
		grow(w.Client, reservation, 2000).Is(http.StatusOK)
		w.Patch(group, Policy(List(Budget("MONTH", "1"), Limit("OUTPUT_TOKEN", "DAY", 5000))))
		has := func(usd string, today int64) {
			w.T.Helper()
			budgetOf(w.Client, group).Has("items.0.used_usd", usd)
			counters(w.Client, "group_id="+group+"&counter=otpd").Has("items.0.used", today)
		}
		has("0.02", 2000)
		grow(w.Client, reservation, 5001).Is(http.StatusTooManyRequests, "error.code", "otpd_limit")
		grow(w.Client, reservation, 3000).Is(http.StatusOK)
		has("0.03", 3000)
		w.Clock.Advance(2 * time.Minute)
		grow(w.Client, reservation, 3500).Is(http.StatusOK)
		has("0.035", 500)
		w.Settle(reservation, 0, used(0, 3200))
		has("0.032", 0)
	})
}

func TestGrowthOutlivesARestartOfTheServers(t *testing.T) {
	Both(t, func(_ *testing.T, w *Weir) {
		group, key := budgeted(w, Budget("MONTH", "0.1"))
		reservation := w.Reserve(key, 0, capOf(1000))
		grow(w.Client, reservation, 6000).Is(http.StatusOK)
		w.RestartServers()
		grow(w.Client, reservation, 7000).Is(http.StatusOK)
		budgetOf(w.Client, group).Has("items.0.used_usd", "0.07")
		w.Settle(reservation, 0, used(0, 100))
		budgetOf(w.Client, group).Has("items.0.used_usd", "0.001")
	})
}
