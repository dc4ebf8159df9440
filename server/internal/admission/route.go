package admission

import (
	"sync"
	"time"

	"github.com/weir-limits/weir/server/internal/catalog"
	"github.com/weir-limits/weir/server/internal/money"
	"github.com/weir-limits/weir/server/internal/policy"
)

// maxRoutes bounds a workspace's cache, since "*" lets callers name any number of models.
const maxRoutes = 200_000

// route is the compiled limits of one key on one model.
type route struct {
	*policy.Plan
	key   *catalog.Key
	group *catalog.Group
	// path is the group's place in its tree, as the ledger has it.
	path    string
	model   string
	lineage policy.Lineage
	// price is nil for a model without one.
	price   *money.Price
	allowed bool
	version int64
}

type routeKey struct {
	key   *catalog.Key
	model string
	// user differs from the key's only when a reservation outlives a change of owner. endUser is set
	// only for an end user with a record.
	user, endUser string
}

// routeCache holds the routes of one version of a workspace, and is dropped whole with it.
type routeCache struct {
	version  int64
	mu       sync.RWMutex
	routes   map[routeKey]*route
	counters map[string]*policy.Counter
}

// route returns the limits on a key's request at a time.
func (sp *space) route(w *catalog.Workspace, key *catalog.Key, model, user, endUser string, now int64) *route {
	r := sp.cachedRoute(w, routeKey{key, model, user, ""}, nil, now)
	if records := w.Records(r.lineage, endUser); records != nil {
		return sp.cachedRoute(w, routeKey{key, model, user, endUser}, records, now)
	}
	return r
}

func (sp *space) cachedRoute(w *catalog.Workspace, id routeKey, records []*policy.Record, now int64) *route {
	cache := sp.routes.Load()
	if cache == nil || cache.version != w.Version {
		fresh := &routeCache{version: w.Version, routes: map[routeKey]*route{}, counters: map[string]*policy.Counter{}}
		if cache == nil || cache.version < w.Version {
			sp.routes.CompareAndSwap(cache, fresh)
		}
		cache = fresh
	}
	cache.mu.RLock()
	r := cache.routes[id]
	cache.mu.RUnlock()
	if r != nil && r.Holds(now) {
		sp.routeHits.Add(1)
		return r
	}
	sp.routeMisses.Add(1)

	group := w.AnyGroup(id.key.Spec.GroupId)
	r = &route{key: id.key, group: group, path: w.Path(group), model: id.model, lineage: w.Lineage(group), allowed: w.Allows(id.key, id.model), version: w.Version}
	chain := &policy.Chain{Lineage: r.lineage, Key: id.key.Scope, User: w.UserScope(id.user), Records: records, EndUser: id.endUser}
	chain.Model, r.price = w.ModelScope(id.model)
	r.Plan = policy.Compile(chain, id.model, time.UnixMilli(now))

	cache.mu.Lock()
	defer cache.mu.Unlock()
	if len(cache.routes) >= maxRoutes {
		clear(cache.routes)
		clear(cache.counters)
	}
	r.Share(cache.counters)
	cache.routes[id] = r
	return r
}

// RouteLookups is how often this replica has found a key's limits compiled, and how often not.
func (s *Service) RouteLookups() (hits, misses int64) {
	for _, sp := range s.spaces.Range {
		hits, misses = hits+sp.(*space).routeHits.Load(), misses+sp.(*space).routeMisses.Load()
	}
	return hits, misses
}
