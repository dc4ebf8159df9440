package analytics

import (
	"cmp"
	"context"
	"iter"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/weir-limits/weir/server/internal/base/fault"
	"github.com/weir-limits/weir/server/internal/core/admission"
	"github.com/weir-limits/weir/server/internal/core/catalog"
	"github.com/weir-limits/weir/server/internal/core/ledger"
	"github.com/weir-limits/weir/server/internal/core/policy"
)

// MaxProbes is the most that one call reads from the meter. A probe is one group, key or user, or one model of a group.
const MaxProbes = 1000

// Watch selects live limits of groups, keys and users.
type Watch struct {
	// Seen is the workspace as the caller may know it.
	Seen *catalog.Workspace
	// Top, if set, leaves only its subtree's groups and keys.
	Top *catalog.Group
	// Layer and Counter are as in a denial, and may be empty.
	Layer, Counter string
	// Read reads the meter.
	Read func([]admission.Probe) ([][]admission.Reading, error)
}

// Share is how full a limit is, 1 being all. One of zero is always full.
func Share(r admission.Reading) float64 {
	if r.Capacity <= 0 {
		return 1
	}
	return float64(r.Used) / float64(r.Capacity)
}

// Fullest returns the n fullest limits that are in use or have a size of zero. It reports false if it could read only a shortlist.
func (s *Service) Fullest(ctx context.Context, watch Watch, n int) (_ []admission.Reading, complete bool, err error) {
	probes, err := s.probesOf(ctx, watch.Seen, watch.scopes())
	if complete = len(probes) <= MaxProbes; !complete && err == nil {
		probes, err = s.shortlist(ctx, watch)
	}
	if err != nil {
		return nil, false, err
	}
	readings, err := watch.read(probes)
	readings = slices.DeleteFunc(readings, func(r admission.Reading) bool { return r.Used == 0 && r.Capacity > 0 })
	// Idle limits of zero must not push those that traffic has filled off the list.
	slices.SortStableFunc(readings, func(a, b admission.Reading) int {
		return cmp.Or(cmp.Compare(Share(b), Share(a)), cmp.Compare(min(b.Used, 1), min(a.Used, 1)))
	})
	return readings[:min(n, len(readings))], complete, err
}

// OwnLimits reads the limits on some groups' own counters, as far as MaxProbes reaches.
func (s *Service) OwnLimits(ctx context.Context, watch Watch, groups []*policy.Scope) ([]admission.Reading, error) {
	probes, err := s.probesOf(ctx, watch.Seen, slices.Values(groups))
	if err != nil {
		return nil, err
	}
	return watch.read(probes[:min(len(probes), MaxProbes)])
}

// read returns each probe's own limits, once each.
func (watch *Watch) read(probes []admission.Probe) (own []admission.Reading, _ error) {
	found, err := watch.Read(probes)
	type name struct {
		counter string
		limit   int
	}
	seen := map[name]bool{}
	for i, readings := range found {
		for _, r := range readings {
			if at := (name{r.Counter.Name, r.Limit}); watch.takes(probes[i], r.Counter, r.Rule) && !seen[at] {
				seen[at], own = true, append(own, r)
			}
		}
	}
	return own, err
}

// takes reports whether a limit that a probe meets is the probe's own, and is watched.
func (watch *Watch) takes(p admission.Probe, c *policy.Counter, rule *policy.Rule) bool {
	return c.Subject == policy.Everyone && probeOf(c.Scope) == admission.Probe{Group: p.Group, Key: p.Key, User: p.User} &&
		(c.Model == "") == (p.Model == "") && (watch.Counter == "" || watch.Counter == rule.Name)
}

func probeOf(scope *policy.Scope) admission.Probe {
	switch scope.Kind {
	case policy.GroupScope:
		return admission.Probe{Group: scope.ID}
	case policy.KeyScope:
		return admission.Probe{Key: scope.ID}
	case policy.UserScope:
		return admission.Probe{User: scope.ID}
	}
	return admission.Probe{}
}

