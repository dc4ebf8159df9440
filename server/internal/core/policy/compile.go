package policy

import (
	"cmp"
	"math"
	"slices"
	"time"

	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
	"github.com/weir-limits/weir/server/internal/core/meter"
)

// Compile returns the plan for a request at a time. If model is empty, it leaves out the groups' limits on single
// models.
//
// The plan also counts for limits that are declared but do not apply just now, such as a schedule entry, another
// tier or a hidden record. When one of them comes to apply, it then starts from the real usage.
func Compile(chain *Chain, model string, now time.Time) *Plan {
	c := &compiler{Plan: &Plan{Interval: Interval{Until: math.MaxInt64}}, now: now.Truncate(time.Millisecond), grants: chain.Grants}
	c.inheritSettings(chain)
	if len(chain.Groups) > 0 {
		c.group = chain.Groups[0].ID
	}
	for _, scope := range []*Scope{chain.Key, chain.User} {
		if scope != nil {
			c.addLineage(Lineage{Groups: []*Scope{scope}}, "", nil, nil)
		}
	}
	if chain.Cascading {
		for level := range chain.Groups {
			c.addLineage(Lineage{Groups: chain.Groups[level : level+1], Cascading: true}, model, chain.Records[min(level, len(chain.Records)):], cascadingRecord(chain, level))
		}
	} else if len(chain.Groups) > 0 {
		c.addLineage(chain.Lineage, model, chain.Records, independentRecord(chain))
	}
	if chain.Model != nil {
		c.addLineage(Lineage{Groups: []*Scope{chain.Model}}, "", nil, nil)
	}
	return c.finish()
}

type compiler struct {
	*Plan
	now    time.Time
	grants []*Grants
	// group is the key's.
	group string
}

// addLineage adds the counters of one scope, under the limits that it has or inherits. records is
// empty, or begins with the end user's record, or nil, on each group of the lineage.
func (c *compiler) addLineage(l Lineage, model string, records []*Record, replaced *override) {
	at := site{scope: l.Groups[0], subtree: l.Cascading}
	for _, scope := range l.Groups {
		at.recounted = later(at.recounted, scope.Recounted)
	}
	if model != "" {
		c.addModel(at, l, model)
	}
	c.addOwn(at, l)

	endUser, ip := at, at
	endUser.subject, ip.subject = EachEndUser, EachIP
	if l.spansGroups() && at.scope.Spec.GetEndUsersPerGroup() {
		endUser.perGroup, endUser.group = true, c.group
	}
	c.count(ip, l, onIPs)
	c.enforce(ip, l, onIPs, "ip_limits")
	c.count(endUser, l, func(s *Scope) []*Limit { return s.endUserCandidates() })
	for level, record := range records[:min(len(records), len(l.Groups))] {
		for i := 0; record != nil && i < len(record.Limits); i++ {
			c.counter(endUser.of(record), record.Limits[i], l.Groups[level])
		}
	}
	if replaced == nil {
		c.enforce(endUser, l, onEndUsers, "end_user_limits")
		return
	}
	source := "tier"
	if replaced.record != nil {
		source, endUser = "end_user", endUser.of(replaced.record)
	}
	for _, limit := range replaced.limits {
		c.add(endUser, Rule{limit, replaced.owner, source}, meter.Limit{})
	}
}

// count adds the counters of every declared limit, without enforcing any.
func (c *compiler) count(at site, l Lineage, declared func(*Scope) []*Limit) {
	for _, owner := range l.Groups {
		for _, limit := range declared(owner) {
			c.counter(at, limit, owner)
		}
	}
}

func (c *compiler) enforce(at site, l Lineage, declared func(*Scope) []*Limit, source string) {
	for _, limit := range l.inherit(declared) {
		c.add(at, Rule{limit.Limit, l.Groups[limit.level], source}, meter.Limit{})
	}
}

// addOwn adds the limits on all models, which the schedule, the burst and the brake of their own
// policy can change.
func (c *compiler) addOwn(at site, l Lineage) {
	c.count(at, l, func(s *Scope) []*Limit { return slices.Concat(s.ownLimits(), s.brakeLimits) })
	active := l.inherit(func(s *Scope) []*Limit {
		scheduled := s.scheduled(c.now, &c.Interval)
		kept := slices.DeleteFunc(slices.Clone(s.limits), func(l *Limit) bool { return slices.ContainsFunc(scheduled, l.sameCounter) })
		return append(kept, scheduled...)
	})
	for _, limit := range active {
		rule := Rule{limit.Limit, l.Groups[limit.level], "limits"}
		if !slices.Contains(rule.Owner.limits, limit.Limit) {
			rule.Source = "schedule"
		}
		c.add(at, rule, meter.Limit{Burst: c.burst(rule)})
	}
	for level, owner := range l.Groups {
		for _, budget := range brakingBudgets(active, level) {
			spend := c.counter(at, budget, owner)
			gate := &meter.Gate{Counter: spend.Index, Level: spend.LevelAt(spend.SizeOf(budget), owner.Spec.GetBrake().GetAtPercent())}
			for _, limit := range owner.brakeLimits {
				c.add(at, Rule{limit, owner, "brake"}, meter.Limit{Gate: gate, Gauge: uint8(4 * (level + 1))})
			}
		}
	}
}

