package policy

import (
	"reflect"
	"slices"
	"time"

	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
	"github.com/weir-limits/weir/server/internal/meter"
	"github.com/weir-limits/weir/server/internal/money"
)

// Plan is what a request for one model must pass, and how a denial is handled.
type Plan struct {
	// Interval is when the plan is right: within one period of every quota, and one state of every
	// schedule.
	Interval
	// Counters has the shared counters first, then those for each end user, then those for each
	// address.
	Counters []*Counter

	RequireEndUser     bool
	DefaultOutput      int64
	OnExceed, OnBudget weirv1.Action
	MaxWait            time.Duration
	FallbackChain      []string

	// templates is Counters as the meter takes them. Those from firstEndUser and from firstIP on
	// lack their subject.
	templates             []meter.Counter
	firstEndUser, firstIP int
	countsCost            bool
}

// Subject is who has a counter of their own within a scope.
type Subject uint8

// The subjects.
const (
	Everyone Subject = iota
	EachEndUser
	EachIP
)

// Counter is one counter of a plan, and where its limits come from.
type Counter struct {
	// Counter's name is whole once the subject is added to it.
	meter.Counter
	// Scope holds the counter. In an independent tree its limits may be an ancestor's.
	Scope   *Scope
	Subject Subject
	// Subtree says that the requests of a group's descendants count too.
	Subtree bool
	// Model is set if the counter counts one model alone.
	Model string
	// Personal says that the counter's family is one end user's alone.
	Personal bool
	// Start is when a calendar counter's period began, in Unix milliseconds.
	Start int64
	// Rules has an entry for each of the shape's limits.
	Rules []Rule
}

// Rule is a limit as it applies to a counter.
type Rule struct {
	*Limit
	// Owner declares the limit.
	Owner *Scope
	// Source is the list that it stands in, such as "limits" or "schedule".
	Source string
}

// EffectiveAlgorithm is the limit's own algorithm, or its policy's, or the default. It is
// unspecified for anything but a rate limit.
func (r Rule) EffectiveAlgorithm() weirv1.Algorithm {
	switch {
	case !r.IsRate() || r.Algorithm != weirv1.Algorithm_ALGORITHM_UNSPECIFIED:
		return r.Algorithm
	case r.Owner.Spec.GetAlgorithm() != weirv1.Algorithm_ALGORITHM_UNSPECIFIED:
		return r.Owner.Spec.Algorithm
	}
	return weirv1.Algorithm_ALGORITHM_SLIDING_WINDOW
}

// Subjects names the end user and the address of a request. Either may be empty.
type Subjects struct {
	EndUser, IP string
}

// Of returns the subject that a counter is kept for.
func (s Subjects) Of(c *Counter) string {
	return [...]string{Everyone: "", EachEndUser: s.EndUser, EachIP: s.IP}[c.Subject]
}

// For returns the meter's counter for one subject.
func (c *Counter) For(subject string) meter.Counter {
	return meter.Counter{Name: c.Name + subject, Shape: c.Shape}
}

// Where returns the layer and the scope id by which denials name the counter.
func (c *Counter) Where(subjects Subjects) (layer, scopeID string) {
	switch {
	case c.Subject == EachEndUser:
		return "end_user", subjects.EndUser
	case c.Subject == EachIP:
		return "ip", subjects.IP
	case c.Scope.Label != "":
		return c.Scope.Label, c.Scope.ID
	}
	return string(c.Scope.Kind), c.Scope.ID
}

// Bind appends the counters that apply to a request with these subjects.
func (p *Plan) Bind(into []meter.Counter, subjects Subjects) []meter.Counter {
	into = append(into, p.templates[:p.firstEndUser]...)
	if subjects.EndUser != "" {
		for _, c := range p.templates[p.firstEndUser:p.firstIP] {
			into = append(into, meter.Counter{Name: c.Name + subjects.EndUser, Shape: c.Shape})
		}
	}
	if subjects.IP != "" {
		for _, c := range p.templates[p.firstIP:] {
			into = append(into, meter.Counter{Name: c.Name + subjects.IP, Shape: c.Shape})
		}
	}
	return into
}

