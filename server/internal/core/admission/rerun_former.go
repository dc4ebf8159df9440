package admission

import (
	"context"
	"slices"

	"github.com/weir-limits/weir/server/internal/core/ledger"
	"github.com/weir-limits/weir/server/internal/core/meter"
	"github.com/weir-limits/weir/server/internal/core/policy"
)

// former is the scopes that a request was billed to, and that its caller has since left. Their quotas and budgets keep
// that usage until their periods end, so a replay charges it there too.
type former struct {
	route *route
	bound []meter.Scope
}

// formerOf returns that of a retrial which has its route. It is empty unless the caller has moved or changed its user.
func (r *rerun) formerOf(t *retrial) (f former) {
	if !t.known.moved {
		return f
	}
	endUser := t.subjects.EndUser
	if f.route = t.known.former; f.route == nil || !f.route.Holds(r.now) {
		f.route = r.routeAsBilled(t.past.Entry, "")
		t.known.former = f.route
	}
	if r.isSetApart(f.route, endUser) {
		f.route = r.routeAsBilled(t.past.Entry, endUser)
	}
	present := t.route.Bind(nil, t.subjects)
	f.bound = slices.DeleteFunc(f.route.Bind(nil, t.subjects), func(s meter.Scope) bool {
		return slices.ContainsFunc(present, func(other meter.Scope) bool { return other.Name == s.Name })
	})
	return f
}

// routeAsBilled compiles the limits of the groups and the user that an entry names.
func (r *rerun) routeAsBilled(e *ledger.Entry, endUser string) *route {
	w := r.config
	chain := policy.Chain{User: w.UserScope(e.User), Lineage: w.Lineage(w.AnyGroup(e.Group))}
	if chain.Cascading {
		chain.Groups = nil
		for _, id := range slices.Backward(slices.Collect(ledger.GroupsIn(e.GroupPath))) {
			if g := w.AnyGroup(id); g != nil {
				chain.Groups = append(chain.Groups, g.Scope)
			}
		}
	}
	chain.Records = w.Records(chain.Lineage, endUser)
	chain.Grants = w.GrantsIn(&chain, endUser)
	return &route{Plan: r.ws.routes.past.compile(chain, e.Model, r.now), chain: chain}
}

// askFormer sends the former scopes of a retrial an Admit. It returns the block, if there is one.
func (r *rerun) askFormer(ctx context.Context, t *retrial, op meter.Op) (*block, error) {
	stand := &retrial{past: t.past, verdict: t.verdict}
	stand.route, stand.subjects, stand.op = t.former.route, t.subjects, op
	if err := r.admit(ctx, stand, t.former.bound); err != nil || stand.op.Outcome == meter.Done {
		return nil, err
	}
	stand.op.Scopes = t.former.bound
	return blockOf(stand.route, t.subjects, &stand.op), nil
}

// checkFormer denies a retrial that only the proposal's limits on its former scopes have no room for. Today's deny
// nothing, since that would hide the request from the limits that its caller has now.
func (r *rerun) checkFormer(ctx context.Context, t *retrial) error {
	if t.former = r.formerOf(t); len(t.former.bound) == 0 {
		return nil
	}
	b, err := r.askFormer(ctx, t, meter.Op{Verb: meter.Admit, Flags: meter.DryRun | t.op.Flags&meter.WaiveCost, Scopes: periodsAlone(t.former.bound, true), Amounts: t.op.Amounts})
	if r == r.today {
		t.past.formerFull = b != nil
	} else if b != nil && !t.past.formerFull {
		t.first, t.firstRoute = b, t.route
		t.deny(r.now)
	}
	return err
}

// chargeFormer counts an admitted retrial in its former scopes.
func (r *rerun) chargeFormer(ctx context.Context, t *retrial) (err error) {
	if len(t.former.bound) > 0 {
		_, err = r.askFormer(ctx, t, meter.Op{Verb: meter.Admit, Scopes: periodsAlone(t.former.bound, false), Amounts: amountsOf(t.past.Tokens, t.verdict.Cost)})
	}
	return err
}
