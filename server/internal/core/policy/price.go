package policy

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strings"
	"unicode/utf8"

	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
	"github.com/weir-limits/weir/server/internal/base/fault"
	"github.com/weir-limits/weir/server/internal/core/money"
)

// MaxPriceName is the most characters in the name of a fee or a service tier.
const MaxPriceName = 64

// CheckPriceName checks the name of a fee or a service tier, which may be empty.
func CheckPriceName(param, name string) error {
	if len(name) > MaxPriceName && utf8.RuneCountInString(name) > MaxPriceName {
		return fault.Field(param, "must be at most %d characters", MaxPriceName)
	}
	return fault.Text(param, name)
}

// FeeNames checks the keys of a map of fees or uses, and returns them in order.
func FeeNames[V any](param string, byName map[string]V) ([]string, error) {
	if len(byName) > money.MaxFees {
		return nil, fault.Field(param, "must have at most %d entries", money.MaxFees)
	}
	names := slices.Sorted(maps.Keys(byName))
	if slices.ContainsFunc(names, func(name string) bool { return name == "" || CheckPriceName(param, name) != nil }) {
		return nil, fault.Field(param, "must have names of 1 to %d characters, without control characters", MaxPriceName)
	}
	return names, nil
}

// ParsePrice checks a price, which may be nil.
func ParsePrice(spec *weirv1.Price) (*money.Price, error) {
	if spec == nil {
		return nil, nil
	}
	switch "" {
	case spec.InputUsdPerMillion:
		return nil, fault.Field("price.input_usd_per_million", "is required")
	case spec.OutputUsdPerMillion:
		return nil, fault.Field("price.output_usd_per_million", "is required")
	}
	base := &weirv1.VariantPrice{
		InputUsdPerMillion: &spec.InputUsdPerMillion, OutputUsdPerMillion: &spec.OutputUsdPerMillion,
		CachedInputUsdPerMillion: spec.CachedInputUsdPerMillion, CacheWriteUsdPerMillion: spec.CacheWriteUsdPerMillion,
		CacheWrite_1HUsdPerMillion: spec.CacheWrite_1HUsdPerMillion, AudioInputUsdPerMillion: spec.AudioInputUsdPerMillion,
		AudioOutputUsdPerMillion: spec.AudioOutputUsdPerMillion, ReasoningUsdPerMillion: spec.ReasoningUsdPerMillion,
		RequestUsd: spec.RequestUsd, FeesUsd: spec.FeesUsd,
	}
	rates, err := parseRates("price", base, base)
	if err != nil {
		return nil, err
	}
	if len(spec.Variants) > money.MaxVariants {
		return nil, fault.Field("price.variants", "must have at most %d entries", money.MaxVariants)
	}
	variants := make([]money.Variant, len(spec.Variants))
	for i, variant := range spec.Variants {
		path := fmt.Sprintf("price.variants[%d]", i)
		if variants[i], err = parseVariant(path, variant, base); err != nil {
			return nil, err
		}
		if slices.ContainsFunc(variants[:i], func(v money.Variant) bool { return v.Above == variants[i].Above && v.Tier == variants[i].Tier }) {
			return nil, fault.Field(path, "repeats the conditions of an earlier variant")
		}
	}
	return money.NewPrice(rates, variants...), nil
}

func parseVariant(path string, spec *weirv1.PriceVariant, base *weirv1.VariantPrice) (v money.Variant, err error) {
	switch {
	case spec == nil || spec.AboveInputTokens == nil && spec.ServiceTier == nil:
		return v, fault.Field(path, "needs above_input_tokens, service_tier or both")
	case spec.ServiceTier != nil && *spec.ServiceTier == "":
		return v, fault.Field(path+".service_tier", "must not be empty; leave it out to match every tier")
	case spec.Price == nil:
		return v, fault.Field(path+".price", "is required")
	}
	if v.Above, v.Tier = money.AnyInput, strings.ToLower(spec.GetServiceTier()); spec.AboveInputTokens != nil {
		v.Above = *spec.AboveInputTokens
	}
	v.Rates, err = parseRates(path+".price", spec.Price, base)
	return v, fault.First(fault.Range(path+".above_input_tokens", spec.GetAboveInputTokens(), 0, MaxTokens), CheckPriceName(path+".service_tier", spec.GetServiceTier()), err)
}

// parseRates takes each rate from own, or else from base, or else from the rate that covers it.
func parseRates(path string, own, base *weirv1.VariantPrice) (r money.Rates, err error) {
	var nothing int64
	for _, rate := range []struct {
		name          string
		own, base     *string
		into, covered *int64
	}{
		{"input_usd_per_million", own.InputUsdPerMillion, base.InputUsdPerMillion, &r.Input, &nothing},
		{"output_usd_per_million", own.OutputUsdPerMillion, base.OutputUsdPerMillion, &r.Output, &nothing},
		{"cached_input_usd_per_million", own.CachedInputUsdPerMillion, base.CachedInputUsdPerMillion, &r.CachedInput, &r.Input},
		{"cache_write_usd_per_million", own.CacheWriteUsdPerMillion, base.CacheWriteUsdPerMillion, &r.CacheWrite, &r.Input},
		{"cache_write_1h_usd_per_million", own.CacheWrite_1HUsdPerMillion, base.CacheWrite_1HUsdPerMillion, &r.CacheWrite1h, &r.CacheWrite},
		{"audio_input_usd_per_million", own.AudioInputUsdPerMillion, base.AudioInputUsdPerMillion, &r.AudioInput, &r.Input},
		{"audio_output_usd_per_million", own.AudioOutputUsdPerMillion, base.AudioOutputUsdPerMillion, &r.AudioOutput, &r.Output},
		{"reasoning_usd_per_million", own.ReasoningUsdPerMillion, base.ReasoningUsdPerMillion, &r.Reasoning, &r.Output},
		{"request_usd", own.RequestUsd, base.RequestUsd, &r.Request, &nothing},
	} {
		if text := cmp.Or(rate.own, rate.base); text == nil {
			*rate.into = *rate.covered
		} else if *rate.into, err = money.Parse(*text, money.MaxPrice); err != nil {
			return r, fault.Field(path+"."+rate.name, "%v", err)
		}
	}
	r.Fees, err = parseFees(path+".fees_usd", base.FeesUsd, own.FeesUsd)
	return r, err
}

// parseFees lays sets of fees over one another, and leaves out those that come to nothing.
func parseFees(path string, layers ...map[string]string) (fees map[string]int64, _ error) {
	for _, layer := range layers {
		names, err := FeeNames(path, layer)
		if err != nil {
			return nil, err
		}
		if fees == nil && len(names) > 0 {
			fees = map[string]int64{}
		}
		for _, name := range names {
			if fees[name], err = money.Parse(layer[name], money.MaxPrice); err != nil {
				return nil, fault.Field(path+"."+name, "%v", err)
			}
		}
	}
	maps.DeleteFunc(fees, func(_ string, fee int64) bool { return fee == 0 })
	return fees, nil
}
