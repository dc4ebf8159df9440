package oracle

import (
	"cmp"
	"maps"
	"math/big"
	"slices"
	"strings"

	"google.golang.org/protobuf/proto"

	pb "github.com/weir-limits/weir/gen/weir/v1"
)

var (
	serviceTiers = []string{"priority", "priority", "flex", "default"}
	fees         = []string{"search", "search", "code"}
)

func priceRecipes() map[string]recipe {
	const prices = "Price|VariantPrice"
	rate := among("0.5", "2.500000001", "5", "7.123456789")
	part := func(room func(*pb.Usage) int64) recipe {
		return recipe{.25, from(func(d *drawer, u *pb.Usage) any { return d.Int64N(room(u) + 1) })}
	}
	return map[string]recipe{
		"Price.input_usd_per_million":              {1, rate},
		"Price.output_usd_per_million":             {1, rate},
		"VariantPrice.input_usd_per_million":       {.7, rate},
		"VariantPrice.output_usd_per_million":      {.7, rate},
		prices + ".cached_input_usd_per_million":   {.4, among("0", "0.300000007")},
		prices + ".cache_write_usd_per_million":    {.4, rate},
		prices + ".cache_write_1h_usd_per_million": {.15, rate},
		prices + ".audio_input_usd_per_million":    {.15, rate},
		prices + ".audio_output_usd_per_million":   {.15, rate},
		prices + ".reasoning_usd_per_million":      {.15, rate},
		prices + ".request_usd":                    {.15, among("0", "0.000100001")},
		prices + ".fees_usd": {.25, by(func(d *drawer) map[string]string {
			return map[string]string{pick(d, fees): "0.0002", pick(d, fees): pick(d, []string{"0", "0.000030001"})}
		})},
		"Price.variants": {.4, by(func(d *drawer) []*pb.PriceVariant {
			return distinct(several(d, 1+d.IntN(4), &pb.PriceVariant{}), func(a, b *pb.PriceVariant) bool {
				return above(a) == above(b) && a.GetServiceTier() == b.GetServiceTier()
			})
		})},
		"PriceVariant.above_input_tokens": {.6, among[int64](0, 50, 99, 100)},
		"PriceVariant.service_tier": {1, from(func(d *drawer, v *pb.PriceVariant) any {
			return when(v.AboveInputTokens == nil || d.chance(.4), pick(d, serviceTiers))
		})},
		"PriceVariant.price": {1, nil},

		"PutModelRequest.price_source": {.4, from(func(d *drawer, m *pb.PutModelRequest) any {
			return when(m.Price != nil, pick(d, []string{"list", "list", ""}))
		})},
		"PutModelRequest.max_output_tokens": {.4, among[int64](1, 60, 300, 4096)},

		"AdmitRequest|Usage.service_tier":  {.3, among(serviceTiers...)},
		"AdmitRequest.cached_input_tokens": {.2, from(func(d *drawer, m *pb.AdmitRequest) any { return d.Int64N(m.InputTokens + 1) })},
		"SettleRequest.cost_usd":           {.1, among("0", "0.000700001", "0.003")},
		"SettleRequest.model":              {.15, among(append([]string{"unknown"}, slugs...)...)},
		"Usage.cached_input_tokens":        part((*pb.Usage).GetInputTokens),
		"Usage.cache_write_tokens":         part(func(u *pb.Usage) int64 { return u.GetInputTokens() - u.CachedInputTokens }),
		"Usage.cache_write_1h_tokens":      part((*pb.Usage).GetCacheWriteTokens),
		"Usage.audio_input_tokens":         part((*pb.Usage).GetInputTokens),
		"Usage.audio_output_tokens":        part((*pb.Usage).GetOutputTokens),
		"Usage.reasoning_tokens":           part(func(u *pb.Usage) int64 { return u.GetOutputTokens() - u.AudioOutputTokens }),
		"Usage.prompts":                    {.25, from(func(d *drawer, u *pb.Usage) any { return d.prompts(u) })},
		// The recipe above fills these.
		"PromptUsage.input_tokens": {1, nil}, "PromptUsage.output_tokens": {1, nil},
		"PromptUsage.cached_input_tokens": {1, nil}, "PromptUsage.cache_write_tokens": {1, nil}, "PromptUsage.cache_write_1h_tokens": {1, nil},
		"PromptUsage.audio_input_tokens": {1, nil}, "PromptUsage.audio_output_tokens": {1, nil}, "PromptUsage.reasoning_tokens": {1, nil},
		"Extras|Usage.uses": {.25, by(func(d *drawer) map[string]int64 {
			return map[string]int64{pick(d, fees): 1, pick(d, fees): d.Int64N(4)}
		})},
	}
}

