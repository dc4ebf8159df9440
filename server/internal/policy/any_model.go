package policy

import weirv1 "github.com/weir-limits/weir/gen/weir/v1"

// FollowsAnyModel reports whether the policy of "*" applies to a slug with some record, or with nil.
func FollowsAnyModel(own *weirv1.Model) bool {
	return own == nil || own.PriceSource != nil && own.Policy == nil
}