// BindSince is Bind without the periods that began after a time.
func (p *Plan) BindSince(into []meter.Counter, subjects Subjects, at int64) []meter.Counter {
	bound := p.Bind(into, subjects)
	if at >= p.From {
		return bound
	}
	return slices.DeleteFunc(bound, func(c meter.Counter) bool { return p.CounterOf(c).Start > at })
}

// CounterOf returns the plan's counter behind a bound one.
func (p *Plan) CounterOf(bound meter.Counter) *Counter {
	return p.Counters[slices.IndexFunc(p.templates, func(c meter.Counter) bool { return c.Shape == bound.Shape })]
}

// Share replaces the plan's counters with equal ones from known, and adds the others to it. The
// plans of a group's keys then hold its counters once, which keeps them in the processor's cache.
func (p *Plan) Share(known map[string]*Counter) {
	for i, c := range p.Counters {
		if c.Scope.Kind == KeyScope {
			continue
		}
		other := known[c.Name]
		if other == nil || other.Family != c.Family || other.Revision != c.Revision || !slices.Equal(other.Rules, c.Rules) || !reflect.DeepEqual(other.Limits, c.Limits) {
			known[c.Name] = c
			continue
		}
		p.Counters[i], p.templates[i] = other, other.Counter
	}
}

// Budgets reports whether a hard, and a soft, budget applies to a request with these subjects.
func (p *Plan) Budgets(subjects Subjects) (hard, soft bool) {
	if !p.countsCost {
		return false, false
	}
	for _, c := range p.Counters {
		if c.Measures[0] == meter.Cost && (c.Subject == Everyone || subjects.Of(c) != "") {
			hard = hard || slices.ContainsFunc(c.Rules, func(r Rule) bool { return !r.Soft })
			soft = soft || slices.ContainsFunc(c.Rules, func(r Rule) bool { return r.Soft })
		}
	}
	return hard, soft
}

// OutputEstimate is the default output, cut down so that it alone never makes a request too large
// for any of the bound counters.
func (p *Plan) OutputEstimate(counters []meter.Counter, input int64, price money.Price) int64 {
	output := p.DefaultOutput
	if output == 0 {
		return 0
	}
	for _, counter := range counters {
		for _, limit := range counter.Limits {
			switch measure := counter.Measures[limit.Lane]; {
			case limit.Soft:
			case measure == meter.Tokens:
				output = min(output, limit.Capacity-input)
			case measure == meter.OutputTokens:
				output = min(output, limit.Capacity)
			case measure == meter.Cost:
				output = price.Affordable(input, max(0, output), limit.Capacity)
			}
		}
	}
	return max(0, output)
}

// inheritSettings takes each setting from the nearest policy that has it.
func (p *Plan) inheritSettings(chain *Chain) {
	p.MaxWait, p.RequireEndUser = MaxWait, chain.requiresEndUser()
	for _, scope := range slices.Backward(chain.nearestFirst()) {
		spec := scope.Spec
		if spec == nil {
			continue
		}
		if scope.Kind != GroupScope && spec.GetRequireEndUser() {
			p.RequireEndUser = true
		}
		if spec.DefaultOutputTokens != nil {
			p.DefaultOutput = *spec.DefaultOutputTokens
		}
		if spec.OnExceed != weirv1.Action_ACTION_UNSPECIFIED {
			p.OnExceed = spec.OnExceed
		}
		if spec.OnBudgetExceeded != weirv1.Action_ACTION_UNSPECIFIED {
			p.OnBudget = spec.OnBudgetExceeded
		}
		if spec.MaxWaitSeconds != nil {
			p.MaxWait = time.Duration(*spec.MaxWaitSeconds * float64(time.Second))
		}
		if len(spec.FallbackChain) > 0 {
			p.FallbackChain = spec.FallbackChain
		}
	}
}

// IsBucket reports whether the rule lets requests through at an even rate.
func (r Rule) IsBucket() bool {
	algorithm := algorithms[r.EffectiveAlgorithm()]
	return algorithm == meter.TokenBucket || algorithm == meter.LeakyBucket
}
