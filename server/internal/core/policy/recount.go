package policy

import (
	"fmt"
	"maps"
	"slices"
	"strings"
)

// Quotas describes which calendar counters a scope has, whatever their thresholds. A change to it
// calls for a new Recounted stamp.
func (s *Scope) Quotas() string {
	found := slices.Concat(quotas("own", s.ownLimits()), quotas("end user", s.endUserCandidates()), quotas("ip", s.ipLimits))
	coversUnlisted := slices.ContainsFunc(s.Models[AnyModel], (*Limit).IsCalendar)
	for _, slug := range slices.Sorted(maps.Keys(s.Models)) {
		if found = append(found, quotas("model "+slug, s.Models[slug])...); coversUnlisted {
			found = append(found, "listed "+slug)
		}
	}
	found = append(found, s.Models.families()...)
	// The zone counts even with no quota here, since end-user records reset in it.
	if zone := s.Spec.GetTimeZone(); zone != "" {
		found = append(found, "zone "+zone)
	}
	// So does this, since it changes whose usage a record's quotas count.
	if s.Spec.GetEndUsersPerGroup() {
		found = append(found, "end users per group")
	}
	return strings.Join(found, "\n")
}

// Quotas describes which calendar counters a record has.
func (r *Record) Quotas() string { return strings.Join(quotas("", r.Limits), "\n") }

func quotas(list string, limits []*Limit) (found []string) {
	for _, limit := range limits {
		if limit.IsCalendar() {
			found = append(found, fmt.Sprintf("%s\t%d %d %d", list, limit.Type, limit.Unit, max(1, limit.GetResetDay())))
		}
	}
	slices.Sort(found)
	return slices.Compact(found)
}
