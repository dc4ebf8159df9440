package blackbox

import (
	"fmt"
	"strings"
	"testing"

	. "github.com/weir-limits/weir/server/internal/test/servertest"
)

const modelRecords = "/v1/gateway/models/"

// rates returns a price, or a variant's, with any further fields.
func rates(input, output string, more ...M) M {
	return plus(M{"input_usd_per_million": input, "output_usd_per_million": output}, more...)
}

func variants(list ...M) M { return M{"variants": list} }

func putPrice(c *Client, slug string, price M) {
	c.T.Helper()
	c.Write("PUT", modelRecords+slug, M{"price": price})
}

// used returns the usage field of a Settle.
func used(input, output int64, more ...M) M {
	return M{"usage": plus(M{"input_tokens": input, "output_tokens": output}, more...)}
}

func onTier(name string) M { return M{"service_tier": name} }

var (
	longContext = rates("3", "15", variants(M{"above_input_tokens": 200_000, "price": rates("6", "22.50")}))
	priority    = rates("1.25", "10", variants(M{"service_tier": "priority", "price": rates("2.50", "20")}))
	searching   = rates("1.25", "10", M{"fees_usd": M{"web_search": "0.012"}})
)

func TestCostIsWhatTheProviderCharges(t *testing.T) {
	// Each variant's input rate says which one was chosen.
	ladder := rates("1", "0", variants(
		M{"above_input_tokens": 100, "price": M{"input_usd_per_million": "2"}},
		M{"above_input_tokens": 500, "service_tier": "flex", "price": M{"input_usd_per_million": "5"}},
		M{"above_input_tokens": 1000, "price": M{"input_usd_per_million": "3"}},
		M{"service_tier": "priority", "price": M{"input_usd_per_million": "7"}},
		M{"above_input_tokens": 200, "service_tier": "flex", "price": M{"input_usd_per_million": "4"}}))
	parts := M{"cached_input_tokens": 1, "cache_write_tokens": 110, "cache_write_1h_tokens": 100, "audio_input_tokens": 1000,
		"audio_output_tokens": 100_000, "reasoning_tokens": 1_000_000}
	everyRate := rates("5", "8", M{"cached_input_usd_per_million": "1", "cache_write_usd_per_million": "2", "cache_write_1h_usd_per_million": "3",
		"audio_input_usd_per_million": "4", "audio_output_usd_per_million": "6", "reasoning_usd_per_million": "7"})
	above := func(price M) M { return variants(M{"above_input_tokens": 0, "price": price}) }
	cases := []struct {
		name         string
		price, usage M
		asked, want  string
	}{
		{"long context", longContext, used(250_000, 1000), "", "1.5225"},
		{"at the threshold", longContext, used(200_000, 1000), "", "0.615"},
		{"cached input counts toward the threshold", longContext, used(200_001, 0, M{"cached_input_tokens": 200_000}), "", "1.200006"},
		{"one-hour writes", rates("3", "15", M{"cache_write_usd_per_million": "3.75", "cache_write_1h_usd_per_million": "6"}),
			used(100_010, 100, M{"cache_write_tokens": 100_000, "cache_write_1h_tokens": 100_000}), "", "0.60153"},
		{"one-hour writes without a rate", rates("3", "15", M{"cache_write_usd_per_million": "3.75"}),
			used(100_010, 100, M{"cache_write_tokens": 100_000, "cache_write_1h_tokens": 100_000}), "", "0.37653"},
		{"served as priority", priority, used(10_000, 1000, onTier("priority")), "", "0.045"},
		{"asked as priority and served as default", priority, used(10_000, 1000, onTier("default")), "priority", "0.0225"},
		{"asked as priority and not told", priority, used(10_000, 1000), "priority", "0.045"},
		{"asked in another case", priority, used(10_000, 1000), "Priority", "0.045"},
		{"served in another case", priority, used(10_000, 1000, onTier("PRIORITY")), "", "0.045"},
		{"audio out", rates("0.60", "2.40", M{"audio_output_usd_per_million": "20"}), used(20, 1050, M{"audio_output_tokens": 1000}), "", "0.020132"},
		{"searches", searching, used(1000, 100, M{"uses": M{"web_search": 3}}), "", "0.03825"},
		{"a search and no tokens", searching, used(0, 0, M{"uses": M{"web_search": 1}}), "", "0.012"},
		{"a use without a fee", searching, used(1000, 100, M{"uses": M{"file_search": 3}}), "", "0.00225"},
		{"every part has its own rate", everyRate, used(11_111, 11_100_000, parts), "", "87.654321"},
		{"every part defaults to its whole", rates("1", "2"), used(11_111, 11_100_000, parts), "", "22.211111"},
		{"cached audio is priced once", everyRate, used(1000, 0, M{"cached_input_tokens": 900, "audio_input_tokens": 600}), "", "0.0013"},
		{"a fee for the request", rates("1", "0", M{"request_usd": "0.005"}), used(10, 0), "", "0.00501"},
		{"zeros refund that fee", rates("1", "0", M{"request_usd": "0.005"}), used(0, 0), "", "0"},
		{"one rounding", rates("0.000000001", "0.000000001", M{"reasoning_usd_per_million": "0.000000002"}), used(1, 2, M{"reasoning_tokens": 1}), "", "0.000000001"},
		{"the highest threshold", ladder, used(2000, 0), "", "0.006"},
		{"a tier beats a threshold", ladder, used(2000, 0, onTier("priority")), "", "0.014"},
		{"the highest threshold of the tier", ladder, used(2000, 0, onTier("flex")), "", "0.01"},
		{"below the tier's thresholds", ladder, used(150, 0, onTier("flex")), "", "0.0003"},
		{"a tier that no variant names", ladder, used(2000, 0, onTier("scale")), "", "0.006"},
		{"a variant takes what the base sets", rates("1", "2", M{"cached_input_usd_per_million": "0.1", "request_usd": "1"}, above(M{"input_usd_per_million": "10"})),
			used(1000, 1000, M{"cached_input_tokens": 1000}), "", "1.0021"},
		{"and defaults the rest from itself", rates("1", "2", above(rates("10", "20"))), used(11_111, 11_100_000, parts), "", "222.11111"},
		{"a variant's fees lie over the base's", rates("0", "0", M{"fees_usd": M{"a": "1", "b": "2", "c": "4"}}, above(M{"fees_usd": M{"b": "20", "c": "0"}})),
			used(1, 0, M{"uses": M{"a": 1, "b": 1, "c": 1}}), "", "21"},
	}
	Both(t, func(t *testing.T, w *Weir) {
		key := w.Key(w.Group())
		for _, c := range cases {
			putPrice(w.Client, Model, c.price)
			reply := w.B.Settle(w.Reserve(key, 1, onTier(c.asked)), 0, c.usage).Is(200)
			equal(t, c.name, reply.Text("cost_usd"), c.want)
		}
	})
}

