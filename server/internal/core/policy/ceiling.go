package policy

import (
	"fmt"

	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
	"github.com/weir-limits/weir/server/internal/base/fault"
)

// CheckCeiling refuses a group of a cascading tree that has a hard limit above an ancestor's. models is the
// group's own list, which gives the index of each slug. The error names the group's field, or the ancestor's list
// if blameAncestor is set. If named returns a Ceiling, that becomes the error's Detail, with the two limits filled
// in.
func CheckCeiling(group *Scope, models []*weirv1.ModelConfig, ancestor *Scope, blameAncestor bool, named func() *weirv1.Ceiling) error {
	refuse := func(list, field string, model *string, limit, ceiling *Limit) error {
		if !blameAncestor {
			list += field + "." + limit.amountField()
		}
		refusal := &fault.Error{Kind: fault.Invalid, Code: "exceeds_parent_limit", Param: list, Message: "Child group exceeds parent group limit."}
		if detail := named(); detail != nil {
			detail.Model, detail.Limit, detail.ChildLimit, refusal.Detail = model, ceiling.Limit, limit.Limit, detail
		}
		return refusal
	}
	for i, model := range models {
		ceilings, _ := ancestor.Models.For(model.Slug)
		if j, ceiling := firstAbove(group.Models[model.Slug], ceilings); ceiling != nil {
			field := fmt.Sprintf("[%d].rate_limits[%d]", i, j)
			if j >= len(model.RateLimits) {
				field = fmt.Sprintf("[%d].usage_limits[%d]", i, j-len(model.RateLimits))
			}
			return refuse("models", field, &model.Slug, group.Models[model.Slug][j], ceiling)
		}
	}
	for _, list := range []struct {
		path string
		of   func(*Scope) []*Limit
	}{{"policy.limits", onAll}, {"policy.end_user_limits", onEndUsers}, {"policy.ip_limits", onIPs}} {
		if j, ceiling := firstAbove(list.of(group), list.of(ancestor)); ceiling != nil {
			return refuse(list.path, fmt.Sprintf("[%d]", j), nil, list.of(group)[j], ceiling)
		}
	}
	return nil
}

func (l *Limit) amountField() string {
	if l.IsBudget() {
		return "usd"
	}
	return "threshold"
}

// firstAbove returns the place of the first hard limit that is above a ceiling, and that ceiling or nil.
func firstAbove(limits, ceilings []*Limit) (int, *Limit) {
	for i, limit := range limits {
		for _, c := range ceilings {
			// A ceiling of 0 is prepaid credit, whose size comes from grants, so it bounds no child.
			if !limit.Soft && c.conflictsWith(limit) && limit.Amount > c.Amount && c.Amount > 0 {
				return i, c
			}
		}
	}
	return 0, nil
}
