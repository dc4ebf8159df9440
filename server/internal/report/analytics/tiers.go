package analytics

import (
	"maps"
	"slices"
	"time"

	"github.com/weir-limits/weir/server/internal/core/admission"
	"github.com/weir-limits/weir/server/internal/core/catalog"
	"github.com/weir-limits/weir/server/internal/core/policy"
)

// tierOf returns the name of the tier that a rule comes from, or nothing.
func tierOf(rule *policy.Rule) string {
	if rule.Source != "tier" {
		return ""
	}
	return rule.Owner.TierOf(rule.Limit)
}

// TierLimits returns the limits of the tiers that a group declares, as Anyone would meet them there as a member.
// They are for Recommend, and have no usage.
func TierLimits(w *catalog.Workspace, g *catalog.Group, now time.Time) (limits []admission.Reading) {
	for _, name := range slices.Sorted(maps.Keys(g.Spec.GetPolicy().GetTiers())) {
		chain := &policy.Chain{Lineage: w.Lineage(g)}
		chain.Records = make([]*policy.Record, len(chain.Groups))
		chain.Records[0] = &policy.Record{Tier: name}
		for _, site := range policy.Compile(chain, "", now).Sites {
			for _, c := range site.Counters {
				for i := range c.Rules {
					if rule := &c.Rules[i]; c.Scope.ID == g.ID() && tierOf(rule) == name {
						limits = append(limits, admission.Reading{Counter: c, Rule: rule, Subjects: policy.Subjects{EndUser: Anyone}, At: now.UnixMilli()})
					}
				}
			}
		}
	}
	return limits
}
