package blackbox

import (
	"math"
	"testing"
	"time"

	. "github.com/weir-limits/weir/server/internal/test/servertest"
)

func TestTheFirstSettleWins(t *testing.T) {
	Both(t, func(t *testing.T, w *Weir) {
		key := w.Key(w.Group(OnModel(TPM(1000), Limit("TOKEN", "DAY", 2000))))
		reservation := w.Reserve(key, 600)
		replies := together(10, func(i int) Reply { return w.On(i).Settle(reservation, int64(10+i)) })
		won, firsts := replies[0].Get("tokens").Int(), 0
		for _, reply := range replies {
			if !reply.Is(200, "tokens", won, "cost_usd", "0").Get("duplicate").Bool() {
				firsts++
			}
		}
		equal(t, "replies that are not duplicates", firsts, 1)
		equal(t, "tokens in the ledger", w.Number("SELECT sum(input_tokens) FROM ledger"), won)
		counters(w.Client, "key="+prefixOf(key)).Has("items.#.used", []int64{won, won}, "items.#.reserved", []int{0, 0})
	})
}

func TestABadSettleChangesNothing(t *testing.T) {
	Both(t, func(t *testing.T, w *Weir) {
		w.Price(Model, "1", "1")
		key := w.Key(w.Group(OnModel(RPM(10), TPM(1000), Budget("DAY", "1"))))
		reservation := w.Reserve(key, 600)
		for _, bad := range []struct {
			field  string
			fields M
		}{
			{"usage", M{"usage": nil}},
			{"usage", M{"usage": M{}}},
			{"usage.input_tokns", M{"usage": M{"input_tokns": 5, "output_tokens": 5}}},
			{"usage.input_tokens", M{"usage": M{"input_tokens": -600}}},
			{"usage.output_tokens", M{"usage": M{"output_tokens": math.MaxInt64}}},
			{"usage.input_tokens", M{"usage": M{"input_tokens": 1.5}}},
			{"usage.cached_input_tokens", M{"usage": M{"input_tokens": 5, "cached_input_tokens": 6}}},
			{"usage.cache_write_tokens", M{"usage": M{"input_tokens": 5, "cached_input_tokens": 3, "cache_write_tokens": 3}}},
			{"metadata", M{"metadata": "text"}},
			{"reservation", M{"reservation": ""}},
			{"reservation", M{"reservation": reservation[:40] + "AAAA" + reservation[44:]}},
			{"reservation", M{"reservation": reservation[:len(reservation)-4]}},
		} {
			w.Settle(reservation, 0, bad.fields).Is(400, param, bad.field)
		}
		query := "key=" + prefixOf(key)
		counters(w.B, query).Has("items.1.used", 600, "items.1.reserved", 600, "items.2.used_usd", "0.0006", "items.2.reserved_usd", "0.0006")
		w.Settle(reservation, 0).Is(200, "@this", M{"tokens": 0, "cost_usd": "0", "duplicate": false})
		counters(w.B, query).Has("items.0.used", 1, "items.1.used", 0, "items.2.remaining_usd", "1")
	})
}

func TestARefundGoesToTheTimeOfAdmission(t *testing.T) {
	Both(t, func(t *testing.T, w *Weir) {
		key := w.Key(w.Group(OnModel(TPM(1000, M{"algorithm": "FIXED_WINDOW"}))))
		w.Clock.Advance(58 * time.Second)
		a := w.Reserve(key, 800)
		w.Clock.Advance(4 * time.Second)
		w.Reserve(key, 900)
		w.B.Settle(a, 0).Is(200)
		w.Admit(key, 0).Is(200, left, 100)

		// A bucket that has refilled since the admission is not refunded again.
		key = w.Key(w.Group(OnModel(TPM(600, M{"algorithm": "TOKEN_BUCKET"}))))
		a = w.Reserve(key, 100)
		w.Clock.Advance(20 * time.Second)
		w.Reserve(key, 500)
		w.B.Settle(a, 0).Is(200)
		w.Admit(key, 0).Is(200, left, 100)

		key = w.Key(w.Group(OnModel(Limit("TOKEN", "DAY", 1000))))
		w.Clock.Set("2026-01-14T23:59:59Z")
		a, b := w.Reserve(key, 800), w.Reserve(key, 1)
		w.Clock.Advance(2 * time.Second)
		w.Reserve(key, 900)
		w.B.Settle(a, 0).Is(200)
		w.B.Settle(b, 500).Is(200)
		w.Admit(key, 0).Is(200, left, 100)
	})
}

