package policy

import (
	"slices"
	"time"

	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
	"github.com/weir-limits/weir/server/internal/core/meter"
)

// Plan is what a request for one model must pass, and how a denial is handled.
type Plan struct {
	// Interval is when the plan is right: within one period of every quota, and one state of every
	// schedule.
	Interval
	// Sites has the shared sites first, then those for each end user, then those for each address.
	Sites []*Site

	// Windows has a two-byte digest of each window's name. A reservation keeps it, so that its Settle refunds only
	// the windows that were charged.
	Windows string

	RequireEndUser     bool
	FitOutput          bool
	DefaultOutput      int64
	OnExceed, OnBudget weirv1.Action
	MaxWait            time.Duration
	FallbackChain      []string

	// scopes is Sites as the meter takes them. Those from firstPersonal on lack their subject.
	scopes        []meter.Scope
	firstPersonal int
	countsCost    bool
}

// Subject is who has a counter of their own within a scope.
type Subject uint8

// The subjects.
const (
	Everyone Subject = iota
	EachEndUser
	EachIP
)

// Site is the counters that the meter keeps in one record, or in one for each subject: those of a
// group, a key, a user or a model, on all models or on one.
type Site struct {
	// Scope's name is whole once the subject is added to it.
	meter.Scope
	Subject Subject
	// Counters is in the order of the shape's.
	Counters []*Counter
}

// For returns the meter's scope for one subject.
func (s *Site) For(subject string) meter.Scope {
	return meter.Scope{Name: s.Name + subject, Shape: s.Shape}
}

// Counter is one counter of a plan, and where its limits come from.
type Counter struct {
	meter.Counter
	// Name is unique in the workspace, once the subject is added to it.
	Name string
	// Index is its place in its site.
	Index int
	// Scope holds the counter. In an independent tree its limits may be an ancestor's.
	Scope   *Scope
	Subject Subject
	// Subtree says that the requests of a group's descendants count too.
	Subtree bool
	// Model is set if the counter counts one model alone. It is a pattern if the counter counts Family.
	Model  string
	Family Family
	// PerGroup says that it counts an end user's requests with the keys of Group alone. Group is empty in
	// a plan for no group, and no request then meets the counter.
	PerGroup bool
	Group    string
	// Granted is the room that grants add to each of a period's limits, and Reset the part of it from resets.
	Granted, Reset int64
	// Rules has an entry for each of Limits.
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

// IsBucket reports whether the rule lets requests through at an even rate.
func (r Rule) IsBucket() bool {
	algorithm := algorithms[r.EffectiveAlgorithm()]
	return algorithm == meter.TokenBucket || algorithm == meter.LeakyBucket
}

// Subjects names the end user and the address of a request. Either may be empty.
type Subjects struct {
	EndUser, IP string
}

// Of returns the subject that a counter is kept for.
func (s Subjects) Of(c *Counter) string { return s.of(c.Subject) }

func (s Subjects) of(subject Subject) string {
	return [...]string{Everyone: "", EachEndUser: s.EndUser, EachIP: s.IP}[subject]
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

// GroupID returns the group that the counter is kept for, if there is one.
func (c *Counter) GroupID() string {
	if c.Scope.Kind == GroupScope && !c.PerGroup {
		return c.Scope.ID
	}
	return c.Group
}

// Bind appends the scopes that a request with these subjects meets.
func (p *Plan) Bind(into []meter.Scope, subjects Subjects) []meter.Scope {
	into = append(into, p.scopes[:p.firstPersonal]...)
	for _, site := range p.Sites[p.firstPersonal:] {
		if subject := subjects.of(site.Subject); subject != "" {
			into = append(into, site.For(subject))
		}
	}
	return into
}

// SiteOf returns the plan's site behind a bound scope.
func (p *Plan) SiteOf(bound meter.Scope) *Site {
	return p.Sites[slices.IndexFunc(p.scopes, func(s meter.Scope) bool { return s.Shape == bound.Shape })]
}

// CounterAt returns the plan's counter at a place among bound scopes.
func (p *Plan) CounterAt(bound []meter.Scope, at meter.Place) *Counter {
	return p.SiteOf(bound[at.Scope]).Counters[at.Counter]
}

// WindowsNotIn lists those windows of bound scopes that another plan's Windows lacks.
func (p *Plan) WindowsNotIn(windows string, bound []meter.Scope) (places []meter.Place) {
	if windows == p.Windows {
		return nil
	}
	marks := map[string]bool{}
	for ; len(windows) >= markSize; windows = windows[markSize:] {
		marks[windows[:markSize]] = true
	}
	for s, scope := range bound {
		for c, counter := range p.SiteOf(scope).Counters {
			if counter.Kind == meter.Window && !marks[counter.mark()] {
				places = append(places, meter.Place{Scope: s, Counter: c})
			}
		}
	}
	return places
}

// Budgets reports whether a hard, and a soft, budget applies to a request with these subjects.
func (p *Plan) Budgets(subjects Subjects) (hard, soft bool) {
	if !p.countsCost {
		return false, false
	}
	for _, site := range p.Sites {
		for _, c := range site.Counters {
			if c.Measures[0] == meter.Cost && (c.Subject == Everyone || subjects.Of(c) != "") {
				hard = hard || slices.ContainsFunc(c.Rules, func(r Rule) bool { return !r.Soft })
				soft = soft || slices.ContainsFunc(c.Rules, func(r Rule) bool { return r.Soft })
			}
		}
	}
	return hard, soft
}
