package policy

import (
	"testing"

	"google.golang.org/protobuf/encoding/protojson"

	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
	"github.com/weir-limits/weir/server/internal/base/fault"
	"github.com/weir-limits/weir/server/internal/core/money"
)

// FuzzPrice checks that a refusal names its field, and that what a price says of itself is true.
func FuzzPrice(f *testing.F) {
	const base = `{"input_usd_per_million": "0", "output_usd_per_million": "0"`
	for _, rest := range []string{
		`}`, `, "cache_write_usd_per_million": "1000000"}`, `, "fees_usd": {"web_search": "0.01"}}`, `, "request_usd": "-1"}`, `, "variants": [{}]}`,
		`, "variants": [{"service_tier": "flex", "above_input_tokens": 5, "price": {"reasoning_usd_per_million": "2"}}]}`,
	} {
		f.Add(base+rest, "flex", uint32(1<<32-1))
	}
	f.Fuzz(func(t *testing.T, text, tier string, count uint32) {
		spec := &weirv1.Price{}
		if protojson.Unmarshal([]byte(text), spec) != nil {
			return
		}
		price, err := ParsePrice(spec)
		if err != nil {
			if refusal := fault.From(err); refusal.Kind != fault.Invalid || refusal.Param == "" {
				t.Fatalf("refused with %#v", refusal)
			}
			return
		}
		n := int64(count / 16)
		tokens := money.Tokens{Input: 8 * n, CachedInput: n, CacheWrite: 2 * n, CacheWrite1h: n, AudioInput: n, Output: 8 * n, AudioOutput: n, Reasoning: n}
		cost := price.For(tokens.Input, tier).Cost(tokens, map[string]int64{"web_search": n})
		flat, whole := price.Flat()
		rates := flat.Rates()
		if cost < 0 || price.Free() && cost > 0 || whole && rates.Cost(tokens, nil) != cost {
			t.Fatalf("%+v costs %d; free %t, flat %t", tokens, cost, price.Free(), whole)
		}
	})
}