// brakingBudgets returns a level's hard budgets, or its soft ones if it has no other.
func brakingBudgets(active []inherited, level int) []*Limit {
	var hard, soft []*Limit
	for _, limit := range active {
		switch {
		case limit.level != level || !limit.IsBudget():
		case limit.Soft:
			soft = append(soft, limit.Limit)
		default:
			hard = append(hard, limit.Limit)
		}
	}
	if len(hard) == 0 {
		return soft
	}
	return hard
}

func (c *compiler) burst(rule Rule) *meter.Burst {
	spec := rule.Owner.Spec.GetBurst()
	if spec == nil || rule.Soft || !rule.IsRate() || rule.LocksDown() {
		return nil
	}
	start, end := periodAt(c.now, day, 0, rule.Owner.zone)
	c.narrow(c.now, start, end)
	// The nudge keeps a product such as 100 × 1.15 from rounding down past a whole number.
	threshold := int64(min(float64(rule.Amount)*spec.Multiplier+1e-6, float64(meter.MaxAmount)))
	return &meter.Burst{
		Size:     rule.size(threshold),
		Label:    meter.BurstOf(rule.Owner.ID),
		Duration: int64(spec.DurationSeconds) * 1000,
		Cooldown: int64(spec.CooldownSeconds) * 1000,
		PerDay:   int64(spec.TriggersPerDay),
		DayEnd:   end.UnixMilli(),
	}
}

var algorithms = map[weirv1.Algorithm]meter.Algorithm{
	weirv1.Algorithm_ALGORITHM_TOKEN_BUCKET: meter.TokenBucket,
	weirv1.Algorithm_ALGORITHM_LEAKY_BUCKET: meter.LeakyBucket,
	weirv1.Algorithm_ALGORITHM_FIXED_WINDOW: meter.Fixed,
}

func (r Rule) size(threshold int64) meter.Size {
	size := meter.Size{Threshold: threshold, Capacity: threshold}
	if r.EffectiveAlgorithm() == weirv1.Algorithm_ALGORITHM_TOKEN_BUCKET {
		percent := int64(r.BurstPercent)
		size.Capacity = min(meter.MaxAmount, threshold+threshold/100*percent+threshold%100*percent/100)
	}
	return size
}

// add enforces a rule. limit holds what the rule alone does not say.
func (c *compiler) add(at site, rule Rule, limit meter.Limit) {
	counter := c.counter(at, rule.Limit, rule.Owner)
	limit.Size, limit.Soft, limit.Algorithm = rule.size(counter.SizeOf(rule.Limit)), rule.Soft, algorithms[rule.EffectiveAlgorithm()]
	if rule.LocksDown() {
		// No grant lifts it, and a bucket that never drains has no level to keep.
		limit.Size, limit.Algorithm = meter.Size{}, meter.Sliding
	}
	if counter.Kind == meter.Window {
		limit.Lane = slices.Index(counter.Measures[:], rule.Measure)
	}
	limit.Gauge += uint8(limit.Lane)
	switch {
	case len(rule.AlertAtPercent) > 0:
		limit.Watch = counter.LevelAt(limit.Capacity, slices.Min(rule.AlertAtPercent))
	case rule.Soft:
		limit.Watch = limit.Capacity + 1
	case rule.IsBudget():
		limit.Watch = limit.Capacity
	}
	if rule.Soft {
		limit.Gauge += 2
	}
	i := slices.IndexFunc(counter.Limits, func(l meter.Limit) bool { return l.Lane > limit.Lane })
	if i < 0 {
		i = len(counter.Limits)
	}
	counter.Limits, counter.Rules = slices.Insert(counter.Limits, i, limit), slices.Insert(counter.Rules, i, rule)
}

// finish gives each site its shape.
func (c *compiler) finish() *Plan {
	slices.SortStableFunc(c.Sites, func(a, b *Site) int { return cmp.Compare(a.Subject, b.Subject) })
	c.scopes = make([]meter.Scope, len(c.Sites))
	for i, site := range c.Sites {
		for _, counter := range site.Counters {
			site.Shape.Counters = append(site.Shape.Counters, counter.Counter)
			c.countsCost = c.countsCost || counter.Measures[0] == meter.Cost
			if counter.Kind == meter.Window {
				c.Windows += counter.mark()
			}
			if site.Subject != Everyone && counter.Kind == meter.Period && !counter.Personal {
				site.Family = string(familyTag) + site.Name[1:]
			}
		}
		if c.scopes[i] = site.Scope; site.Subject == Everyone {
			c.firstPersonal++
		}
	}
	return c.Plan
}
