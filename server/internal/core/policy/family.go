package policy

import (
	"fmt"
	"iter"
	"maps"
	"slices"
	"strings"

	"github.com/weir-limits/weir/server/internal/core/meter"
)

// IsPattern reports whether a slug names a family of models by their prefix. A bare "*" does not.
func IsPattern(slug string) bool { return len(slug) > 1 && strings.HasSuffix(slug, "*") }

// Covers reports whether an entry of a list of slugs stands for a model.
func Covers(entry, model string) bool {
	prefix, open := strings.CutSuffix(entry, "*")
	return entry == model || open && strings.HasPrefix(model, prefix) && (model != AnyModel || prefix == "")
}

// Lists reports whether any of some slugs stands for a model.
func Lists(slugs []string, model string) bool {
	return slices.ContainsFunc(slugs, func(entry string) bool { return Covers(entry, model) })
}

// Candidates yields the slugs that can stand for a model, the one that wins first: its own, each
// pattern from the longest down, and "*".
func Candidates(model string) iter.Seq[string] {
	return func(yield func(string) bool) {
		if !strings.HasSuffix(model, "*") && !yield(model) {
			return
		}
		for n := len(model); n > 0 && model != AnyModel; n-- {
			if !yield(model[:n] + "*") {
				return
			}
		}
		yield(AnyModel)
	}
}

// Match returns the entry that stands for a model, or "".
func (m Models) Match(model string) string {
	for slug := range Candidates(model) {
		if _, listed := m[slug]; listed {
			return slug
		}
	}
	return ""
}

// Family is the models that one counter counts together. The zero value is no family.
type Family struct {
	Prefix string
	// Except has the slugs and the longer patterns that take models out of it, each on a line.
	Except string
}

func (m Models) family(pattern string) Family {
	prefix := strings.TrimSuffix(pattern, "*")
	var except []string
	for slug := range m {
		if slug != pattern && strings.HasPrefix(strings.TrimSuffix(slug, "*"), prefix) {
			except = append(except, slug)
		}
	}
	slices.Sort(except)
	return Family{prefix, strings.Join(except, "\n")}
}

// families describes the members of each family that has a limit, for Quotas. The members decide what a family's
// quotas count, and in an independent tree also which site holds an ancestor's.
func (m Models) families() (found []string) {
	for _, slug := range slices.Sorted(maps.Keys(m)) {
		if IsPattern(slug) && len(m[slug]) > 0 {
			found = append(found, fmt.Sprintf("family %s\t%q", slug, m.family(slug).Except))
		}
	}
	return found
}

// addModel adds the counters of the groups' limits on a model. Each limit counts the model alone, or
// the family that its own group's list puts the model in.
func (c *compiler) addModel(at site, l Lineage, model string) {
	sites, limits := make([]site, len(l.Groups)), map[*Scope][]*Limit{}
	for level, owner := range l.Groups {
		slug := owner.Models.Match(model)
		sites[level], limits[owner] = at, owner.Models[slug]
		if sites[level].model = model; IsPattern(slug) && len(limits[owner]) > 0 {
			sites[level] = at.ofFamily(l, owner, slug)
		}
		for _, limit := range limits[owner] {
			c.counter(sites[level], limit, owner)
		}
	}
	for _, limit := range l.inherit(func(owner *Scope) []*Limit { return limits[owner] }) {
		c.add(sites[limit.level], Rule{limit.Limit, l.Groups[limit.level], "models"}, meter.Limit{})
	}
}

// ofFamily is the site of a group's limits on a pattern. Its name does not depend on the family's members, so
// rates and slots carry on when those change. An ancestor whose family has other members than the nearest group's
// gets a site of its own.
func (s site) ofFamily(l Lineage, owner *Scope, pattern string) site {
	s.model, s.family = pattern, owner.Models.family(pattern)
	nearest := l.Groups[slices.IndexFunc(l.Groups, func(g *Scope) bool { return len(g.Models[pattern]) > 0 })]
	if nearest != owner && nearest.Models.family(pattern) != s.family {
		s.familyOwner = owner.ID
	}
	return s
}

// modelName is the model's part of a site's name. No slug holds a control character, so a family never
// shares a name with a model.
func (s site) modelName() string {
	if s.family.Prefix == "" {
		return s.model
	}
	return s.model + "\x00" + s.familyOwner
}
