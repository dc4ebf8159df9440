package exchange

import (
	"slices"

	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
	"github.com/weir-limits/weir/internal/tier"
	weir "github.com/weir-limits/weir/sdk/go"
)

// dearerTiers are the tiers for which a provider charges more than its base price.
var dearerTiers = []string{"priority", tier.Fast, "ultrafast", "performance", "scale", "reserved"}

// assumedTier is the tier to charge if the reply names none. An upstream that has no tiers ignores
// the field, so asking for a cheap one must not be enough to get its price.
func (c *Request) assumedTier() string {
	if c.tier == "" || slices.Contains(dearerTiers, c.tier) {
		return c.tier
	}
	return "default"
}

// extras lists what the request may be charged for beside plain input and output.
func (c *Request) extras() *weirv1.Extras {
	return &weirv1.Extras{
		// OpenAI writes to its cache unasked.
		CacheWrite:    c.signs.cacheWrite || (c.route.generates() && !c.route.anthropic()),
		CacheWrite_1H: c.signs.cacheWrite && c.signs.cacheWrite1h,
		AudioInput:    c.signs.audioInput,
		AudioOutput:   c.signs.audioOutput,
		Uses:          c.tools.uses,
	}
}

// assumeInput charges the estimate for an input that the upstream never reported. If the request asked for audio
// or for cache writes, all of it is charged at that higher rate.
func (c *Request) assumeInput(usage *weir.Usage) {
	usage.InputTokens = clampTokens(c.estimate.InputTokens + c.encryptedTokens)
	switch {
	case c.signs.audioInput:
		usage.AudioInputTokens = usage.InputTokens
	case c.signs.cacheWrite && c.signs.cacheWrite1h:
		usage.CacheWriteTokens, usage.CacheWrite1hTokens = usage.InputTokens, usage.InputTokens
	case c.signs.cacheWrite:
		usage.CacheWriteTokens = usage.InputTokens
	}
}

func (r *fieldReader) tier() string {
	asked := r.text("service_tier")
	if len(asked) > 64 {
		r.fail("service_tier", "must be at most 64 bytes long")
	}
	if asked = tier.Name(asked); r.text("speed") != tier.Fast {
		return asked
	}
	if !slices.Contains([]string{"", "default", "standard_only"}, asked) {
		// An upstream could obey either, and only one can be reserved.
		r.fail("speed", "must not be fast in a request that names a service_tier")
	}
	return tier.Fast
}
