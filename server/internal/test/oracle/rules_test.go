package oracle

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	pb "github.com/weir-limits/weir/gen/weir/v1"
)

// A path is every scope that a request belongs to. groups has those that it counts against for good, with
// spaces between them: its group, and in a cascading tree that group's ancestors at the time.
type path struct{ key, group, user, model, endUser, ip, groups string }

// A counter says whose usage of what is added up.
type counter struct {
	// kind is "key", "user", "group" or "model", and scope is which one.
	kind, scope string
	// Each of these is set if it narrows the scope.
	model, endUser, ip, keysOf string
	// members is set if model is a pattern, and has those that it counts.
	members string

	measure pb.LimitType
	unit    pb.LimitUnit
}

// A holder is something with a policy.
type holder struct {
	kind, id string
	policy   *pb.Policy
}

// A rule is a limit as it applies to one path.
type rule struct {
	counter
	limit  *pb.Limit
	owner  holder
	source string
	// dormant is set for a limit that is not in force now, but can be with no change of configuration.
	dormant bool
	// budgets are those that can engage a brake's limit.
	budgets []rule
	// granted is the room that grants add to a quota that is in force.
	granted int64
}

func (r rule) String() string {
	return fmt.Sprintf("%s in the %s of %s %s, counted for %s %s %s", messageText(r.limit), r.source, r.owner.kind, r.owner.id, r.kind, r.scope, r.model+r.endUser+r.ip+r.keysOf)
}

func (r rule) hard() bool { return !r.dormant && !r.limit.Soft }

func (r rule) algorithm() algorithm {
	if r.locksDown() {
		return algorithms[pb.Algorithm_ALGORITHM_SLIDING_WINDOW]
	}
	return algorithms[cmp.Or(r.limit.Algorithm, r.owner.policy.GetAlgorithm(), pb.Algorithm_ALGORITHM_SLIDING_WINDOW)]
}

// capacity is the most that the rule holds, with its threshold multiplied or not.
func (r rule) capacity(bursting bool) int64 {
	size := r.rate(bursting)
	if r.algorithm().takesBurstPercent {
		size += size * int64(r.limit.BurstPercent) / 100
	}
	return size + r.granted
}

func (r rule) rate(bursting bool) int64 {
	if bursting && r.canBurst() {
		return int64(float64(threshold(r.limit)) * r.owner.policy.Burst.Multiplier)
	}
	return threshold(r.limit)
}

func threshold(l *pb.Limit) int64 {
	if l.Type == cost {
		return nanos(l.Usd)
	}
	return l.GetThreshold()
}

func sameCounter(a, b *pb.Limit) bool { return a.Type == b.Type && a.Unit == b.Unit }

// rivals reports whether one limit takes the place of the other.
func rivals(a, b *pb.Limit) bool { return sameCounter(a, b) && a.Soft == b.Soft }

// where is how a denial names the rule's layer and scope.
func (w *world) where(r rule) (layer, scopeID string) {
	switch {
	case r.endUser != "":
		return "end_user", r.endUser
	case r.ip != "":
		return "ip", r.ip
	case r.kind == "group":
		return cmp.Or(w.groups[r.scope].Metadata.GetLayer(), "group"), r.scope
	}
	return r.kind, r.scope
}

func slugEntry(g *pb.CreateGroupRequest, slug string) *pb.ModelConfig {
	for _, name := range namesFor(slug) {
		if i := slices.IndexFunc(g.Models, func(m *pb.ModelConfig) bool { return m.Slug == name }); i >= 0 {
			return g.Models[i]
		}
	}
	return nil
}

func slugLimits(g *pb.CreateGroupRequest, slug string) []*pb.Limit {
	return slices.Concat(slugEntry(g, slug).GetRateLimits(), slugEntry(g, slug).GetUsageLimits())
}

// holders lists a path's key, user, groups and model, which is the order of inheritance.
func (w *world) holders(p path) []holder {
	all := []holder{{"key", p.key, cmp.Or(w.keys[p.key], &key{}).GetPolicy()}, {"user", p.user, w.users[p.user]}}
	groups := strings.Fields(p.groups)
	if p.group != "" && !w.groups[p.group].cascading {
		groups = w.lineage(p.group)
	}
	for _, id := range groups {
		all = append(all, holder{"group", id, w.groups[id].Policy})
	}
	return append(all, holder{"model", p.model, w.modelPolicy(p.model)})
}

// rules lists every limit on a path.
func (w *world) rules(p path) (rules []rule) {
	all := w.holders(p)
	groups := all[2 : len(all)-1]
	for i, h := range all {
		switch {
		case h.kind != "group":
			rules = append(rules, w.scopeRules(p, all[i:i+1], nil)...)
		case w.groups[h.id].cascading:
			rules = append(rules, w.scopeRules(p, all[i:i+1], w.cascadingRecord(groups, i-2, p.endUser))...)
		case h.id == p.group:
			rules = append(rules, w.scopeRules(p, groups, w.independentRecord(groups, p.endUser))...)
		}
	}
	return rules
}

// A replacement is what a record puts in place of the default limits on an end user.
type replacement struct {
	owner  holder
	source string
	limits []*pb.Limit
}

// independentRecord takes the nearest record. One whose tier is gone counts for nothing.
func (w *world) independentRecord(groups []holder, endUser string) *replacement {
	for i, h := range groups {
		record := w.limitingRecord(h.id, endUser)
		if record != nil && record.Tier == nil {
			return &replacement{h, "end_user", record.Limits}
		}
		for _, above := range groups[i:] {
			if tier := above.policy.GetTiers()[record.GetTier()]; tier != nil {
				return &replacement{above, "tier", tier.Limits}
			}
		}
	}
	return nil
}

