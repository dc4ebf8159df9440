package policyfile

import (
	"strings"

	"google.golang.org/protobuf/proto"

	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
)

// perMillion ends the name of each rate in the API. A file may leave it off.
const perMillion = "_usd_per_million"

// priceWords has the short names of a price's fields.
var priceWords = func() map[string]string {
	words := map[string]string{"request": "request_usd", "fees": "fees_usd"}
	fields := new(weirv1.Price).ProtoReflect().Descriptor().Fields()
	for i := range fields.Len() {
		if short, isRate := strings.CutSuffix(string(fields.Get(i).Name()), perMillion); isRate {
			words[short] = short + perMillion
		}
	}
	return words
}()

// Conditions says when a variant applies, as in "tier priority, above 200_000".
func Conditions(variant *weirv1.PriceVariant) string {
	var parts []string
	if variant.ServiceTier != nil {
		parts = append(parts, "tier "+*variant.ServiceTier)
	}
	if variant.AboveInputTokens != nil {
		parts = append(parts, "above "+shortCount(*variant.AboveInputTokens))
	}
	return strings.Join(parts, ", ")
}

// NeedsEmptyPolicy reports whether an entry has an empty policy that must not be taken for none. It
// is so for an imported model, which without a policy would take that of "*".
func NeedsEmptyPolicy(entry proto.Message) bool {
	model, _ := entry.(*weirv1.Model)
	return model.GetPriceSource() != "" && model.Policy != nil && proto.Size(model.Policy) == 0
}
