package blackbox

import (
	"slices"
	"testing"

	. "github.com/weir-limits/weir/server/internal/test/servertest"
)

func onePrompt(input, output int64, more ...M) M { return used(input, output, more...)["usage"].(M) }

func prompts(list ...M) M { return M{"prompts": list} }

func TestEachPromptIsPricedAtItsOwnVariant(t *testing.T) {
	withFees := rates("0", "0", M{"request_usd": "1", "fees_usd": M{"web_search": "10"}},
		variants(M{"above_input_tokens": 100, "price": M{"request_usd": "2", "fees_usd": M{"web_search": "20"}}}))
	search := M{"uses": M{"web_search": 1}}
	cases := []struct {
		name         string
		price, usage M
		want         string
	}{
		{"only the sum is long", longContext, used(203_000, 4500, prompts(onePrompt(180_000, 3500), onePrompt(23_000, 1000))), "0.6765"},
		{"one is long", longContext, used(273_000, 4500, prompts(onePrompt(250_000, 3500), onePrompt(23_000, 1000))), "1.66275"},
		{"unlisted input is one more prompt", longContext, used(273_000, 4500, prompts(onePrompt(23_000, 1000))), "1.66275"},
		{"unlisted output is the last prompt's", longContext, used(273_000, 4500, prompts(onePrompt(23_000, 1000), onePrompt(250_000, 0))), "1.66275"},
		{"an unlisted part keeps its rate", rates("3", "15", M{"reasoning_usd_per_million": "1", "variants": longContext["variants"]}),
			used(203_000, 4500, M{"reasoning_tokens": 4000}, prompts(onePrompt(180_000, 3500), onePrompt(23_000, 1000))), "0.6205"},
		{"a tier", priority, used(10_000, 1000, onTier("priority"), prompts(onePrompt(4000, 400))), "0.045"},
		{"a flat price", rates("3", "15"), used(203_000, 4500, prompts(onePrompt(180_000, 3500))), "0.6765"},
		{"one rounding", rates("0.000000001", "0", variants(M{"above_input_tokens": 9, "price": M{}})), used(2, 0, prompts(onePrompt(1, 0))), "0.000000001"},
		{"fees count once", withFees, used(200, 0, search, prompts(onePrompt(100, 0))), "11"},
		{"and are the longest prompt's", withFees, used(200, 0, search, prompts(onePrompt(101, 0))), "22"},
	}
	Both(t, func(t *testing.T, w *Weir) {
		key := w.Key(w.Group())
		for _, c := range cases {
			putPrice(w.Client, Model, c.price)
			equal(t, c.name, w.B.Settle(w.Reserve(key, 1), 0, c.usage).Is(200).Text("cost_usd"), c.want)
		}
	})
}

func TestAnEventHasThePromptsThatWerePriced(t *testing.T) {
	Both(t, func(t *testing.T, w *Weir) {
		receiver, key := billTo(w), w.Key(w.Group())
		reservation := w.Reserve(key, 1)
		for param, list := range map[string][]M{
			"usage.prompts":                        {onePrompt(60, 0), onePrompt(41, 0)},
			"usage.prompts[1].input_tokens":        {onePrompt(1, 0), onePrompt(-1, 0)},
			"usage.prompts[0].cached_input_tokens": {onePrompt(1, 0, M{"cached_input_tokens": 2})},
		} {
			w.Settle(reservation, 0, used(100, 10, prompts(list...))).Is(400, "error.param", param)
		}
		w.Settle(reservation, 0, used(100, 10, prompts(onePrompt(5, 5, M{"reasoning_tokens": 1})))).Is(400, "error.param", "usage.prompts")
		w.Settle(reservation, 0, used(200, 0, prompts(slices.Repeat([]M{onePrompt(1, 0)}, 129)...))).Is(400, "error.param", "usage.prompts")

		w.Settle(reservation, 0, used(100, 10, M{"cached_input_tokens": 30, "reasoning_tokens": 7}, prompts(onePrompt(60, 4, M{"cached_input_tokens": 30})))).Is(200)
		receiver.Await(1)[0].Has("data.events.0.prompts", List(
			M{"inputTokens": 60, "outputTokens": 4, "cachedInputTokens": 30, "reasoningTokens": 1},
			M{"inputTokens": 40, "outputTokens": 6, "cachedInputTokens": 0, "reasoningTokens": 6}))
		w.Get(billingEvents).Has("items.0.prompts", List(
			withTwins(M{"input_tokens": 60, "output_tokens": 4, "cached_input_tokens": 30, "reasoning_tokens": 1}),
			withTwins(M{"input_tokens": 40, "output_tokens": 6, "cached_input_tokens": 0, "reasoning_tokens": 6})))

		w.Settle(w.Reserve(key, 1), 0, used(5, 5, prompts(onePrompt(5, 1)))).Is(200)
		w.Get(billingEvents).Has("items.#(tokens.input_tokens==5).cost_usd", "0", "items.#(tokens.input_tokens==5).prompts", Absent)
	}, AllowLoopback)
}
