package blackbox

import (
	"crypto/hmac"
	"crypto/sha256"
	"fmt"
	"net/url"
	"strings"
	"testing"
	"time"

	. "github.com/weir-limits/weir/server/internal/test/servertest"
)

const billingEvents = "/v1/gateway/events"

func billTo(w *Weir) *Receiver {
	receiver := NewReceiver(w.T)
	w.Write("PATCH", "/v1/workspace", M{"billing_webhook_url": receiver.URL})
	return receiver
}

func signedWith(t *testing.T, secret string, call Reply) {
	t.Helper()
	mac := hmac.New(sha256.New, []byte(secret))
	mac.Write([]byte(call.Raw))
	for _, name := range []string{"X-Weir-Signature", "X-Baseten-Signature"} {
		equal(t, name, call.Header.Get(name), fmt.Sprintf("v1=%x", mac.Sum(nil)))
	}
}

// awaitQuiet returns once everything that has been settled is delivered.
func awaitQuiet(w *Weir) {
	w.T.Helper()
	Eventually(w.T, "every webhook is delivered", func() bool {
		return w.Number("SELECT (SELECT count(*) FROM billing_outbox) + (SELECT count(*) FROM webhook_deliveries WHERE due_ms IS NOT NULL)") == 0
	})
}

// settleMany admits and settles some requests, in one batch each.
func settleMany(c *Client, key string, times int, fields ...M) {
	c.T.Helper()
	requests := make([]M, times)
	for i := range requests {
		requests[i] = AdmitBody(key, 1)
	}
	for i, reservation := range rpc(c, "AdmissionService/BatchAdmit", M{"requests": requests}).Is(200).Get("results.#.response.reservation").Array() {
		requests[i] = M{"reservation": reservation.String(), "usage": M{"input_tokens": 1, "output_tokens": 1}}
		if len(fields) > 0 {
			requests[i]["metadata"] = fields[0]
		}
	}
	rpc(c, "AdmissionService/BatchSettle", M{"requests": requests}).Is(200, "results.#.response|#", times)
}

func TestBillingEventIsSignedAndTheSameAsTheListedOne(t *testing.T) {
	Both(t, func(t *testing.T, w *Weir) {
		receiver := billTo(w)
		w.Price(Model, "2", "10")
		key := w.Key(w.Group(M{"metadata": M{"external_entity_id": `tenant "7" <é>`}}))
		reservation := w.Reserve(key, 900, M{"request_id": "req-1", "end_user": "u'; --"})
		w.Clock.Advance(time.Second)
		metadata := M{"trace": "a\x00\n</script>", "n": []int{1, 2}}
		w.B.Settle(reservation, 0, M{"usage": M{"input_tokens": 1000, "output_tokens": 200, "cached_input_tokens": 400}, "metadata": metadata}).Is(200)

		call := receiver.Await(1)[0]
		signedWith(t, w.Get("/v1/workspace").Text("webhook_secret"), call)
		id := call.Text("data.events.0.idempotencyKey")
		call.Has("@this", M{"type": "API_BILLING_USAGE", "data": M{"events": List(M{
			"idempotencyKey": id, "timestamp": "2026-01-14T12:00:00.000Z", "requestId": "req-1", "requestMetadata": metadata,
			"modelSlug": Model, "externalEntityId": `tenant "7" <é>`, "externalCustomerId": `tenant "7" <é>`, "apiKeyPrefix": prefixOf(key),
			"endUser": "u'; --", "costUsd": "0.004", "tokens": M{"inputTokens": 1000, "outputTokens": 200, "cachedInputTokens": 400},
		})}})
		w.Get(billingEvents).Has("pagination", M{"has_more": false, "cursor": nil}, "items", List(withTwins(M{
			"idempotency_key": id, "timestamp": "2026-01-14T12:00:00Z", "request_id": "req-1", "request_metadata": metadata,
			"model_slug": Model, "external_entity_id": `tenant "7" <é>`, "external_customer_id": `tenant "7" <é>`, "api_key_prefix": prefixOf(key),
			"end_user": "u'; --", "cost_usd": "0.004", "tokens": withTwins(M{"input_tokens": 1000, "output_tokens": 200, "cached_input_tokens": 400}),
		})))
	}, AllowLoopback)
}

func TestOnlySettledRequestsAreBilledAndEachOnce(t *testing.T) {
	Both(t, func(t *testing.T, w *Weir) {
		key := w.Key(w.Group())
		w.Settle(w.Reserve(key, 1), 1).Is(200)
		equal(t, "rows for a workspace that is not billed", w.Number("SELECT (SELECT count(*) FROM billing_outbox) + (SELECT count(*) FROM webhook_deliveries)"), 0)

		receiver := billTo(w)
		brief := M{"lease_seconds": 1}
		late, repeated := w.Reserve(key, 1, brief), w.Reserve(key, 1)
		w.Reserve(key, 1, brief)
		w.Reserve(key, 1)
		w.Clock.Advance(2 * time.Second)
		Eventually(t, "two leases have ended", func() bool { return w.Number("SELECT count(*) FROM ledger WHERE status = 'expired'") == 2 })
		together(10, func(i int) Reply { return w.On(i).Settle(repeated, 20) })
		awaitQuiet(w)
		w.Settle(late, 30).Is(200, "duplicate", false)
		w.B.Settle(late, 40).Is(200, "duplicate", true)
		awaitQuiet(w)

		calls := receiver.Calls()
		equal(t, "calls", len(calls), 2)
		calls[0].Has("data.events.#.tokens.inputTokens", []int{20}, "data.events.0.endUser", nil, "data.events.0.requestMetadata", nil)
		calls[1].Has("data.events.#.tokens.inputTokens", []int{30})
		equal(t, "listed events", w.Get(billingEvents).Get("items.#").Int(), 3)
	}, AllowLoopback)
}

