package blackbox

import (
	"net/http"
	"strings"
	"testing"
	"time"

	. "github.com/weir-limits/weir/server/internal/test/servertest"
)

const grantsRoute = "/v1/gateway/grants"

func grant(c *Client, idempotencyKey, kind, unit string, fields ...M) Reply {
	c.T.Helper()
	return c.TryWrite(http.MethodPost, grantsRoute, plus(M{"idempotency_key": idempotencyKey, "type": kind, "unit": unit}, fields...))
}

func TestAGrantAddsRoomOnceForItsPeriod(t *testing.T) {
	Both(t, func(t *testing.T, w *Weir) {
		group := w.Group(Policy(List(Limit("TOKEN", "DAY", 100))))
		key, topUp := w.Key(group), M{"group_id": group, "amount": 50}
		spend(w.Client, key, 100)
		for _, reply := range together(6, func(i int) Reply { return grant(w.On(i), "order-1", "TOKEN", "DAY", topUp) }) {
			reply.Is(http.StatusOK, "amount", 50, "expires_at", "2026-01-15T00:00:00Z")
		}
		grant(w.Client, "order-1", "TOKEN", "DAY", topUp, M{"amount": 51}).Is(http.StatusBadRequest, "error.param", "idempotency_key")
		w.Restart()
		counters(w.Client, "group_id="+group).Has("items.0.limit", 150, "items.0.granted", 50, "items.0.remaining", 50)
		w.Admit(key, 51).Is(http.StatusTooManyRequests, "error._extra.limit", 150)
		w.Reserve(key, 50)

		w.Clock.Advance(24 * time.Hour)
		grant(w.Client, "order-1", "TOKEN", "DAY", topUp).Is(http.StatusOK)
		counters(w.Client, "group_id="+group).Has("items.0.limit", 100)
		w.Get(grantsRoute+"?group_id="+group).Has("items.#", 1)
		if entries := w.Get("/v1/audit-log?kind=grant").Get("items.#").Int(); entries != 1 {
			t.Errorf("the audit log has %d grants", entries)
		}
	})
}

func TestAWithdrawnGrantStaysWithdrawn(t *testing.T) {
	Both(t, func(_ *testing.T, w *Weir) {
		w.Price(Model, "1000", "1000")
		group := w.Group(Policy(List(Budget("TOTAL", "0"))))
		key, topUp := w.Key(group), M{"group_id": group, "usd": "5"}
		w.Admit(key, 1).Is(http.StatusTooManyRequests, "error.code", "budget_limit", "error.retry_after_seconds", nil)
		id := grant(w.Client, "refunded", "COST", "TOTAL", topUp).Is(http.StatusOK).Text("id")
		grant(w.Client, "kept", "COST", "TOTAL", topUp, M{"usd": "0.5", "note": "Goodwill"}).Is(http.StatusOK)
		spend(w.Client, key, 1000)
		for range 2 {
			w.Write(http.MethodDelete, grantsRoute+"/"+id, nil)
		}
		grant(w.Client, "refunded", "COST", "TOTAL", topUp).Is(http.StatusOK, "id", id, "withdrawn_at", "2026-01-14T12:00:00Z")
		budgetOf(w.Client, group).Has("items.0.limit_usd", "0.5", "items.0.used_usd", "1", "items.0.remaining_usd", "0")
		w.Get(grantsRoute).Has("items.0.note", "Goodwill", "items.1.id", id)
		w.Do(http.MethodDelete, grantsRoute+"/grt_unknown", nil).Is(http.StatusNotFound)
	})
}

func TestAGrantIsOnOneCounter(t *testing.T) {
	Both(t, func(_ *testing.T, w *Weir) {
		daily := func(n int64) []M { return List(Limit("REQUEST", "DAY", n)) }
		root := w.Group(Cascading, Policy(daily(1000)))
		group := w.Group(Under(root), OnModel(daily(500)...), Policy(daily(400), M{"end_user_limits": daily(1)}))
		key := w.Key(group, M{"user_id": "owner"}, Policy(daily(300)))
		prefix := prefixOf(key)
		w.Write(http.MethodPut, "/v1/gateway/users/owner", Policy(daily(200)))
		for name, on := range map[string]M{
			"a": {"key": prefix, "amount": 1}, "b": {"user_id": "owner", "amount": 2}, "c": {"group_id": group, "amount": 4000},
			"d": {"group_id": group, "model": Model, "amount": 8}, "e": {"group_id": group, "end_user": "ann", "amount": 2},
		} {
			grant(w.Client, name, "REQUEST", "DAY", on).Is(http.StatusOK)
		}
		counters(w.Client, "key="+prefix+"&model="+Model+"&end_user=ann").Has("items.#.limit", []int{301, 202, 508, 4400, 1000, 3})
		for user, want := range map[string]int{"ann": 3, "bob": 1} {
			if passed := w.Passes(5, key, 0, M{"end_user": user}); passed != want {
				w.T.Errorf("%d of %s's requests passed", passed, user)
			}
		}

		// In an independent tree a child has a counter of its own under its parent's limit.
		parent := w.Group(Policy(daily(10)))
		heir, sibling := w.Group(Under(parent)), w.Group(Under(parent))
		grant(w.Client, "f", "REQUEST", "DAY", M{"group_id": heir, "amount": 5}).Is(http.StatusOK)
		grant(w.Client, "g", "REQUEST", "DAY", M{"group_id": parent, "amount": 100}).Is(http.StatusOK)
		for id, want := range map[string]int{heir: 15, sibling: 10, parent: 110} {
			counters(w.Client, "group_id="+id).Has("items.0.limit", want)
		}
	})
}