// prompts splits a usage in two: the first has every part, and the second some of the plain tokens.
func (d *drawer) prompts(u *pb.Usage) []*pb.PromptUsage {
	second := &pb.PromptUsage{
		InputTokens:  d.Int64N(u.GetInputTokens() - max(u.CachedInputTokens+u.CacheWriteTokens, u.AudioInputTokens) + 1),
		OutputTokens: d.Int64N(u.GetOutputTokens() - u.AudioOutputTokens - u.ReasoningTokens + 1),
	}
	first := promptOf(u)
	first.InputTokens -= second.InputTokens
	first.OutputTokens -= second.OutputTokens
	return []*pb.PromptUsage{first, second}
}

func promptOf(u *pb.Usage) *pb.PromptUsage {
	return &pb.PromptUsage{
		InputTokens: u.GetInputTokens(), OutputTokens: u.GetOutputTokens(),
		CachedInputTokens: u.CachedInputTokens, CacheWriteTokens: u.CacheWriteTokens, CacheWrite_1HTokens: u.CacheWrite_1HTokens,
		AudioInputTokens: u.AudioInputTokens, AudioOutputTokens: u.AudioOutputTokens, ReasoningTokens: u.ReasoningTokens,
	}
}

// A price is a model's, which may be nil, as it applies on one service tier.
type price struct {
	*pb.Price
	tier string
	// extras, if set, has estimates charged at the dearest rates that it allows, and with uses.
	extras *pb.Extras
	uses   map[string]int64
	// orNoTier has each of them charged at the rate of no tier, where that is higher.
	orNoTier bool
}

func above(v *pb.PriceVariant) int64 {
	if v.AboveInputTokens == nil {
		return -1
	}
	return *v.AboveInputTokens
}

// amountsIn lists what a price or a variant sets: a rate by the start of its name, and a fee after a plus.
func amountsIn(m proto.Message) map[string]int64 {
	amounts := map[string]int64{}
	for field, value := range m.ProtoReflect().Range {
		if name, _, isMoney := strings.Cut(string(field.Name()), "_usd"); field.IsMap() {
			for fee, usd := range value.Map().Range {
				amounts["+"+fee.String()] = nanos(usd.String())
			}
		} else if isMoney {
			amounts[name] = nanos(value.String())
		}
	}
	return amounts
}

// amountsUnder returns every amount under a variant, or under none.
func (p price) amountsUnder(v *pb.PriceVariant) map[string]int64 {
	amounts := amountsIn(p.Price)
	maps.Copy(amounts, amountsIn(v.GetPrice()))
	for _, pair := range [][2]string{
		{"cached_input", "input"}, {"cache_write", "input"}, {"cache_write_1h", "cache_write"},
		{"audio_input", "input"}, {"audio_output", "output"}, {"reasoning", "output"},
	} {
		if _, set := amounts[pair[0]]; !set {
			amounts[pair[0]] = amounts[pair[1]]
		}
	}
	return amounts
}

// variant returns the one that prices a request, or nil.
func (p price) variant(input int64) *pb.PriceVariant {
	var best *pb.PriceVariant
	for _, v := range p.GetVariants() {
		matches := input > above(v) && (v.ServiceTier == nil || *v.ServiceTier == p.tier)
		if matches && (best == nil || cmp.Or(len(v.GetServiceTier())-len(best.GetServiceTier()), int(above(v)-above(best))) > 0) {
			best = v
		}
	}
	return best
}

// charges describes all that a price charges, in a form that does not depend on how it was written.
func (p price) charges() map[[2]any]int64 {
	all := map[[2]any]int64{}
	for _, v := range append([]*pb.PriceVariant{{}}, p.GetVariants()...) {
		conditions := [2]any{above(v), v.GetServiceTier()}
		all[[2]any{conditions, nil}] = 0
		for name, amount := range p.amountsUnder(v) {
			if amount > 0 {
				all[[2]any{conditions, name}] = amount
			}
		}
	}
	return all
}

func (p price) free() bool { return slices.Max(slices.Collect(maps.Values(p.charges()))) == 0 }

