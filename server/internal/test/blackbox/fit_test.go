package blackbox

import (
	"net/http"
	"testing"

	. "github.com/weir-limits/weir/server/internal/test/servertest"
)

var fit = M{"fit_output": true}

func capOf(tokens int64) M { return M{"max_output_tokens": tokens} }

// budgeted returns a group with some limits, and its key, on a model whose output costs a cent for 1,000 tokens.
func budgeted(w *Weir, limits ...M) (group, key string) {
	w.Price(Model, "1", "10", M{"max_output_tokens": 16_000})
	group = w.Group(Policy(limits))
	return group, w.Key(group)
}

func budgetOf(c *Client, group string) Reply {
	c.T.Helper()
	return counters(c, "group_id="+group+"&counter=budget")
}

func TestAFittedCapLeavesRoomForOthers(t *testing.T) {
	Both(t, func(_ *testing.T, w *Weir) {
		group, key := budgeted(w, Budget("MONTH", "0.04"))
		var last string
		for i, want := range []int64{2000, 1000, 500, 256} {
			last = w.On(i).Admit(key, 0, fit).Is(http.StatusOK, "max_output_tokens", want, "output_limited", true).Text("reservation")
		}
		w.Admit(key, 0, fit).Is(http.StatusTooManyRequests, "error.code", "budget_limit", "error.retry_after_seconds", 1, "error._extra.held_by_reservations", true)
		w.Settle(last, 0, used(0, 0))
		w.Admit(key, 0, fit).Is(http.StatusOK, "max_output_tokens", 256)
		budgetOf(w.Client, group).Has("items.0.used_usd", "0.03756", "items.0.reserved_usd", "0.03756")
	})
}

func TestTheLastOfABudgetIsGrantedAndThenItIsSpent(t *testing.T) {
	Both(t, func(t *testing.T, w *Weir) {
		_, key := budgeted(w, Budget("MONTH", "0.001"))
		granted := w.Admit(key, 100, fit).Is(http.StatusOK, "max_output_tokens", 90)
		w.Settle(granted.Text("reservation"), 0, used(100, 80))
		if wait := w.Admit(key, 0, fit).Is(http.StatusTooManyRequests, "error.code", "budget_limit").Get("error.retry_after_seconds").Int(); wait < 3600 {
			t.Errorf("a spent budget quotes %d s", wait)
		}
	})
}

func TestWhichCapIsGranted(t *testing.T) {
	Both(t, func(t *testing.T, w *Weir) {
		rich, tight, quota := Budget("MONTH", "1000"), Budget("MONTH", "0.1"), Limit("TOKEN", "DAY", 3000)
		for _, c := range []struct {
			limit, request M
			want           int64
			limited        bool
		}{
			{rich, M{}, 16_000, false},
			{rich, M{"choices": 3}, 48_000, false},
			{rich, capOf(100_000), 100_000, false},
			{RPM(5), M{}, 16_000, false},
			{Budget("MONTH", "0.1", M{"soft": true}), M{}, 16_000, false},
			{tight, capOf(9000), 9000, false},
			{tight, capOf(11_000), 4900, true},
			{tight, M{"choices": 128}, 128 * 77, true},
			{quota, M{}, 500, true},
			{Limit("OUTPUT_TOKEN", "MONTH", 3000), M{}, 1500, true},
			{Limit("INPUT_TOKEN", "DAY", 1000), M{}, 16_000, false},
		} {
			_, key := budgeted(w, c.limit)
			for range 2 {
				w.Admit(key, 1000, fit, c.request, M{"request_id": "again"}).Is(http.StatusOK, "max_output_tokens", c.want, "output_limited", c.limited)
			}
		}
		key := w.Key(w.Group(everyModel, Policy(List(Limit("TOKEN", "DAY", 1e6)))))
		w.Admit(key, 0, fit, M{"model": "unlisted"}).Is(http.StatusOK, "max_output_tokens", 32_768)
		if w.Admit(w.Key(w.Group(Policy(List(tight), M{"fit_output": false}))), 0, fit).Is(http.StatusOK).Get("max_output_tokens").Exists() {
			t.Error("a cap was granted though the policy switches fitting off")
		}
		w.Admit(key, 0, fit, M{"choices": 65_537}).Is(http.StatusBadRequest, "error.param", "choices")
	})
}

func TestAFittedCapIsNotReservedAgainstRateLimits(t *testing.T) {
	Both(t, func(_ *testing.T, w *Weir) {
		w.Price(Model, "1", "10")
		group := w.Group(Policy(List(Budget("MONTH", "1000"), TPM(5000), Limit("TOKEN", "DAY", 1e6)), M{"default_output_tokens": 400}))
		key := w.Key(group)
		var reservation string
		for i := range int64(10) {
			reservation = w.Admit(key, 100, fit).Is(http.StatusOK, "max_output_tokens", 32_768, "tokens.remaining", 4500-500*i).Text("reservation")
		}
		w.Settle(reservation, 0, used(100, 50))
		counters(w.Client, "group_id="+group+"&counter=tpm").Has("items.0.used", 4650, "items.0.reserved", 4500)
		counters(w.Client, "group_id="+group+"&counter=tpd").Has("items.0.used", 9*32_868+150, "items.0.reserved", 9*32_868)
	})
}

