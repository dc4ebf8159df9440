package policy

import (
	"fmt"
	"slices"

	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
	"github.com/weir-limits/weir/server/internal/base/fault"
)

// MaxSlugs is the most models that a group may list.
const MaxSlugs = 1000

// ScopeKind is the sort of thing that holds a policy. Its value is its layer's name.
type ScopeKind string

// The kinds of scope.
const (
	GroupScope ScopeKind = "group"
	KeyScope   ScopeKind = "key"
	UserScope  ScopeKind = "user"
	ModelScope ScopeKind = "model"
)

// Stamp marks a change of configuration.
type Stamp struct {
	Version int64 `json:"version"`
	// At is in Unix milliseconds.
	At int64 `json:"at"`
}

// History says since when a scope's calendar counters can be trusted.
type History struct {
	// Born is when the scope came to be. It is zero for users and models, which requests can name
	// before they have a record.
	Born Stamp `json:"born,omitzero"`
	// Recounted is the last change to which calendar counters the scope has. Usage from before it
	// must be taken from the ledger.
	Recounted Stamp `json:"recounted,omitzero"`
}

// Scope is a group, key, user or model, as far as limits are concerned.
type Scope struct {
	Kind ScopeKind
	// ID is a group's id, a key's prefix, a user's id or a slug.
	ID string
	// Label is what denials call a group's layer, if not "group".
	Label string
	History
	*Rules
	// Models is set for groups.
	Models Models
	// Disabled says that the scope is paused.
	Disabled bool
}

// Same reports whether two scopes, either of which may be nil, come from one stored document. A model
// without a record of its own gets a new copy of the scope of "*" each time.
func (s *Scope) Same(other *Scope) bool {
	return s == other || s != nil && other != nil && s.Kind == ModelScope && other.Kind == ModelScope &&
		s.ID == other.ID && s.Rules == other.Rules && s.History == other.History
}

// Models holds a group's limits by slug.
type Models map[string][]*Limit

// DropSlotUnits removes SECOND or MINUTE from the concurrency limits of some models. The unit means nothing, but
// Baseten's client cannot leave it out.
func DropSlotUnits(specs []*weirv1.ModelConfig) {
	for _, spec := range specs {
		for _, limit := range spec.GetRateLimits() {
			if limit.GetType() == concurrent && (&Limit{Limit: limit}).IsRate() {
				limit.Unit = weirv1.LimitUnit_LIMIT_UNIT_UNSPECIFIED
			}
		}
	}
}

// ParseModels checks the models of a group.
func ParseModels(specs []*weirv1.ModelConfig) (Models, error) {
	if len(specs) > MaxSlugs {
		return nil, fault.Field("models", "must have at most %d entries", MaxSlugs)
	}
	models := make(Models, len(specs))
	for i, spec := range specs {
		path := fmt.Sprintf("models[%d]", i)
		if err := fault.RequiredText(path+".slug", spec.GetSlug()); err != nil {
			return nil, err
		}
		if _, repeated := models[spec.Slug]; repeated {
			return nil, fault.Field(path+".slug", "repeats %q", spec.Slug)
		}
		rates, rateErr := ParseLimits(path+".rate_limits", spec.RateLimits)
		quotas, quotaErr := ParseLimits(path+".usage_limits", spec.UsageLimits)
		if err := fault.First(rateErr, quotaErr, checkModelLists(path, rates, quotas)); err != nil {
			return nil, err
		}
		models[spec.Slug] = append(rates, quotas...)
	}
	return models, nil
}

func checkModelLists(path string, rates, quotas []*Limit) error {
	for i, limit := range rates {
		at := fmt.Sprintf("%s.rate_limits[%d]", path, i)
		if limit.IsCalendar() {
			return fault.Field(at+".unit", "must be SECOND or MINUTE; a quota belongs in usage_limits")
		}
		if slices.ContainsFunc(rates[:i], func(l *Limit) bool { return l.Type == limit.Type && l.Soft == limit.Soft }) {
			return fault.Field(at, "repeats the type of an earlier rate limit")
		}
	}
	if i := slices.IndexFunc(quotas, func(l *Limit) bool { return !l.IsCalendar() }); i >= 0 {
		return fault.Field(fmt.Sprintf("%s.usage_limits[%d].unit", path, i), "must be "+periodUnits)
	}
	return nil
}

// For returns the limits on a slug, and whether the group lists it.
func (m Models) For(slug string) ([]*Limit, bool) {
	limits, ok := m[m.Match(slug)]
	return limits, ok
}

// Record replaces a group's default limits for one end user.
type Record struct {
	Limits []*Limit
	Tier   string
	// Disabled says that the end user is paused, and KeepsDefaults that the record replaces nothing.
	Disabled, KeepsDefaults bool
	// Recounted is the last change to which calendar counters the record has.
	Recounted Stamp
}

// HasTotalsPerSubject reports whether the scope has a limit with the unit TOTAL on each end user, and whether it
// has one on each address.
func (s *Scope) HasTotalsPerSubject() (endUsers, addresses bool) {
	return AnyTotal(s.endUserCandidates()), AnyTotal(s.ipLimits)
}

// Lineage is a group followed by its ancestors.
type Lineage struct {
	Groups    []*Scope
	Cascading bool
}

// spansGroups reports whether keys of several groups can meet the counters of the lineage's first scope.
func (l Lineage) spansGroups() bool {
	return l.Cascading || l.Groups[0].Kind == UserScope || l.Groups[0].Kind == ModelScope
}

// HasTier reports whether the group or an ancestor defines a tier.
func (l Lineage) HasTier(name string) bool {
	return slices.ContainsFunc(l.Groups, func(s *Scope) bool { return s.HasTier(name) })
}

// Chain is every scope that a request belongs to. Any part may be missing.
type Chain struct {
	Lineage
	Key, User, Model *Scope
	// Records is empty, or has the end user's record, or nil, for each of Groups.
	Records []*Record
	// Grants has those on any of these scopes, and on the end user's counters in them.
	Grants []*Grants
}

// nearestFirst lists the scopes in the order in which settings are inherited.
func (c *Chain) nearestFirst() []*Scope {
	all := slices.Concat([]*Scope{c.Key, c.User}, c.Groups, []*Scope{c.Model})
	return slices.DeleteFunc(all, func(s *Scope) bool { return s == nil })
}

// CheckFallback refuses a policy that falls back when neither it nor one that it inherits from has
// a chain. The policy is the nearest of the chain.
func (c *Chain) CheckFallback() error {
	scopes := c.nearestFirst()
	own := scopes[0].Spec
	fallsBack := own.GetOnExceed() == weirv1.Action_ACTION_FALLBACK || own.GetOnBudgetExceeded() == weirv1.Action_ACTION_FALLBACK
	if fallsBack && !slices.ContainsFunc(scopes, func(s *Scope) bool { return len(s.Spec.GetFallbackChain()) > 0 }) {
		return fault.Field("policy.fallback_chain", "is required for FALLBACK")
	}
	return nil
}