func TestAnExcessIsChargedInFullFromNow(t *testing.T) {
	Both(t, func(t *testing.T, w *Weir) {
		key := w.Key(w.Group(OnModel(TPM(100))))
		reservation := w.Reserve(key, 10)
		w.Clock.Advance(50 * time.Second)
		w.B.Settle(reservation, 500).Is(200)
		w.Admit(key, 0).Is(429, retry, 60, "error._extra.remaining", 0)
		counters(w.Client, "key="+prefixOf(key)).Has("items.0.used", 500)
	})
}

func TestEachTokenTypeCountsItsOwnPart(t *testing.T) {
	Both(t, func(t *testing.T, w *Weir) {
		w.Write("PUT", "/v1/gateway/models/"+Model, M{"price": M{"input_usd_per_million": "3", "output_usd_per_million": 15, "cached_input_usd_per_million": "0.0003"}})
		for _, unit := range []string{"MINUTE", "DAY"} {
			key := w.Key(w.Group(Policy(List(Limit("TOKEN", unit, 9000), Limit("INPUT_TOKEN", unit, 9000), Limit("OUTPUT_TOKEN", unit, 9000), Limit("UNCACHED_INPUT_TOKEN", unit, 9000)))))
			reservation := w.Reserve(key, 1000, M{"max_output_tokens": 300})
			counters(w.B, "key="+prefixOf(key)).Has("items.#.used", []int{1300, 1000, 300, 1000})
			w.B.Settle(reservation, 0, M{"usage": M{"input_tokens": 901, "output_tokens": 50, "cached_input_tokens": 701, "cache_write_tokens": 100}}).
				Is(200, "tokens", 951, "cost_usd", "0.001350211")
			counters(w.B, "key="+prefixOf(key)).Has("items.#.used", []int{951, 901, 50, 200})
		}
	})
}

func TestADenialAtOneCounterChargesNoOther(t *testing.T) {
	Both(t, func(t *testing.T, w *Weir) {
		key := w.Key(w.Group(Policy(List(RPM(2), Slots(1)))))
		a := w.Reserve(key, 0)
		w.B.Admit(key, 0).Is(429, code, "concurrency_limit", retry, 1)
		w.B.Settle(a, 0).Is(200)
		w.Reserve(key, 0)
	})
}

func TestALeaseEndsByItselfAndALateSettleCorrectsIt(t *testing.T) {
	Both(t, func(t *testing.T, w *Weir) {
		key, short := w.Key(w.Group(Policy(List(Slots(2), Limit("TOKEN", "MONTH", 1000))))), M{"lease_seconds": 2}
		first, second := w.Reserve(key, 100, short), w.Reserve(key, 100, short)
		w.Admit(key, 0).Is(429)
		w.Clock.Advance(3 * time.Second)
		w.B.Admit(key, 0).Is(200, left, 800)
		Eventually(t, "both are in the ledger", func() bool {
			return w.Number("SELECT coalesce(sum(input_tokens), 0) FROM ledger WHERE status = 'expired'") == 200
		})
		w.Do("POST", "/v1/renew", M{"reservation": first}).Is(400, code, "reservation_closed")
		w.Settle(first, 30).Is(200, "duplicate", false)
		w.B.Settle(first, 30).Is(200, "duplicate", true)
		w.Admit(key, 0).Is(200, left, 870)
		w.Admit(key, 0).Is(429, code, "concurrency_limit")

		w.Clock.Advance(24 * time.Hour)
		w.Settle(second, 0).Is(400, code, "reservation_closed")
		w.Admit(key, 0).Is(200, left, 870)
	})
}

func TestRenewKeepsTheSlot(t *testing.T) {
	Both(t, func(t *testing.T, w *Weir) {
		key := w.Key(w.Group(Policy(List(Slots(1)))))
		reservation := w.Reserve(key, 0, M{"lease_seconds": 2})
		renew := func(seconds int) Reply {
			return w.B.Do("POST", "/v1/renew", M{"reservation": reservation, "lease_seconds": seconds})
		}
		renew(60).Is(200, "expires_at", "2026-01-14T12:01:00Z")
		renew(1).Is(200, "expires_at", "2026-01-14T12:01:00Z")
		renew(86_401).Is(400, param, "lease_seconds")
		w.Clock.Advance(59 * time.Second)
		w.Admit(key, 0).Is(429)
		w.Settle(reservation, 0).Is(200)
		renew(60).Is(400)
		w.Reserve(key, 0)
	})
}