func TestRequestsThatAskAtOnceShareABudget(t *testing.T) {
	Both(t, func(t *testing.T, w *Weir) {
		_, key := budgeted(w, Budget("DAY", "0.2"))
		var caps []int64
		var sum, granted int64
		for _, reply := range together(30, func(i int) Reply { return w.On(i).Admit(key, 0, fit) }) {
			tokens := reply.Get("max_output_tokens").Int()
			caps, sum, granted = append(caps, tokens), sum+tokens, granted+min(1, tokens)
		}
		if sum > 20_000 || sum <= 20_000-256 || granted < 7 {
			t.Errorf("the caps are %v", caps)
		}
	})
}

func TestAFallbackIsFittedAtItsOwnPrice(t *testing.T) {
	Both(t, func(_ *testing.T, w *Weir) {
		w.Price(Model, "1000", "1000")
		w.Price("mini", "0", "1")
		key := w.Key(w.Group(everyModel,
			Policy(List(Budget("DAY", "0.01")), M{"on_budget_exceeded": "FALLBACK", "fallback_chain": []string{"mini"}})))
		w.Admit(key, 5, fit).Is(http.StatusOK, "model", "mini", "max_output_tokens", 5000)
	})
}

func TestAQueueWaitsForRoomThatReservationsHold(t *testing.T) {
	Both(t, func(_ *testing.T, w *Weir) {
		w.Price(Model, "1", "10")
		key := w.Key(w.Group(Policy(List(Budget("MONTH", "0.1")), M{"on_budget_exceeded": "QUEUE"})))
		holder := w.Reserve(key, 0, capOf(10_000))
		held := waitInQueue(w, w.B, key, 0, fit)
		w.Settle(holder, 0, used(0, 2000)).Is(http.StatusOK)
		(<-held).Is(http.StatusOK, "max_output_tokens", 4000)
	})
}

func TestExtrasAreReservedAtTheirDearestRate(t *testing.T) {
	Both(t, func(_ *testing.T, w *Weir) {
		putPrice(w.Client, Model, rates("1", "10", M{"cache_write_usd_per_million": "2", "cache_write_1h_usd_per_million": "3", "audio_input_usd_per_million": "5",
			"reasoning_usd_per_million": "20", "audio_output_usd_per_million": "40", "fees_usd": M{"web_search": "0.5"}}))
		for want, extras := range map[string]M{
			"0.021": {}, "0.022": {"cache_write": true}, "0.023": {"cache_write_1h": true}, "0.025": {"audio_input": true, "cache_write": true},
			"0.041": {"audio_output": true}, "1.021": {"uses": M{"web_search": 2, "unpriced": 9}},
		} {
			group := w.Group(Policy(List(Budget("DAY", "5"))))
			reservation := w.Reserve(w.Key(group), 1000, capOf(1000), M{"extras": extras})
			budgetOf(w.Client, group).Has("items.0.used_usd", want)
			w.Settle(reservation, 0, used(1000, 1000))
			budgetOf(w.Client, group).Has("items.0.used_usd", "0.011")
		}
		putPrice(w.Client, Model, rates("1", "10", variants(M{"service_tier": "odd", "price": rates("2", "5")})))
		group := w.Group(Policy(List(Budget("DAY", "5"))))
		w.Reserve(w.Key(group), 1000, capOf(1000), onTier("odd"), M{"extras": M{}})
		budgetOf(w.Client, group).Has("items.0.used_usd", "0.012")
		w.Admit("key", 0, M{"extras": M{"uses": M{"web_search": -1}}}).Is(http.StatusBadRequest, "error.param", "extras.uses.web_search")
	})
}

func TestAFittedCapRaisesNoAlertUntilItIsSpent(t *testing.T) {
	Both(t, func(t *testing.T, w *Weir) {
		receiver := NewReceiver(t)
		w.Price(Model, "1", "10")
		limits := List(Budget("MONTH", "0.1", M{"alert_at_percent": []int{10, 30}}), Budget("MONTH", "0.02", M{"soft": true}))
		key := w.Key(w.Group(Policy(limits, M{"alerts": M{"webhook_url": receiver.URL}})))
		first := w.Admit(key, 0, fit).Is(http.StatusOK, "warnings", List()).Text("reservation")
		w.Reserve(key, 0, fit)
		w.Settle(first, 0, used(0, 1500))
		receiver.Await(1)[0].Has("data.percent", 10, "data.usedUsd", "0.015")
	}, AllowLoopback)
}
