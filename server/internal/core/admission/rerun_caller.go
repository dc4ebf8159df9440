package admission

import (
	"math"

	"github.com/weir-limits/weir/server/internal/core/catalog"
	"github.com/weir-limits/weir/server/internal/core/ledger"
	"github.com/weir-limits/weir/server/internal/core/meter"
)

// callerAndModel is as the ledger has them.
type callerAndModel struct{ key, path, user, model string }

// acquaintance is what a rerun has found out about the requests of one caller for one model.
type acquaintance struct {
	catalog.Caller
	// refusal denies them from until on.
	refusal *Denial
	until   int64
	// route is nil until one has been prepared that has a price, and is not one end user's.
	route *route
	// moved says that the requests were billed to other groups, or to another user. former is then that route.
	moved  bool
	former *route
}

// acquaintances has each half's own, so that a request's caller is looked up once.
type acquaintances struct{ today, proposed acquaintance }

func (r *rerun) recall(c *Comparison) *acquaintance {
	if r != r.today {
		return &c.caller.proposed
	}
	id := callerAndModel{c.Key, c.GroupPath, c.User, c.Model}
	if c.caller = r.callers[id]; c.caller == nil {
		if len(r.callers) >= maxRoutes {
			clear(r.callers)
		}
		c.caller = &acquaintances{r.meet(c.Entry), r.proposed.meet(c.Entry)}
		r.callers[id] = c.caller
	}
	return &c.caller.today
}

// meet finds a request's caller where that stands now. It takes a key that has been revoked, or a group that
// has been deleted, to be alive, since its requests took room. Only one that the proposal removes is refused.
func (r *rerun) meet(e *ledger.Entry) acquaintance {
	known := acquaintance{Caller: catalog.Caller{Group: e.Group, User: e.User}, refusal: ErrInvalidKey, until: math.MaxInt64}
	switch key, today := r.config.AnyKey(e.Key), r.today.config; {
	case key != nil:
		if known.Caller = key.Caller(); key.Revoked() && !today.AnyKey(e.Key).Revoked() {
			known.until = 0
		} else if key.Spec.ExpiresAt != nil {
			known.until = key.Spec.ExpiresAt.AsTime().UnixMilli()
		}
	case r.config.AnyGroup(e.Group) == nil || r.config.GroupNamed(e.Group) == nil && today.GroupNamed(e.Group) != nil:
		known.refusal, known.until = unknownGroup(e.Group), 0
	}
	if g := r.config.AnyGroup(known.Group); g != nil && r.config.AnyGroup(e.Group) != nil {
		known.moved = r.config.Path(g) != e.GroupPath || known.User != e.User
	}
	return known
}

// isSetApart reports whether an end user has a record or a grant, and so needs a route of their own.
func (r *rerun) isSetApart(route *route, endUser string) bool {
	return r.config.Records(route.chain.Lineage, endUser) != nil || r.config.HasGrantedTo(endUser)
}

// prepare is prepareNext. The request asks for no tokens, since the amounts are filled in afterwards.
//
// Most requests are a first try on a route that has been prepared before, with nobody waiting. For those it
// skips the work that would only find the same again, or make a reservation that a replay does not need.
func (r *rerun) prepare(t *retrial) bool {
	endUser := t.subjects.EndUser
	usual := func(route *route) bool {
		return t.first == nil && route.price != nil && !t.excused && !r.isSetApart(route, endUser)
	}
	// The ledger does not say which requests were read_only. One that reserved and used no tokens is taken to be.
	used, spare := &t.past.Tokens, &t.past.Spare
	t.asked.ReadOnly = t.past.estimate == nothingAtAll || used.Input|used.Output|spare.Input|spare.Output == 0
	known := t.known.route
	if known == nil || !known.Holds(r.now) || !usual(known) || len(r.waiting) > 0 || known.RequireEndUser && endUser == "" {
		ready := r.service.prepareNext(r.ws, r.config, t.verdict.Caller, &t.attempt, r.now)
		if ready && usual(t.route) {
			t.known.route = t.route
		}
		return ready
	}
	t.route, t.Group, t.model = known, known.group, t.past.Model
	t.op.Verb, t.op.Flags, t.op.Scopes = meter.Admit, 0, known.Bind(t.scopeRoom[:0], t.subjects)
	if t.waivesCost(known.price) {
		t.op.Flags = meter.WaiveCost
	}
	return true
}
