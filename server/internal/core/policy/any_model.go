package policy

import weirv1 "github.com/weir-limits/weir/gen/weir/v1"

// FollowsAnyModel reports whether the policy of "*" applies to a slug with some record, or with nil.
func FollowsAnyModel(own *weirv1.Model) bool {
	return own == nil || (own.PriceSource != nil || IsPattern(own.Slug)) && own.Policy == nil
}

// Corrected is the source of a price that was set by hand in place of an imported one. Since it is a
// source, a record without a policy goes on following that of "*".
const Corrected = "corrected"

// Imported reports whether a record's price is a list's, and not one set by hand.
func Imported(model *weirv1.Model) bool {
	return model.GetPriceSource() != "" && model.GetPriceSource() != Corrected
}
