package policy

import "slices"

// Limits returns the limits that stand in the policy's own list.
func (r *Rules) Limits() []*Limit { return r.limits }

// ScheduleLimits returns the limits of each schedule entry.
func (r *Rules) ScheduleLimits() (entries [][]*Limit) {
	for _, entry := range r.schedule {
		entries = append(entries, entry.limits)
	}
	return entries
}

// Declared returns every limit of the policy, in whatever list it stands.
func (r *Rules) Declared() []*Limit {
	return slices.Concat(r.ownLimits(), r.endUserCandidates(), r.ipLimits, r.brakeLimits)
}