func TestAnEstimateIsReservedAtItsOwnRates(t *testing.T) {
	Both(t, func(t *testing.T, w *Weir) {
		putPrice(w.Client, Model, rates("1000", "1000", M{"cached_input_usd_per_million": "100", "request_usd": "0.1"}, variants(
			M{"service_tier": "priority", "price": rates("2000", "2000")}, M{"above_input_tokens": 5000, "price": M{"request_usd": "0.9"}})))
		key := w.Key(w.Group(Policy(List(Budget("DAY", "1")))))
		for _, c := range []struct {
			fits   int64
			fields M
		}{{900, M{}}, {450, onTier("priority")}, {900, onTier("flex")}, {1800, M{"cached_input_tokens": 1000}}} {
			w.Admit(key, c.fits, dryRun, c.fields).Is(200)
			w.Admit(key, c.fits+1, dryRun, c.fields).Has("error.code", "request_too_large")
		}
		w.Admit(key, 5000, dryRun, M{"cached_input_tokens": 5000}).Is(200)
		w.Admit(key, 5001, dryRun, M{"cached_input_tokens": 5001}).Has("error.code", "request_too_large")

		// The default output is cut down to what the budget buys at those rates.
		key = w.Key(w.Group(Policy(List(Budget("DAY", "1"), TPM(10_000)), M{"default_output_tokens": 4000})))
		w.Admit(key, 1000, onTier("priority"), M{"cached_input_tokens": 1000}).Is(200, "tokens.remaining", 10_000-1000-400)
	})
}

func TestACachedPromptFitsALimitOnUncachedTokens(t *testing.T) {
	Both(t, func(t *testing.T, w *Weir) {
		for _, unit := range []string{"MINUTE", "DAY"} {
			key := w.Key(w.Group(Policy(List(Limit("UNCACHED_INPUT_TOKEN", unit, 1000)))))
			w.Admit(key, 10_000).Has("error.code", "request_too_large")
			reservation := w.Reserve(key, 10_000, M{"cached_input_tokens": 9600})
			w.B.Admit(key, 601).Is(429)
			// The cache missed more than was expected.
			w.B.Settle(reservation, 0, used(10_000, 0, M{"cached_input_tokens": 9300})).Is(200)
			w.Admit(key, 301).Is(429)
			w.Admit(key, 300).Is(200)
		}
	})
}

func TestOnlyAPriceOfNothingAtAllPassesASpentBudget(t *testing.T) {
	Both(t, func(t *testing.T, w *Weir) {
		w.Price(Model, "1000000", "0")
		key := w.Key(w.Group(Policy(List(Budget("DAY", "1")))))
		w.Settle(w.Reserve(key, 1), 1).Is(200)
		for usd, status := range map[string]int{"0": 200, "0.1": 429} {
			for _, more := range []M{
				{"reasoning_usd_per_million": usd}, {"request_usd": usd}, {"fees_usd": M{"web_search": usd}},
				variants(M{"service_tier": "priority", "price": M{"output_usd_per_million": usd}}),
			} {
				putPrice(w.Client, Model, rates("0", "0", more))
				equal(t, fmt.Sprint(more), w.Admit(key, 1).Status, status)
			}
		}
	})
}