// scopes yields the live groups, keys and users that are watched. It leaves out keys without a policy.
func (watch *Watch) scopes() iter.Seq[*policy.Scope] {
	return func(yield func(*policy.Scope) bool) {
		offer := func(s *policy.Scope) bool {
			return watch.Layer != "" && watch.Layer != string(s.Kind) && watch.Layer != s.Label || yield(s)
		}
		w, groups := watch.Seen, watch.Seen.Groups()
		if watch.Top != nil {
			groups = slices.Values(w.Subtree(watch.Top))
		}
		for g := range groups {
			if !offer(g.Scope) {
				return
			}
			for key := range w.Keys(g.ID()) {
				if key.Scope.Spec != nil && !offer(key.Scope) {
					return
				}
			}
		}
		for user := range w.Users() {
			if watch.Top != nil || !offer(w.UserScope(user.Spec.UserId)) {
				return
			}
		}
	}
}

// declarers returns the scopes whose limits can be on a scope's own counters, the nearest first.
func declarers(w *catalog.Workspace, scope *policy.Scope) []*policy.Scope {
	if g := w.Whole().AnyGroup(scope.ID); g != nil && scope.Kind == policy.GroupScope {
		if lineage := w.Whole().Lineage(g); !lineage.Cascading {
			return lineage.Groups
		}
	}
	return []*policy.Scope{scope}
}

// probesOf returns the probes that read every limit of some scopes. It stops soon after MaxProbes.
func (s *Service) probesOf(ctx context.Context, w *catalog.Workspace, scopes iter.Seq[*policy.Scope]) (probes []admission.Probe, err error) {
	var inUse map[string][]string
	for scope := range scopes {
		probe, from := probeOf(scope), declarers(w, scope)
		if slices.ContainsFunc(from, func(d *policy.Scope) bool { return len(d.Limits())+len(d.Spec.GetSchedule()) > 0 }) {
			probes = append(probes, probe)
		}
		slugs := limitedSlugs(from)
		if slugs[policy.AnyModel] && inUse == nil {
			if inUse, err = s.modelsOfGroups(ctx, w.ID); err != nil {
				return nil, err
			}
		}
		if slugs[policy.AnyModel] {
			delete(slugs, policy.AnyModel)
			for _, model := range inUse[scope.ID] {
				slugs[model] = true
			}
		}
		for _, probe.Model = range slices.Sorted(maps.Keys(slugs)) {
			probes = append(probes, probe)
		}
		if len(probes) > MaxProbes {
			break
		}
	}
	return probes, nil
}

// limitedSlugs returns the slugs with which to probe the first of some declarers for its limits on models.
func limitedSlugs(from []*policy.Scope) map[string]bool {
	slugs := map[string]bool{}
	for _, declarer := range from {
		for own := range from[0].Models {
			if limits, _ := declarer.Models.For(own); len(limits) > 0 {
				slugs[own] = true
			}
			// A pattern also meets the limits on each slug that it covers.
			for slug, limits := range declarer.Models {
				if !strings.HasSuffix(own, "*") {
					break
				}
				if len(limits) > 0 && (policy.Covers(own, slug) || slug == policy.AnyModel) {
					slugs[slug] = true
				}
			}
		}
	}
	return slugs
}

// modelsOfGroups returns the models that each group's subtree has called in the last month.
func (s *Service) modelsOfGroups(ctx context.Context, workspace string) (map[string][]string, error) {
	now := s.Catalog.Now()
	found, err := s.modelsInUse.get(ctx, workspace, now, func(ctx context.Context) (answer[map[string][]string], error) {
		q := ledger.Query{Workspace: workspace, Split: ledger.ByAll(ledger.ByModel, ledger.ByPath)}
		q.From, q.Until = ledger.Floor(max(0, now.UnixMicro()-32*ledger.Day), ledger.Day), now.UnixMicro()+ledger.Hour
		totals, err := s.Ledger.Totals(ctx, q)
		models := map[string][]string{}
		for _, t := range totals {
			e := q.Split.Entry(t.Value)
			// Totals come in the order of their models.
			for _, id := range idsIn(e.GroupPath) {
				if known := models[id]; len(known) == 0 || known[len(known)-1] != e.Model {
					models[id] = append(known, e.Model)
				}
			}
		}
		return answer[map[string][]string]{value: models, fresh: time.Duration(min(len(totals)/MaxProbes, 6)) * 10 * time.Second}, err
	})
	return found, fault.Down("database", err)
}
