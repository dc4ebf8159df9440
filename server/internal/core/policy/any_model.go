package policy

import weirv1 "github.com/weir-limits/weir/gen/weir/v1"

// FollowsAnyModel reports whether the policy of "*" applies to a model with this record, which may be nil. It does
// unless the record was written by hand for that one model, or has a policy.
func FollowsAnyModel(own *weirv1.Model) bool {
	return own == nil || (own.PriceSource != nil || IsPattern(own.Slug)) && own.Policy == nil
}

// Corrected is the price_source of a price that was set by hand in place of an imported one. The record still has
// a source, so if it has no policy, that of "*" goes on applying.
const Corrected = "corrected"

// Imported reports whether a record's price is a list's, and not one set by hand.
func Imported(model *weirv1.Model) bool {
	return model.GetPriceSource() != "" && model.GetPriceSource() != Corrected
}