func TestAResetGrantsWhatHasBeenUsedSinceTheLast(t *testing.T) {
	Both(t, func(_ *testing.T, w *Weir) {
		group, key := budgeted(w, Budget("MONTH", "1"))
		reset := M{"group_id": group, "reset": true}
		spend(w.Client, key, 600_000)
		open := w.Reserve(key, 0, capOf(10_000))
		grant(w.Client, "first", "COST", "MONTH", reset).Is(http.StatusOK, "usd", "0.6")
		w.Settle(open, 0, used(0, 2000))
		grant(w.Client, "first", "COST", "MONTH", reset).Is(http.StatusOK, "usd", "0.6")
		grant(w.On(1), "second", "COST", "MONTH", reset).Is(http.StatusOK, "usd", "0.02")
		grant(w.Client, "third", "COST", "MONTH", reset).Is(http.StatusOK, "usd", "0")
		budgetOf(w.Client, group).Has("items.0.used_usd", "0.62", "items.0.remaining_usd", "1")
		w.Get("/v1/gateway/events").Has("items.#", 2)
	})
}

func TestAResetLeavesOutWhatWasReservedBeforeTheQuotaWasSet(t *testing.T) {
	Both(t, func(_ *testing.T, w *Weir) {
		group := w.Group()
		key := w.Key(group)
		spend(w.Client, key, 30)
		w.Reserve(key, 500)
		w.Patch(group, Policy(List(Limit("TOKEN", "TOTAL", 1000))))
		grant(w.Client, "start", "TOKEN", "TOTAL", M{"group_id": group, "reset": true}).Is(http.StatusOK, "amount", 30)
	})
}

func TestAResetLiftsTheBrake(t *testing.T) {
	t.Parallel()
	w := Embedded(t)
	w.Price(Model, "1000", "1000")
	group := w.Group(Policy(List(Budget("MONTH", "10")), M{"brake": M{"at_percent": 50, "limits": List(RPM(1))}}))
	key := w.Key(group)
	spend(w.Client, key, 10_000)
	grant(w.Client, "again", "COST", "MONTH", M{"group_id": group, "reset": true}).Is(http.StatusOK)
	spend(w.Client, key, 4999)
	spend(w.Client, key, 1)
	w.Admit(key, 1).Is(http.StatusTooManyRequests, "error.code", "rpm_limit")
}

func TestCreditThatIsToppedUpCanRunOutAgain(t *testing.T) {
	Both(t, func(t *testing.T, w *Weir) {
		receiver := NewReceiver(t)
		w.Price(Model, "1000", "1000")
		group := w.Group(Policy(List(Budget("TOTAL", "0", M{"alert_at_percent": []int{80}})), M{"alerts": M{"webhook_url": receiver.URL}}))
		key := w.Key(group)
		for i, left := range []string{"0.1", "0.2"} {
			grant(w.Client, left, "COST", "TOTAL", M{"group_id": group, "usd": "1"}).Is(http.StatusOK)
			spend(w.Client, key, 900)
			if alert := receiver.Await(i + 1)[i].Has("data.percent", 80, "data.remainingUsd", left); alert.Get("data.resetAt").Exists() {
				t.Errorf("credit never resets: %s", alert.Raw)
			}
		}
	}, AllowLoopback)
}

func TestABadGrantNamesItsField(t *testing.T) {
	t.Parallel()
	w := Embedded(t)
	root := w.Group(Cascading, Policy(List(Budget("MONTH", "8999999"), Limit("TOKEN", "DAY", 5))))
	for _, c := range []struct {
		param  string
		fields M
	}{
		{"group_id", M{"group_id": ""}}, {"group_id", M{"user_id": "ann"}}, {"idempotency_key", M{"idempotency_key": ""}},
		{"unit", M{"unit": "MINUTE"}}, {"type", M{"type": "CONCURRENT_REQUEST"}}, {"type", M{"unit": "DAY"}},
		{"type", M{"group_id": w.Group(Under(root))}}, {"type", M{"end_user": "ann"}}, {"type", M{"model": Model}},
		{"usd", M{"usd": "0"}}, {"usd", M{"usd": "-1"}}, {"usd", M{"usd": "2"}}, {"usd", M{"type": "TOKEN", "unit": "DAY"}},
		{"amount", M{"amount": 1}}, {"amount", M{"type": "TOKEN", "unit": "DAY", "usd": ""}}, {"reset", M{"reset": true}},
		{"model", M{"model": "*"}}, {"note", M{"note": strings.Repeat("n", 256)}},
	} {
		grant(w.Client, "k", "COST", "MONTH", M{"group_id": root, "usd": "1"}, c.fields).Is(http.StatusBadRequest, "error.param", c.param)
	}
	grant(w.Client, "k", "COST", "MONTH", M{"group_id": "grp_unknown", "usd": "1"}).Is(http.StatusNotFound)
	w.Get(grantsRoute).Has("items.#", 0)
}
