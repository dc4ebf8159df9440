package simulate

import (
	"cmp"
	"maps"
	"slices"
	"sync"

	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
	"github.com/weir-limits/weir/server/internal/core/admission"
	"github.com/weir-limits/weir/server/internal/core/catalog"
	"github.com/weir-limits/weir/server/internal/core/money"
)

// maxApart is how many pairs of a caller and a limit are told apart. Later ones are folded by their limit,
// and after as many of those by their kind and code alone.
const maxApart = 20_000

// tally sums up comparisons.
type tally struct {
	// mu guards the rest while a replay runs.
	mu                   sync.Mutex
	proposed             *catalog.Workspace
	result               *weirv1.SimulateConfigResponse
	spend, proposedSpend money.Sum
	groups               map[grouping]*group
	// reached is the time up to which requests have been judged, in Unix microseconds.
	reached int64
}

// grouping is what the requests of one entry in a list share.
type grouping struct {
	admission.Effect
	caller catalog.Caller
	folded bool
}

type group struct {
	grouping
	// order is its place among the groups as they came up.
	order              int
	count, first, last int64
	cost               money.Sum
}

func newTally(proposed *catalog.Workspace, from int64) *tally {
	return &tally{proposed: proposed, result: &weirv1.SimulateConfigResponse{}, groups: map[grouping]*group{}, reached: from}
}

func (t *tally) add(c *admission.Comparison) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.result.Requests, t.reached = t.result.Requests+1, max(t.reached, c.Admitted)
	t.spend, t.proposedSpend = t.spend.Plus(money.SumOf(0, c.Today.Cost)), t.proposedSpend.Plus(money.SumOf(0, c.Proposed.Cost))
	switch {
	case c.Today.Denied && c.Proposed.Denied:
		t.result.AlreadyDenied++
	case c.Today.Denied:
		t.result.NewlyAdmitted++
	default:
		for i, effect := range c.Proposed.Effects {
			if ofKind := func(other admission.Effect) bool { return other.Kind == effect.Kind }; !slices.ContainsFunc(c.Today.Effects, ofKind) {
				// A request may pass several soft limits.
				if slices.IndexFunc(c.Proposed.Effects, ofKind) == i {
					*t.countOf(effect.Kind)++
				}
				t.list(effect, c)
			}
		}
	}
}

func (t *tally) countOf(kind admission.EventKind) *int64 {
	switch kind {
	case admission.Denied:
		return &t.result.NewlyDenied
	case admission.Waited:
		return &t.result.NewlyQueued
	case admission.FellBack:
		return &t.result.NewlyFellBack
	}
	return &t.result.NewlyWarned
}

func (t *tally) list(effect admission.Effect, c *admission.Comparison) {
	by := grouping{Effect: effect, caller: c.Proposed.Caller}
	if t.groups[by] == nil && len(t.groups) >= maxApart {
		if by.caller, by.folded = (catalog.Caller{}), true; effect.OfSubject {
			by.ScopeID = ""
		}
		if t.groups[by] == nil && len(t.groups) >= 2*maxApart {
			by.Effect = admission.Effect{Kind: effect.Kind, Code: effect.Code}
		}
	}
	g := t.groups[by]
	if g == nil {
		g = &group{grouping: by, order: len(t.groups), first: c.Admitted}
		t.groups[by] = g
	}
	// Requests that wait are judged out of order.
	g.count, g.first, g.last = g.count+1, min(g.first, c.Admitted), max(g.last, c.Admitted)
	g.cost = g.cost.Plus(money.SumOf(0, c.Today.Cost))
}

// sumUp completes the result, with at most so many entries in each list.
func (t *tally) sumUp(listed int) *weirv1.SimulateConfigResponse {
	result := t.result
	result.SpendUsd, result.ProposedSpendUsd, result.SpendSavedUsd = t.spend.String(), t.proposedSpend.String(), t.spend.Difference(t.proposedSpend)
	inOrder := func(a, b *group) int {
		return cmp.Or(cmp.Compare(b.count, a.count), cmp.Compare(a.first, b.first), a.order-b.order)
	}
	for _, g := range slices.SortedFunc(maps.Values(t.groups), inOrder) {
		list := &result.OtherEffects
		if g.Kind == admission.Denied {
			list = &result.Denials
		}
		if len(*list) < listed {
			*list = append(*list, t.show(g))
		} else {
			result.Unlisted++
		}
	}
	return result
}

func (t *tally) show(g *group) *weirv1.SimulatedEffect {
	shown := &weirv1.SimulatedEffect{
		Kind: string(g.Kind), Code: g.Code, Count: g.count, FirstTime: timestampAt(g.first), LastTime: timestampAt(g.last), CostUsd: g.cost.String(),
		Key: orUnset(g.caller.Prefix()), GroupId: orUnset(g.caller.Group), UserId: orUnset(g.caller.User),
		Layer: orUnset(g.Layer), ScopeId: orUnset(g.ScopeID), ScopeName: orUnset(t.nameOf(g.Effect)), Model: orUnset(g.Model),
	}
	if g.caller.Key != nil {
		shown.KeyName = orUnset(g.caller.Key.Spec.GetName())
	}
	if own := t.proposed.AnyGroup(g.caller.Group); own != nil {
		shown.Group = new(own.ExternalID())
	}
	if g.Limit != nil {
		shown.Counter, shown.Limit = new(g.Limit.Name), g.Limit.Limit
	}
	if g.folded {
		shown.Folded = new(true)
	}
	return shown
}

// nameOf returns what a policy file calls an effect's scope. A group's layer may be any label, even "key".
func (t *tally) nameOf(e admission.Effect) string {
	if g := t.proposed.AnyGroup(e.ScopeID); g != nil && !e.OfSubject && e.Layer == cmp.Or(g.Scope.Label, "group") {
		return g.ExternalID()
	}
	if key := t.proposed.AnyKey(e.ScopeID); key != nil && e.Layer == "key" {
		return cmp.Or(key.Spec.GetName(), e.ScopeID)
	}
	return e.ScopeID
}

func orUnset(text string) *string {
	if text == "" {
		return nil
	}
	return &text
}
