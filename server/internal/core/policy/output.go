package policy

import (
	"slices"

	"github.com/weir-limits/weir/server/internal/core/meter"
	"github.com/weir-limits/weir/server/internal/core/money"
)

// OutputEstimate is the default output, cut down so that it alone never makes a request too large
// for any of the bound scopes.
func (p *Plan) OutputEstimate(scopes []meter.Scope, input money.Tokens, rates *money.Rates) int64 {
	output := p.DefaultOutput
	if output == 0 {
		return 0
	}
	for _, scope := range scopes {
		for _, counter := range scope.Counters {
			for _, limit := range counter.Limits {
				switch measure := counter.Measures[limit.Lane]; {
				case limit.Soft:
				case measure == meter.Tokens || measure == meter.QuotaTokens:
					output = min(output, limit.Capacity-input.Input)
				case measure == meter.OutputTokens || measure == meter.QuotaOutput:
					output = min(output, limit.Capacity)
				case measure == meter.Cost:
					output = rates.Affordable(input, max(0, output), limit.Capacity)
				}
			}
		}
	}
	return max(0, output)
}

// BoundsOutput reports whether more output would fill a hard quota of some scopes, or a hard budget.
func BoundsOutput(scopes []meter.Scope, costs bool) bool {
	for _, scope := range scopes {
		for c := range scope.Counters {
			counter := &scope.Counters[c]
			if measure := counter.Measures[0]; measure.RisesWithOutput() && (costs || measure != meter.Cost) &&
				slices.ContainsFunc(counter.Limits, func(l meter.Limit) bool { return !l.Soft }) {
				return true
			}
		}
	}
	return false
}