// charge fills in the cost of an estimate.
func (p price) charge(u usage) usage {
	x := p.extras
	if x == nil {
		return p.chargeFor(&pb.Usage{InputTokens: &u.input, OutputTokens: &u.output, CachedInputTokens: u.cached, Uses: p.uses})
	}
	// Of the kinds that the extras allow, all of the input and all of the output are of the dearest.
	var input, cached, output, fixed int64
	tiers := []string{p.tier}
	if p.orNoTier {
		tiers = append(tiers, "")
	}
	for _, p.tier = range tiers {
		amounts := p.amountsUnder(p.variant(u.input))
		given := func(allowed bool, kind string) int64 {
			if allowed {
				return amounts[kind]
			}
			return 0
		}
		input = max(input, amounts["input"], given(x.CacheWrite || x.CacheWrite_1H, "cache_write"), given(x.CacheWrite_1H, "cache_write_1h"), given(x.AudioInput, "audio_input"))
		output = max(output, amounts["output"], amounts["reasoning"], given(x.AudioOutput, "audio_output"))
		fees := amounts["request"]
		for fee, count := range p.uses {
			fees += count * amounts["+"+fee]
		}
		cached, fixed = max(cached, amounts["cached_input"]), max(fixed, fees)
	}
	return usage{input: u.input, output: u.output, cached: u.cached, cost: fixed + ceilDiv((u.input-u.cached)*input+u.cached*cached+u.output*output, 1e6)}
}

// chargeFor gives every token one kind, adds up exact fractions, and rounds up once.
func (p price) chargeFor(u *pb.Usage) usage {
	var amounts map[string]int64
	var longest int64
	sum := new(big.Rat)
	share := func(whole int64, rest string, parts []string, counts ...int64) {
		for i, name := range parts {
			count := min(counts[i], whole)
			whole -= count
			sum.Add(sum, big.NewRat(count*amounts[name], 1e6))
		}
		sum.Add(sum, big.NewRat(whole*amounts[rest], 1e6))
	}
	prompts := u.Prompts
	if len(prompts) == 0 {
		prompts = []*pb.PromptUsage{promptOf(u)}
	}
	for _, one := range prompts {
		amounts, longest = p.amountsUnder(p.variant(one.InputTokens)), max(longest, one.InputTokens)
		share(one.InputTokens, "input", []string{"cached_input", "cache_write_1h", "cache_write", "audio_input"},
			one.CachedInputTokens, one.CacheWrite_1HTokens, one.CacheWriteTokens-one.CacheWrite_1HTokens, one.AudioInputTokens)
		share(one.OutputTokens, "output", []string{"audio_output", "reasoning"}, one.AudioOutputTokens, one.ReasoningTokens)
	}
	amounts = p.amountsUnder(p.variant(longest))
	sum.Add(sum, big.NewRat(amounts["request"], 1))
	for fee, count := range u.Uses {
		sum.Add(sum, big.NewRat(count*amounts["+"+fee], 1))
	}
	return usage{
		input: u.GetInputTokens(), output: u.GetOutputTokens(), cached: u.CachedInputTokens, written: u.CacheWriteTokens,
		forAnHour: u.CacheWrite_1HTokens, audioIn: u.AudioInputTokens, audioOut: u.AudioOutputTokens, reasoning: u.ReasoningTokens,
		cost: ceilDiv(sum.Num().Int64(), sum.Denom().Int64()),
	}
}

// actualOf returns what a request's first Settle charges.
func (w *world) actualOf(r *request, m *pb.SettleRequest) usage {
	p := price{Price: r.price.Price, tier: cmp.Or(m.Usage.ServiceTier, r.price.tier)}
	if served := w.priced(m.Model); served != nil && served.Slug != anyModel && served != w.priced(r.model) {
		p.Price = served.Price
		w.seen.add("settled at another model's price")
	} else {
		w.seen.addIf(len(p.GetVariants()) > 0 && p.Price != w.priced(r.model).GetPrice(), "settled at former variants")
	}
	u := p.chargeFor(m.Usage)
	w.seen.addIf(p.variant(u.input) != nil, "settled at a variant")
	switch used := slices.ContainsFunc(slices.Collect(maps.Values(m.Usage.Uses)), func(n int64) bool { return n > 0 }); {
	case m.CostUsd != nil:
		u.cost = nanos(*m.CostUsd)
	case u.input+u.output == 0 && !used:
		u.cost = 0
	}
	return u
}

// putModel stores a record with its source spelt out, which is empty for a price set by hand.
func (w *world) putModel(m *pb.PutModelRequest) {
	m, old := proto.CloneOf(m), w.models[m.Slug]
	if m.PriceSource == nil && m.Price != nil {
		m.PriceSource = new("")
		if old.GetPrice() != nil && maps.Equal(price{Price: old.Price}.charges(), price{Price: m.Price}.charges()) {
			m.PriceSource = old.PriceSource
		} else if old.GetPriceSource() != "" && old.Policy == nil && m.Policy == nil {
			m.PriceSource = new("corrected")
		}
	}
	w.models[m.Slug] = m
}