func manyNames(count int, value any) M {
	names := M{}
	for i := range count {
		names[fmt.Sprintf("%064d", i)] = value
	}
	return names
}

func TestBadPricesAndUsageNameTheirField(t *testing.T) {
	long, flex := strings.Repeat("é", 65), M{"service_tier": "flex", "price": M{}}
	var tooMany []M
	for i := range 33 {
		tooMany = append(tooMany, M{"above_input_tokens": i, "price": M{}})
	}
	type refusals = []struct {
		param  string
		fields M
	}
	Both(t, func(t *testing.T, w *Weir) {
		for _, c := range (refusals{
			{"reasoning_usd_per_million", M{"reasoning_usd_per_million": "-1"}},
			{"cache_write_1h_usd_per_million", M{"cache_write_1h_usd_per_million": ""}},
			{"request_usd", M{"request_usd": "1000000.1"}},
			{"fees_usd.web_search", M{"fees_usd": M{"web_search": "0.0000000001"}}},
			{"fees_usd", M{"fees_usd": M{"": "1"}}}, {"fees_usd", M{"fees_usd": M{long: "1"}}}, {"fees_usd", M{"fees_usd": manyNames(33, "1")}},
			{"variants", variants(tooMany...)}, {"variants[0]", variants(M{"price": M{}})}, {"variants[1]", variants(flex, flex)},
			{"variants[1]", variants(flex, M{"service_tier": "Flex", "price": M{}})},
			{"variants[0].price", variants(onTier("flex"))},
			{"variants[0].service_tier", variants(M{"service_tier": "", "price": M{}})},
			{"variants[0].service_tier", variants(M{"service_tier": long, "price": M{}})},
			{"variants[0].above_input_tokens", variants(M{"above_input_tokens": -1, "price": M{}})},
			{"variants[0].price.input_usd_per_million", variants(M{"service_tier": "flex", "price": rates("x", "1")})},
			{"variants[0].price.variants", variants(M{"service_tier": "flex", "price": variants(flex)})},
		}) {
			w.Do("PUT", modelRecords+Model, M{"price": rates("1", "1", c.fields)}).Is(400, "error.param", "price."+c.param)
		}
		for _, c := range (refusals{
			{"price", M{"price_source": "litellm"}}, {"max_output_tokens", M{"max_output_tokens": 0}},
			{"price_source", M{"price_source": "a\n", "price": rates("1", "1")}},
		}) {
			w.Do("PUT", modelRecords+Model, c.fields).Is(400, "error.param", c.param)
		}

		putPrice(w.Client, Model, rates("1", "1", M{"fees_usd": M{"dear": 1_000_000}}))
		key := w.Key(w.Group())
		for _, c := range (refusals{
			{"cached_input_tokens", M{"cached_input_tokens": 11}}, {"cached_input_tokens", M{"cached_input_tokens": -1}}, {"service_tier", onTier(long)},
		}) {
			w.Admit(key, 10, c.fields).Is(400, "error.param", c.param)
		}
		reservation := w.Reserve(key, 10)
		for _, c := range (refusals{
			{"usage.cache_write_1h_tokens", used(10, 10, M{"cache_write_tokens": 4, "cache_write_1h_tokens": 5})},
			{"usage.audio_input_tokens", used(10, 10, M{"audio_input_tokens": 11})},
			{"usage.audio_output_tokens", used(10, 10, M{"audio_output_tokens": 11})},
			{"usage.reasoning_tokens", used(10, 10, M{"reasoning_tokens": -1})},
			{"usage.reasoning_tokens", used(10, 10, M{"reasoning_tokens": 6, "audio_output_tokens": 5})},
			{"usage.service_tier", used(10, 10, onTier("a\x00"))},
			{"usage.uses", used(10, 10, M{"uses": manyNames(33, 1)})}, {"usage.uses", used(10, 10, M{"uses": M{long: 1}})},
			{"usage.uses.a", used(10, 10, M{"uses": M{"a": -1}})}, {"usage.uses.a", used(10, 10, M{"uses": M{"a": 1 << 31}})},
			{"usage", used(10, 10, M{"uses": M{"dear": 1<<31 - 1}})},
			{"cost_usd", M{"cost_usd": ""}}, {"cost_usd", M{"cost_usd": "-1"}}, {"cost_usd", M{"cost_usd": "9000000.01"}},
			{"model", M{"model": "*"}}, {"model", M{"model": strings.Repeat("m", 256)}},
		}) {
			w.Settle(reservation, 10, c.fields).Is(400, "error.param", c.param)
		}
		w.Settle(reservation, 0, used(10, 0, M{"uses": manyNames(32, 1<<31-1)})).Is(200, "duplicate", false, "cost_usd", "0.00001")
	})
}
