package analytics

import (
	"github.com/weir-limits/weir/server/internal/core/admission"
	"github.com/weir-limits/weir/server/internal/core/policy"
)

// A limit on each end user or address has one size for them all. So if it was read for one of them, or for one of the
// groups that inherit it or count them apart, its figures are theirs and its size must also fit the others.

// forEveryone returns such a limit as it stands for all whom it binds. It reports false if the reading is that already.
func forEveryone(limit admission.Reading) (_ admission.Reading, wider bool) {
	if limit.Counter.Subject == policy.Everyone || limit.Rule.Source == "end_user" {
		return limit, false
	}
	counter, inherited := *limit.Counter, limit.InheritsPersonal()
	if inherited {
		counter.Scope = limit.Rule.Owner
	}
	if counter.Group = ""; counter.PerGroup && counter.Scope.Kind == policy.GroupScope {
		counter.Group = counter.Scope.ID
	}
	all := admission.Reading{Counter: &counter, Rule: limit.Rule, Subjects: policy.Subjects{EndUser: Anyone, IP: Anyone}, At: limit.At}
	return all, limit.Subjects.Of(&counter) != Anyone || counter.Group != limit.Counter.Group || inherited
}

// widen raises the size to that for everyone.
func (a *Advice) widen(all *Advice) {
	switch {
	case !all.Advises() || all.Basis == FromUpperBound:
		a.Basis, a.AskFrom = all.Basis, all.AskFrom
	case !a.Advises() || all.Least > a.Least && a.Basis != FromUpperBound:
		a.Basis = FromOtherCallers
	}
	a.Least, a.Projected = max(a.Least, all.Least), max(a.Projected, a.Peak)
}
