package blackbox

import (
	"fmt"
	"testing"
	"time"

	. "github.com/weir-limits/weir/server/internal/test/servertest"
)

func TestAReservationKeepsItsPriceThroughChangesAndLosses(t *testing.T) {
	Both(t, func(t *testing.T, w *Weir) {
		key := w.Key(w.Group())
		perSearch := func(usd string) M { return rates("0", "0", M{"fees_usd": M{"web_search": usd}}) }
		reservations := map[string]string{}
		reserveAt := func(slug, usd string) {
			putPrice(w.Client, slug, perSearch(usd))
			reservations[usd] = w.Reserve(key, 1, M{"lease_seconds": 86_400})
		}
		reserveAt("*", "1")
		reserveAt("*", "2")
		reserveAt(Model, "3")
		w.Price(Model, "5", "5")
		reserveAt(Model, "4")
		w.Write("DELETE", modelRecords+Model, nil)
		reserveAt(Model, "5")
		reserveAt(Model, "3")
		w.Write("DELETE", modelRecords+Model, nil)
		w.Write("DELETE", modelRecords+"*", nil)
		w.Restart()
		for usd, reservation := range reservations {
			w.B.Settle(reservation, 0, used(1, 1, M{"uses": M{"web_search": 1}})).Is(200, "cost_usd", usd)
		}
	})
}

func TestAFormerPriceLastsAsLongAsAReservationAndNoLonger(t *testing.T) {
	Both(t, func(t *testing.T, w *Weir) {
		kept := func() int64 {
			return w.Number("SELECT count(*) FROM documents WHERE kind = 'model' AND body LIKE '%priority%'")
		}
		key := w.Key(w.Group())
		putPrice(w.Client, Model, priority)
		reservation := w.Reserve(key, 1, M{"lease_seconds": 86_400})
		putPrice(w.Client, Model, searching)
		// A reservation gets this old by being renewed, or if Redis loses it before its lease ends.
		if w.Config.Shared() {
			w.FlushRedis()
			w.Clock.Advance(34 * 23 * time.Hour)
		} else {
			for range 34 {
				w.Clock.Advance(23 * time.Hour)
				w.Do("POST", "/v1/renew", M{"reservation": reservation, "lease_seconds": 86_400}).Is(200)
			}
		}
		putPrice(w.Client, Model, longContext)
		w.B.Settle(reservation, 0, used(10_000, 1000, onTier("priority"))).Is(200, "cost_usd", "0.045")
		equal(t, "records with the first price", kept(), 1)
		w.Clock.Advance(48 * time.Hour)
		putPrice(w.Client, Model, searching)
		equal(t, "records with the first price, two days on", kept(), 0)
	})
}

// hugePrice has as many variants and fees as a price may, and differs for each serial number.
func hugePrice(serial int) M {
	var list []M
	for i := range 32 {
		list = append(list, M{"above_input_tokens": i, "price": M{"fees_usd": manyNames(32, "999999.999999999")}})
	}
	return rates("0", "0", M{"request_usd": fmt.Sprint(serial + 1)}, variants(list...))
}

func TestATokenDoesNotGrowWithItsPrice(t *testing.T) {
	Both(t, func(t *testing.T, w *Weir) {
		key := w.Key(w.Group())
		putPrice(w.Client, Model, rates("0", "0", M{"request_usd": "1"}))
		small := w.Reserve(key, 5)
		putPrice(w.Client, Model, hugePrice(0))
		equal(t, "the token's length", len(w.Reserve(key, 5)), len(small))
	})
}

func TestAFullHistoryOfPricesRefusesOnlyANewOneToKeep(t *testing.T) {
	t.Parallel()
	w := Embedded(t)
	key := w.Key(w.Group())
	putPrice(w.Client, Model, hugePrice(0))
	reservation := w.Reserve(key, 5)
	for serial := 1; serial < 12; serial++ {
		putPrice(w.Client, Model, hugePrice(serial))
	}
	w.Do("PUT", modelRecords+Model, M{"price": searching}).Is(400, "error.param", "price")
	w.Write("PUT", modelRecords+Model, M{"price": hugePrice(11), "policy": M{"limits": List(RPM(5))}})
	putPrice(w.Client, Model, hugePrice(3))
	w.Price(Model, "1", "2")
	w.Write("DELETE", modelRecords+Model, nil)
	w.Settle(reservation, 5).Is(200, "cost_usd", "1")
	w.Clock.Advance(34 * 24 * time.Hour)
	putPrice(w.Client, Model, searching)
}

func TestAnExpiredRequestIsChargedItsEstimateAtItsTier(t *testing.T) {
	Both(t, func(t *testing.T, w *Weir) {
		putPrice(w.Client, Model, priority)
		key := w.Key(w.Group(Policy(List(Budget("DAY", "0.1")))))
		asked := M{"service_tier": "priority", "max_output_tokens": 1000, "cached_input_tokens": 7, "lease_seconds": 1, "request_id": "r"}
		reservation := w.Reserve(key, 10_000, asked)
		w.Price(Model, "1", "1")
		equal(t, "the retry's reservation", w.B.Reserve(key, 10_000, asked), reservation)
		w.Clock.Advance(2 * time.Second)
		Eventually(t, "the estimate is in the ledger", func() bool {
			return w.Number("SELECT count(*) FROM ledger WHERE cost_nanos = 45000000 AND service_tier = 'priority' AND cached_input_tokens = 7") == 1
		})
		w.Admit(key, 55_001).Is(429)
		w.B.Settle(reservation, 0, used(10_000, 1000, onTier("default"))).Is(200, "cost_usd", "0.0225")
		w.Get(billingEvents).Has("items.0.service_tier", "default")
		w.Admit(key, 77_501).Is(429)
		w.Admit(key, 77_500).Is(200)
	})
}

func TestAReservationWhosePriceARestoreHasLostIsStillSettled(t *testing.T) {
	Both(t, func(t *testing.T, w *Weir) {
		key := w.Key(w.Group(everyModel))
		w.Price("*", "1", "1")
		putPrice(w.Client, Model, priority)
		first, second := w.Reserve(key, 10_000, onTier("priority")), w.Reserve(key, 10_000, onTier("priority"))
		w.Number("DELETE FROM documents WHERE kind = 'model' AND id = $1 RETURNING 1", Model)
		w.Restart()
		w.B.Settle(first, 5000).Is(200, "cost_usd", "0.005")
		w.Write("DELETE", modelRecords+"*", nil)
		w.B.Settle(second, 5000).Is(200, "cost_usd", "0.025")
	})
}