func TestBillingEventsShareDeliveriesOfBoundedSize(t *testing.T) {
	Both(t, func(t *testing.T, w *Weir) {
		receiver, key := billTo(w), w.Key(w.Group())
		settleMany(w.Client, key, 1000)
		settleMany(w.B, key, 50, M{"pad": strings.Repeat("x", 50_000)})
		awaitQuiet(w)
		equal(t, "events", len(receiver.Events()), 1050)
		calls := receiver.Calls()
		if len(calls) > 60 {
			t.Errorf("%d calls, want the small events to share a few", len(calls))
		}
		for _, call := range calls {
			if len(call.Raw) > 100_000 {
				t.Errorf("a body has %d bytes", len(call.Raw))
			}
		}
	}, AllowLoopback)
}

func TestEachWorkspaceIsBilledToItsOwnReceiver(t *testing.T) {
	Both(t, func(t *testing.T, w *Weir) {
		clients, receivers, keys := []*Client{w.Client}, []*Receiver{}, []string{}
		for _, name := range []string{"billed", "not billed"} {
			clients = append(clients, w.NewWorkspace(name))
		}
		for i, c := range clients {
			receivers, keys = append(receivers, NewReceiver(t)), append(keys, c.Key(c.Group()))
			if i < 2 {
				c.Write("PATCH", "/v1/workspace", M{"billing_webhook_url": receivers[i].URL})
			}
		}
		together(60, func(i int) Reply { return clients[i%3].Settle(clients[i%3].Admit(keys[i%3], 1).Text("reservation"), 1) })
		awaitQuiet(w)
		for i, want := range []int{20, 20, 0} {
			equal(t, "events", len(receivers[i].Events()), want)
			for _, event := range receivers[i].Events() {
				event.Has("apiKeyPrefix", prefixOf(keys[i]))
			}
			clients[i].Get(billingEvents).Has("items.#", 20, "items.0.api_key_prefix", prefixOf(keys[i]))
		}
		signedWith(t, clients[1].Get("/v1/workspace").Text("webhook_secret"), receivers[1].Calls()[0])
		clients[2].Get(Deliveries).Has("items", List())
		clients[2].Do("POST", Deliveries+"/"+w.Get(Deliveries).Text("items.0.id")+"/resend", nil).Is(404)
	}, AllowLoopback)
}

func TestBillingEventsAreFilteredAndPagedOldestFirst(t *testing.T) {
	Both(t, func(t *testing.T, w *Weir) {
		names, keys := []string{"a", `b","a`, "c"}, []string{}
		for _, name := range names {
			keys = append(keys, w.Key(w.Group(M{"metadata": M{"external_entity_id": name}})))
		}
		var reservations []string
		for i := range 6 {
			reservations = append(reservations, w.Reserve(keys[i%3], 1))
			w.Clock.Advance(time.Second)
		}
		for i := 5; i >= 0; i-- {
			w.Settle(reservations[i], int64(i)).Is(200)
		}
		for query, want := range map[string][]int{
			"": {0, 1, 2, 3, 4, 5},
			"start_time=2026-01-14T12:00:01Z&end_time=2026-01-14T12:00:04Z":    {1, 2, 3},
			"start_time=2026-01-14T12:00:04.0001Z":                             {5},
			"api_keys=" + prefixOf(keys[0]) + "&api_keys=" + prefixOf(keys[2]): {0, 2, 3, 5},
			"external_entity_ids=" + url.QueryEscape(names[1]):                 {1, 4},
			"external_entity_ids=a&api_keys=" + prefixOf(keys[2]):              {},
		} {
			got := []int{}
			for page := (Reply{}); page.Status == 0 || page.Get("pagination.has_more").Bool(); {
				page = w.B.Get(billingEvents + "?limit=2&cursor=" + page.Text("pagination.cursor") + "&" + query)
				for _, tokens := range page.Get("items.#.tokens.input_tokens").Array() {
					got = append(got, int(tokens.Int()))
				}
			}
			equal(t, query, fmt.Sprint(got), fmt.Sprint(want))
		}

		for query, field := range map[string]string{
			"start_time=soon": "start_time", "start_time=2026-01-02&end_time=2026-01-01": "end_time",
			"cursor=dzE6eA": "cursor", "limit=1001": "limit", "api_keys=%00": "api_keys[0]",
		} {
			w.Do("GET", billingEvents+"?"+query, nil).Is(400, param, field)
		}
		tokenWith(w, "admit").Do("GET", billingEvents, nil).Is(403)
	})
}

func TestLargeMetadataShortensAPageOfEvents(t *testing.T) {
	Both(t, func(t *testing.T, w *Weir) {
		settleMany(w.Client, w.Key(w.Group()), 50, M{"pad": strings.Repeat("x", 60_000)})
		first := w.Get(billingEvents).Has("pagination.has_more", true)
		w.Get(billingEvents+"?cursor="+first.Text("pagination.cursor")).Has("items.#", 50-first.Get("items.#").Int(), "pagination.has_more", false)
	})
}
