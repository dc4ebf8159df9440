package oracle

import (
	"fmt"
	"slices"
	"strings"

	pb "github.com/weir-limits/weir/gen/weir/v1"
)

// namesFor lists the drawn slugs that stand for a model, the one that wins first.
func namesFor(model string) []string {
	names := []string{model}
	for _, pattern := range []string{"chat*", "ch*", anyModel} {
		if strings.HasPrefix(model, strings.TrimSuffix(pattern, "*")) {
			names = append(names, pattern)
		}
	}
	return names
}

// modelCounter says which models count with one, under the limits of one of some groups.
func (w *world) modelCounter(groups []holder, group, model string) counter {
	g := w.groups[group].CreateGroupRequest
	entry := slugEntry(g, model)
	if !slices.Contains(patterns, entry.GetSlug()) {
		return counter{model: model}
	}
	members := slices.DeleteFunc(slices.Clone(slugs), func(other string) bool { return slugEntry(g, other) != entry })
	// Which window holds an inherited family depends on the nearer lists, so a change there may start another.
	for _, h := range groups[:slices.IndexFunc(groups, func(h holder) bool { return h.id == group })+1] {
		if len(groups) > 1 {
			for _, other := range w.groups[h.id].Models {
				members = append(members, fmt.Sprint(h.id, ":", other.Slug, ":", len(other.RateLimits)+len(other.UsageLimits) > 0))
			}
		}
	}
	return counter{model: entry.Slug, members: strings.Join(members, " ")}
}

// counts reports whether a model's requests may be in a counter. A quota has today's members alone. Rates
// and slots may still hold those of a model that has left.
func (c counter) counts(model string) bool {
	if c.members != "" && !isQuota(&pb.Limit{Type: c.measure, Unit: c.unit}) {
		return slices.Contains(namesFor(model), c.model)
	}
	return c.model == "" || c.model == model || slices.Contains(strings.Fields(c.members), model)
}

// onAnyModel makes the counters of one request's model and of its families equal.
func (c counter) onAnyModel() counter {
	if c.model != "" {
		c.model, c.members = anyModel, ""
	}
	return c
}

// hides reports whether a record keeps the policies of shorter patterns from its models.
func hides(record *pb.PutModelRequest) bool {
	return record != nil && (record.Policy != nil || record.GetPriceSource() == "" && !slices.Contains(patterns, record.Slug))
}

// priced returns the record that has a model's price, or nil.
func (w *world) priced(model string) *pb.PutModelRequest {
	for _, name := range namesFor(model) {
		if w.models[name].GetPrice() != nil && (name != anyModel || !hides(w.models[model])) {
			return w.models[name]
		}
	}
	return nil
}

func (w *world) modelPolicy(model string) *pb.Policy {
	for _, name := range namesFor(model) {
		if hides(w.models[name]) {
			return w.models[name].Policy
		}
	}
	return nil
}