// cascadingRecord takes a level's own record, or else one below that names a tier of that level.
func (w *world) cascadingRecord(groups []holder, level int, endUser string) *replacement {
	h := groups[level]
	for i := level; i >= 0; i-- {
		record := w.limitingRecord(groups[i].id, endUser)
		defines := func(h holder) bool { return h.policy.GetTiers()[record.GetTier()] != nil }
		switch {
		case defines(h):
			return &replacement{h, "tier", h.policy.Tiers[record.GetTier()].Limits}
		case record != nil && i == level && (record.Tier == nil || slices.ContainsFunc(groups[level:], defines)):
			return &replacement{h, "end_user", record.Limits}
		}
	}
	return nil
}

// scopeRules lists the limits on the counters of the first holder, which inherits from the others.
func (w *world) scopeRules(p path, holders []holder, record *replacement) (rules []rule) {
	add := func(narrow counter, owner holder, source string, limits []*pb.Limit) {
		for _, limit := range limits {
			c := narrow
			c.kind, c.scope, c.measure, c.unit = holders[0].kind, holders[0].id, limit.Type, limit.Unit
			hidden := slices.ContainsFunc(rules, func(r rule) bool {
				return !r.dormant && r.onAnyModel() == c.onAnyModel() && rivals(r.limit, limit)
			})
			if !hidden {
				r := rule{counter: c, limit: limit, owner: owner, source: source}
				if !r.locksDown() {
					r.granted, _ = w.grantedOn(r)
				}
				rules = append(rules, r)
			}
		}
	}
	person := counter{endUser: p.endUser}
	// A key's counters, and an independent group's, are one group's already.
	if h := holders[0]; h.policy.GetEndUsersPerGroup() && h.kind != "key" && (h.kind != "group" || w.groups[h.id].cascading) {
		person.keysOf = p.group
	}
	for _, h := range holders {
		if h.kind == "group" {
			add(w.modelCounter(holders, h.id, p.model), h, "models", slugLimits(w.groups[h.id].CreateGroupRequest, p.model))
		}
		if p.ip != "" {
			add(counter{ip: p.ip}, h, "ip_limits", h.policy.GetIpLimits())
		}
		if p.endUser != "" && record == nil {
			add(person, h, "end_user_limits", h.policy.GetEndUserLimits())
		}
		scheduled := scheduledLimits(h.policy, w.now)
		add(counter{}, h, "schedule", scheduled)
		add(counter{}, h, "limits", slices.DeleteFunc(slices.Clone(h.policy.GetLimits()), func(l *pb.Limit) bool {
			return slices.ContainsFunc(scheduled, func(other *pb.Limit) bool { return sameCounter(l, other) })
		}))
	}
	if record != nil {
		add(person, record.owner, record.source, record.limits)
	}
	for _, h := range holders {
		rules = append(rules, conditionalRules(holders[0], h, rules)...)
	}
	return rules
}

// conditionalRules lists the limits of a policy's brake, and those of its limits and its schedule
// that are not among the rules in force.
func conditionalRules(scope, owner holder, inForce []rule) (rules []rule) {
	var hard, soft []rule
	for _, r := range inForce {
		if r.owner != owner || r.measure != cost || r.source != "limits" && r.source != "schedule" || r.dormant {
			continue
		}
		if r.limit.Soft {
			soft = append(soft, r)
		} else {
			hard = append(hard, r)
		}
	}
	if len(hard) == 0 {
		hard = soft
	}
	add := func(source string, limits []*pb.Limit, budgets []rule) {
		for _, limit := range limits {
			if !slices.ContainsFunc(inForce, func(r rule) bool { return r.limit == limit }) {
				c := counter{kind: scope.kind, scope: scope.id, measure: limit.Type, unit: limit.Unit}
				rules = append(rules, rule{c, limit, owner, source, len(budgets) == 0, budgets, 0})
			}
		}
	}
	add("brake", owner.policy.GetBrake().GetLimits(), hard)
	add("limits", owner.policy.GetLimits(), nil)
	for _, entry := range owner.policy.GetSchedule() {
		add("schedule", entry.Limits, nil)
	}
	return rules
}

// settings returns the nearest value of each setting on a path.
func (w *world) settings(p path) *pb.Policy {
	s, required := &pb.Policy{}, false
	var ofGroups *bool
	for _, h := range w.holders(p) {
		if h.policy == nil {
			continue
		}
		s.OnExceed, s.OnBudgetExceeded = cmp.Or(s.OnExceed, h.policy.OnExceed), cmp.Or(s.OnBudgetExceeded, h.policy.OnBudgetExceeded)
		s.MaxWaitSeconds, s.DefaultOutputTokens = cmp.Or(s.MaxWaitSeconds, h.policy.MaxWaitSeconds), cmp.Or(s.DefaultOutputTokens, h.policy.DefaultOutputTokens)
		if s.FitOutput = cmp.Or(s.FitOutput, h.policy.FitOutput); len(s.FallbackChain) == 0 {
			s.FallbackChain = h.policy.FallbackChain
		}
		if h.kind == "group" && !w.groups[h.id].cascading {
			ofGroups = cmp.Or(ofGroups, h.policy.RequireEndUser)
		} else {
			required = required || h.policy.GetRequireEndUser()
		}
	}
	s.FitOutput = cmp.Or(s.FitOutput, new(true))
	s.RequireEndUser = new(required || ofGroups != nil && *ofGroups)
	return s
}
