package policy

import (
	"reflect"
	"slices"

	"github.com/weir-limits/weir/server/internal/core/meter"
)

// maxInterned bounds what an Interner remembers. Past it, the Interner starts afresh.
const maxInterned = 200_000

// An Interner lets plans share the parts that they have in common. A group's counters, and limits that many keys
// have alike, are then held once, which keeps them in the processor's cache. Its zero value is ready to use.
type Interner struct {
	sites  map[string]*Site
	limits map[[2]meter.Limit][]meter.Limit
}

// Intern replaces parts of a new plan with equal ones that it knows, and remembers the others.
func (s *Interner) Intern(p *Plan) {
	if s.sites == nil || len(s.sites)+len(s.limits) >= maxInterned {
		s.sites, s.limits = map[string]*Site{}, map[[2]meter.Limit][]meter.Limit{}
	}
	for i, site := range p.Sites {
		if other := s.sites[site.Name]; other != nil && slices.EqualFunc(other.Counters, site.Counters, (*Counter).equal) {
			p.Sites[i], p.scopes[i] = other, other.Scope
			continue
		}
		for c, counter := range site.Counters {
			counter.Limits = s.sameLimits(counter.Limits)
			site.Shape.Counters[c].Limits = counter.Limits
		}
		if site.Counters[0].Scope.Kind != KeyScope {
			s.sites[site.Name] = site
		}
	}
}

func (s *Interner) sameLimits(limits []meter.Limit) []meter.Limit {
	var key [2]meter.Limit
	// A gate or a burst is compiled anew for each plan, so a limit with one equals no other.
	if copy(key[:], limits) < len(limits) || slices.ContainsFunc(limits, func(l meter.Limit) bool { return l.Gate != nil || l.Burst != nil }) {
		return limits
	}
	if known, ok := s.limits[key]; ok && len(known) == len(limits) {
		return known
	}
	s.limits[key] = limits
	return limits
}

func (c *Counter) equal(other *Counter) bool {
	return c.Scope.Same(other.Scope) && c.Granted == other.Granted && c.Reset == other.Reset && c.Family == other.Family && reflect.DeepEqual(c.Counter, other.Counter) &&
		slices.EqualFunc(c.Rules, other.Rules, func(a, b Rule) bool { return a.Limit == b.Limit && a.Source == b.Source && a.Owner.Same(b.Owner) })
}
