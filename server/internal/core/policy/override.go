package policy

import (
	"slices"
)

// override is what an end user's record puts in place of a lineage's default end-user limits.
type override struct {
	owner  *Scope
	limits []*Limit
	// record is set if the limits are the record's own and not a tier's.
	record *Record
}

// independentRecord finds the nearest record, and the nearest tier of that name above it.
func independentRecord(chain *Chain) *override {
	for level, record := range chain.Records {
		if record == nil || record.KeepsDefaults {
			continue
		}
		if record.Tier == "" {
			return &override{chain.Groups[level], record.Limits, record}
		}
		for _, group := range chain.Groups[level:] {
			if limits, ok := group.tiers[record.Tier]; ok {
				return &override{owner: group, limits: limits}
			}
		}
	}
	return nil
}

// cascadingRecord finds what replaces one group's default end-user limits in a cascading tree. A record on a
// descendant does so only by naming a tier that this group defines, so a child can never loosen its parent's
// limits.
func cascadingRecord(chain *Chain, level int) *override {
	if len(chain.Records) == 0 {
		return nil
	}
	group := chain.Groups[level]
	for at, record := range slices.Backward(chain.Records[:level+1]) {
		switch {
		case record == nil || record.KeepsDefaults:
		case group.HasTier(record.Tier):
			return &override{owner: group, limits: group.tiers[record.Tier]}
		case at < level:
		case record.Tier == "":
			return &override{group, record.Limits, record}
		case Lineage{Groups: chain.Groups[level:]}.HasTier(record.Tier):
			return &override{owner: group}
		}
	}
	return nil
}
