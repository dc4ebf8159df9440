package admission

import (
	"cmp"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/weir-limits/weir/internal/bounds"
	"github.com/weir-limits/weir/server/internal/core/catalog"
	"github.com/weir-limits/weir/server/internal/core/money"
	"github.com/weir-limits/weir/server/internal/core/policy"
)

// maxRoutes bounds a workspace's cache, since "*" lets callers name any number of models.
const maxRoutes = 200_000

// route is the compiled limits of one caller on one model.
type route struct {
	*policy.Plan
	// key is nil for callers without one.
	key   *catalog.Key
	group *catalog.Group
	// path is the group's place in its tree, as the ledger has it.
	path string
	// placed says where the caller stands, or stood.
	placed catalog.Placement
	// paused is the denial of every request, if there is a pause.
	paused *Denial
	// chain has the documents that it was compiled from.
	chain policy.Chain
	// price is nil for a model without one.
	price   *money.Price
	allowed bool
	// modelOutput is the most output that the model writes for one choice.
	modelOutput int64
	// checked is the latest version of the workspace that is known to have those documents.
	checked atomic.Int64
}

type routeKey struct {
	// holder is a key's prefix, or with keyless a group's id.
	holder, model string
	// user differs from the key's only when a reservation outlives a change of owner. endUser is set
	// only for an end user with a record or a grant.
	user, endUser string
	// former is set for a reservation that has outlived a move, and placed is then the reservation's.
	former, keyless bool
	placed          catalog.Placement
}

func routeKeyOf(w *catalog.Workspace, caller catalog.Caller, model string) routeKey {
	if caller.Key != nil {
		return routeKey{holder: caller.Key.Spec.Prefix, model: model, user: caller.User}
	}
	id := routeKey{holder: caller.Group, model: model, keyless: true}
	// All of a group's users who have no record share a route.
	if w.UserScope(caller.User) != nil {
		id.user = caller.User
	}
	return id
}

// routeCache holds a workspace's routes. A change of configuration costs only those that it feeds.
type routeCache struct {
	mu           sync.RWMutex
	routes       map[routeKey]*route
	shared       policy.Interner
	hits, misses atomic.Int64
	// past is set only in a replay.
	past pastGrants
}

// route returns the limits on a caller's request at a time.
func (c *routeCache) route(w *catalog.Workspace, caller catalog.Caller, id routeKey, endUser string, now int64) *route {
	r := c.find(w, caller, id, nil, now)
	if records := w.Records(r.chain.Lineage, endUser); records != nil || w.HasGrantedTo(endUser) {
		id.endUser = endUser
		return c.find(w, caller, id, records, now)
	}
	return r
}

func (c *routeCache) find(w *catalog.Workspace, caller catalog.Caller, id routeKey, records []*policy.Record, now int64) *route {
	c.mu.RLock()
	r := c.routes[id]
	c.mu.RUnlock()
	if r != nil && r.Holds(now) && (r.checked.Load() == w.Version || r.unchangedIn(w, caller.Key, id, records)) {
		c.hits.Add(1)
		return r
	}
	c.misses.Add(1)

	r = &route{key: caller.Key, placed: id.placed, allowed: w.Allows(caller, id.model),
		chain: policy.Chain{Key: caller.KeyScope(), User: w.UserScope(id.user), Records: records}}
	if !id.former {
		r.placed = w.Placement(caller)
	}
	r.chain.Lineage = w.LineageAt(caller, r.placed)
	r.group, r.path = w.AnyGroup(r.chain.Groups[0].ID), catalog.PathOf(r.chain.Lineage)
	if !r.chain.Cascading {
		// Only the group itself counts the request, and it has the counters that its present ancestors call for.
		r.chain.Lineage = w.Lineage(r.group)
	}
	r.paused = Paused(r.chain.Pause(id.endUser))
	r.chain.Model, r.price = w.ModelScope(id.model)
	r.chain.Grants = w.GrantsIn(&r.chain, id.endUser)
	r.modelOutput = cmp.Or(w.MaxOutput(id.model), bounds.UnknownModelOutput)
	r.Plan = c.past.compile(r.chain, id.model, now)
	r.checked.Store(w.Version)
	c.put(id, r)
	return r
}

// unchangedIn reports whether another version of the workspace has the very documents that the route was
// compiled from. A document that changes is replaced, so comparing pointers is enough.
func (r *route) unchangedIn(w *catalog.Workspace, key *catalog.Key, id routeKey, records []*policy.Record) bool {
	model, price := w.ModelScope(id.model)
	same := r.key == key && r.price == price && r.modelOutput == cmp.Or(w.MaxOutput(id.model), bounds.UnknownModelOutput) &&
		r.chain.Model.Same(model) && r.chain.User == w.UserScope(id.user) && slices.Equal(r.chain.Records, records) &&
		slices.Equal(r.chain.Grants, w.GrantsIn(&r.chain, id.endUser)) &&
		!slices.ContainsFunc(r.chain.Groups, func(group *policy.Scope) bool { return w.AnyGroup(group.ID).Scope != group })
	if same {
		r.checked.Store(w.Version)
	}
	return same
}

func (c *routeCache) put(id routeKey, r *route) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.routes == nil {
		c.routes = map[routeKey]*route{}
	}
	// A map gives its entries in a random order.
	for other := range c.routes {
		if len(c.routes) < maxRoutes {
			break
		}
		delete(c.routes, other)
	}
	c.shared.Intern(r.Plan)
	c.routes[id] = r
}

// RouteLookups is how often this replica has found a key's limits compiled, and how often not.
func (s *Service) RouteLookups() (hits, misses int64) {
	for _, ws := range s.workspaces.Range {
		cache := &ws.(*workspaceState).routes
		hits, misses = hits+cache.hits.Load(), misses+cache.misses.Load()
	}
	return hits, misses
}
