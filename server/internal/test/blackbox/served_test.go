package blackbox

import (
	"testing"
	"time"

	. "github.com/weir-limits/weir/server/internal/test/servertest"
)

func TestTheServedModelSetsThePriceAndTheAdmittedOneTheLimits(t *testing.T) {
	Both(t, func(t *testing.T, w *Weir) {
		daily := Policy(List(Limit("TOKEN", "DAY", 30_000)))
		w.Price(Model, "1", "1", daily)
		w.Price("*", "500", "500")
		w.Write("PUT", modelRecords+"large", M{"price": priority, "policy": daily["policy"]})
		w.Write("PUT", modelRecords+"unpriced", M{})
		key := w.Key(w.Group(everyModel))

		first := w.Reserve(key, 1)
		w.B.Settle(first, 0, used(10_000, 1000, onTier("priority")), M{"model": "large"}).Is(200, "cost_usd", "0.045")
		w.Settle(first, 5, M{"model": "unpriced", "cost_usd": "9"}).Is(200, "duplicate", true, "tokens", 11_000, "cost_usd", "0.045")
		for _, served := range []string{"unpriced", "unknown", Model} {
			reservation := w.Reserve(key, 1)
			w.Price(Model, "2", "2", daily)
			w.Settle(reservation, 1000, M{"model": served}).Is(200, "cost_usd", "0.001")
			w.Price(Model, "1", "1", daily)
			w.Clock.Advance(time.Second)
		}
		w.Get(billingEvents).Has("items.#.model_slug", []string{Model, Model, Model, Model}, "items.3.served_model", Absent,
			`items.#(served_model=="large").cost_usd`, "0.045", `items.#(served_model=="unknown").cost_usd`, "0.001")
		for range 2 {
			w.Admit(key, 0).Is(200, "tokens.remaining", 16_000)
			w.Admit(key, 0, M{"model": "large"}).Is(200, "tokens.remaining", 30_000)
			w.Restart()
		}
	})
}

func TestAGivenCostIsChargedWhateverTheModelsPrice(t *testing.T) {
	Both(t, func(t *testing.T, w *Weir) {
		w.Price(Model, "1000", "1000")
		w.Price("free", "0", "0")
		group := w.Group(everyModel, Policy(List(Budget("DAY", "1", M{"soft": true}))))
		key := w.Key(group)
		unpriced := w.Reserve(key, 1, M{"model": "unpriced"})
		w.Patch(group, Policy(List(Budget("DAY", "1"))))
		w.B.Settle(unpriced, 1, M{"cost_usd": "0.1"}).Is(200, "cost_usd", "0.1")
		w.B.Settle(w.Reserve(key, 1, M{"model": "free"}), 0, M{"cost_usd": 0.2}).Is(200, "cost_usd", "0.2")
		w.B.Settle(w.Reserve(key, 1, M{"model": "free"}), 300, M{"model": Model}).Is(200, "cost_usd", "0.3")
		w.B.Settle(w.Reserve(key, 100), 100, M{"cost_usd": "0"}).Is(200, "cost_usd", "0")
		for range 2 {
			w.Admit(key, 401).Is(429, "error.code", "budget_limit")
			w.Admit(key, 400, dryRun).Is(200)
			w.Restart()
		}
	})
}

func TestBillingEventsAndReportsCarryEveryCount(t *testing.T) {
	Both(t, func(t *testing.T, w *Weir) {
		receiver, key := billTo(w), w.Key(w.Group())
		uses := M{"web_search": 3, `"<é>'`: 1}
		usage := used(1000, 500, onTier("flex"), M{"cached_input_tokens": 100, "cache_write_tokens": 70, "cache_write_1h_tokens": 30,
			"audio_input_tokens": 20, "audio_output_tokens": 40, "reasoning_tokens": 60, "uses": M{"web_search": 3, `"<é>'`: 1, "unused": 0}})
		detailed := w.Reserve(key, 1)
		w.Clock.Advance(time.Second)
		rpc(w.B, "AdmissionService/BatchSettle", M{"requests": List(
			M{"reservation": detailed, "usage": usage["usage"], "model": "other", "cost_usd": "0.25"},
			M{"reservation": w.Reserve(key, 1), "usage": M{"input_tokens": 1}},
		)}).Is(200, "results.#.response|#", 2)

		receiver.Await(1)[0].Has("data.events.1.serviceTier", Absent, "data.events.1.uses", Absent, "data.events.1.costGiven", Absent,
			"data.events.0.{modelSlug,servedModel,serviceTier,uses,costUsd,costGiven,tokens}", M{
				"modelSlug": Model, "servedModel": "other", "serviceTier": "flex", "uses": uses, "costUsd": "0.25", "costGiven": true,
				"tokens": M{"inputTokens": 1000, "outputTokens": 500, "cachedInputTokens": 100, "cacheWriteTokens": 70, "cacheWrite1hTokens": 30,
					"audioInputTokens": 20, "audioOutputTokens": 40, "reasoningTokens": 60}})
		w.Get(billingEvents).Has("items.0.{model_slug,served_model,service_tier,uses,cost_usd,cost_given,tokens}", M{
			"model_slug": Model, "served_model": "other", "service_tier": "flex", "uses": uses, "cost_usd": "0.25", "cost_given": true,
			"tokens": withTwins(M{"input_tokens": 1000, "output_tokens": 500, "cached_input_tokens": 100, "cache_write_tokens": 70, "cache_write_1h_tokens": 30,
				"audio_input_tokens": 20, "audio_output_tokens": 40, "reasoning_tokens": 60})})
		equal(t, "rows that store nothing for what they lack", w.Number(`SELECT count(*) FROM ledger WHERE cost_given IS NULL AND
			coalesce(cache_write_1h_tokens, audio_input_tokens, audio_output_tokens, reasoning_tokens) IS NULL AND coalesce(service_tier, served_model, uses) IS NULL`), 1)
		w.Get("/v1/rate-limits/usage?dim=model").Has("total.{cache_write_tokens,cache_write_1h_tokens,audio_input_tokens,audio_output_tokens,reasoning_tokens}",
			M{"cache_write_tokens": 70, "cache_write_1h_tokens": 30, "audio_input_tokens": 20, "audio_output_tokens": 40, "reasoning_tokens": 60})
	}, AllowLoopback)
}

func TestDetailedEventsKeepABodyUnderAHundredKilobytes(t *testing.T) {
	Both(t, func(t *testing.T, w *Weir) {
		receiver, key := billTo(w), w.Key(w.Group())
		requests := make([]M, 60)
		for i := range requests {
			requests[i] = M{"reservation": w.Reserve(key, 1), "usage": used(1, 1, M{"uses": manyNames(32, 1)})["usage"]}
		}
		rpc(w.Client, "AdmissionService/BatchSettle", M{"requests": requests}).Is(200)
		awaitQuiet(w)
		equal(t, "events", len(receiver.Events()), len(requests))
		for _, call := range receiver.Await(2) {
			if len(call.Raw) > 100_000 {
				t.Errorf("a body has %d bytes", len(call.Raw))
			}
		}
	}, AllowLoopback)
}

func TestACostMayBeAGatewaysFloat(t *testing.T) {
	Both(t, func(t *testing.T, w *Weir) {
		key := w.Key(w.Group())
		for given, want := range map[any]string{"0.30000000000000004": "0.300000001", "1.5e-05": "0.000015", 0.0123456789: "0.012345679", 1.5e-7: "0.00000015", 1e-12: "0.000000001"} {
			w.Settle(w.Reserve(key, 1), 1, M{"cost_usd": given}).Is(200, "cost_usd", want)
		}
	})
}
