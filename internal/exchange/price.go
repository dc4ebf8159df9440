package exchange

import (
	"slices"

	"github.com/weir-limits/weir/internal/tier"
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

func (r *fieldReader) tier() string {
	asked := r.text("service_tier")
	if len(asked) > 64 {
		r.fail("service_tier", "must be at most 64 bytes long")
	}
	if r.fields.text("speed") == tier.Fast {
		return tier.Fast
	}
	return tier.Name(asked)
}
