package api

import (
	"context"

	"github.com/weir-limits/weir/server/internal/core/policy"
	"github.com/weir-limits/weir/server/internal/report/analytics"
	"github.com/weir-limits/weir/server/internal/report/metrics"
)

// TopGroups returns the groups that have series in the caller's scrape, with how full their limits are. If
// that cannot be read it is left out, since the other metrics matter most in an outage.
func (a *API) TopGroups(ctx context.Context) []metrics.Group {
	w, err := workspaceIn(ctx, a.Catalog.Snapshot())
	if err != nil {
		return nil
	}
	groups := metrics.TopGroups(w)
	scopes, byID := make([]*policy.Scope, len(groups)), map[string]metrics.Group{}
	for i, g := range groups {
		scopes[i], byID[g.ID()] = g.Scope, g
	}
	ctx, cancel := context.WithTimeout(ctx, metrics.ReadTimeout)
	defer cancel()
	readings, err := a.Analytics.OwnLimits(ctx, a.watch(w), scopes)
	if err != nil {
		a.Log.DebugContext(ctx, "A scrape has no utilisation", "error", err)
		return groups
	}
	for _, r := range readings {
		byID[r.Counter.Scope.ID].Note(r.Rule, analytics.Share(r))
	}
	return groups
}
