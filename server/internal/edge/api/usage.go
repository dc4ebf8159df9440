package api

import (
	"context"
	"slices"
	"strings"
	"time"

	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
	"github.com/weir-limits/weir/server/internal/core/admission"
	"github.com/weir-limits/weir/server/internal/core/catalog"
	"github.com/weir-limits/weir/server/internal/core/ledger"
	"github.com/weir-limits/weir/server/internal/core/policy"
)

func (a *API) getGroupUsage(ctx context.Context, request *weirv1.GetGroupUsageRequest) (*weirv1.GetGroupUsageResponse, error) {
	w, err := a.workspace(ctx)
	if err != nil {
		return nil, err
	}
	g, err := w.Group(request.GroupId)
	if err != nil {
		return nil, err
	}
	slugs, err := a.slugsInUse(ctx, w, g)
	if err != nil {
		return nil, err
	}
	// The last probe has no model, and so reads the policies alone.
	probes := make([]admission.Probe, len(slugs)+1)
	for i, slug := range append(slugs, "") {
		probes[i] = admission.Probe{Group: g.ID(), Model: slug}
	}
	readings, err := a.read(w, probes)
	if err != nil {
		return nil, err
	}
	response := &weirv1.GetGroupUsageResponse{CustomerId: g.ExternalID(), Usage: map[string]*weirv1.LimitUsageList{}}
	families := familiesSeen{}
	for i, slug := range slugs {
		_, listed := g.Scope.Models[slug]
		for _, reading := range readings[i] {
			if reading.Counter.Model == "" || !reading.Rule.IsCalendar() || families.repeats(reading) && !listed {
				continue
			}
			name := reading.Counter.Model
			if listed {
				name = slug
			}
			response.Usage[name] = &weirv1.LimitUsageList{Items: append(response.Usage[name].GetItems(), usageOf(reading))}
		}
	}
	for _, reading := range readings[len(slugs)] {
		if reading.Rule.IsCalendar() {
			response.PolicyUsage = append(response.PolicyUsage, usageOf(reading))
		}
	}
	return response, nil
}

// familiesSeen has the limits on families that have been read. Each of a family's models reads them again.
type familiesSeen map[*policy.Limit]bool

func (seen familiesSeen) repeats(r admission.Reading) bool {
	if r.Counter.Family.Prefix == "" {
		return false
	}
	before := seen[r.Rule.Limit]
	seen[r.Rule.Limit] = true
	return before
}

// slugsInUse returns a group's slugs, and the models that it has called under a pattern or "*" in the last month.
func (a *API) slugsInUse(ctx context.Context, w *catalog.Workspace, g *catalog.Group) (slugs []string, err error) {
	for _, model := range g.Spec.Models {
		slugs = append(slugs, model.Slug)
	}
	if !slices.ContainsFunc(slugs, func(slug string) bool { return strings.HasSuffix(slug, "*") }) {
		return slugs, nil
	}
	now := a.Catalog.Now()
	query := ledger.Query{Workspace: w.ID, From: now.Truncate(time.Hour).AddDate(0, 0, -32).UnixMicro(), Until: now.Add(time.Hour).UnixMicro(), Split: ledger.ByModel}
	query.Subtree, query.Within = g.ID(), w.Top
	totals, err := a.Ledger.Totals(ctx, query)
	for _, total := range totals {
		if _, listed := g.Scope.Models[total.Value]; !listed && g.Scope.Models.Match(total.Value) != "" && len(slugs) < 2*policy.MaxSlugs {
			slugs = append(slugs, total.Value)
		}
	}
	return slugs, err
}

func usageOf(r admission.Reading) *weirv1.LimitUsage {
	usage := &weirv1.LimitUsage{Type: r.Rule.Type, Unit: r.Rule.Unit, SourceGroup: r.Rule.Owner.ID, Soft: unlessZero(r.Rule.Soft)}
	if r.Rule.IsBudget() {
		if usage.Usd = &r.Rule.Usd; r.Counter.Granted > 0 {
			usage.Usd = new(r.Rule.Format(r.Capacity))
		}
	} else {
		usage.Threshold = &r.Capacity
	}
	if !r.Touched {
		return usage
	}
	if !r.Rule.IsTotal() {
		usage.ResetAt = timestampAt(r.Counter.End)
	}
	usage.CurrentUsage, usage.CurrentUsd = amountOf(r.Rule, r.Used)
	return usage
}
