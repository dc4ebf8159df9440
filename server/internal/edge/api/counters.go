package api

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strings"

	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
	"github.com/weir-limits/weir/server/internal/base/fault"
	"github.com/weir-limits/weir/server/internal/core/admission"
	"github.com/weir-limits/weir/server/internal/core/catalog"
	"github.com/weir-limits/weir/server/internal/core/policy"
	"github.com/weir-limits/weir/server/internal/report/analytics"
)

// counterPage gathers a page of readings. Its cursor is a number of readings to skip, and the
// position of the group before the one that they belong to.
type counterPage struct {
	size, skip int
	after      string
	readings   []admission.Reading
	next       string
}

// take adds the readings of the group that follows a position, and reports whether there is room
// for more.
func (p *counterPage) take(after string, readings []admission.Reading) bool {
	skipped := min(p.skip, len(readings))
	taken := min(len(readings)-skipped, p.size-len(p.readings))
	p.readings, p.skip = append(p.readings, readings[skipped:skipped+taken]...), 0
	if skipped+taken < len(readings) {
		p.next = fmt.Sprintf("%d :%s", skipped+taken, after)
	}
	return p.next == ""
}

// readCounters reads a page of limits. unnamed stands in for the subjects that the request leaves out.
func (a *API) readCounters(ctx context.Context, w *catalog.Workspace, request *weirv1.ListCountersRequest, unnamed policy.Subjects) (*counterPage, error) {
	page, err := parseCounterPage(request)
	if err != nil {
		return nil, err
	}
	probe, err := probeOf(w, request)
	if err != nil {
		return nil, err
	}
	probe.EndUser, probe.IP = cmp.Or(probe.EndUser, unnamed.EndUser), cmp.Or(probe.IP, unnamed.IP)
	if probe.Group == "" && probe.User == "" && probe.Model == "" {
		return page, a.readEveryGroup(ctx, w, probe, request, page)
	}
	readings, err := a.readScope(ctx, w, probe, request)
	page.take("", readings)
	return page, err
}

func (a *API) listCounters(ctx context.Context, request *weirv1.ListCountersRequest) (*weirv1.ListCountersResponse, error) {
	w, err := a.recentWorkspace(ctx)
	if err != nil {
		return nil, err
	}
	page, err := a.readCounters(ctx, w, request, policy.Subjects{})
	if err != nil {
		return nil, err
	}
	items, err := a.countersOf(ctx, w, page.readings)
	return &weirv1.ListCountersResponse{Items: items, Pagination: catalog.Continue(page.next)}, err
}

// countersOf shows readings, with the part of each that is reserved.
func (a *API) countersOf(ctx context.Context, w *catalog.Workspace, readings []admission.Reading) (items []*weirv1.Counter, _ error) {
	known, err := a.Admission.AddReserved(ctx, w.ID, readings)
	for _, reading := range readings {
		counter := counterOf(reading)
		if known {
			counter.Reserved, counter.ReservedUsd = amountOf(reading.Rule, reading.Reserved)
		}
		items = append(items, counter)
	}
	return items, err
}

func parseCounterPage(request *weirv1.ListCountersRequest) (*counterPage, error) {
	asked, err := catalog.ParsePage(request.Limit, request.Cursor)
	page := &counterPage{size: asked.Size}
	if err != nil || asked.After == "" {
		return page, err
	}
	if _, err := fmt.Sscanf(asked.After, "%d %s", &page.skip, &page.after); err != nil || page.skip < 0 {
		return nil, catalog.ErrCursor
	}
	page.after = page.after[1:]
	return page, nil
}

func probeOf(w *catalog.Workspace, request *weirv1.ListCountersRequest) (probe admission.Probe, err error) {
	probe = admission.Probe{Group: request.GroupId, Key: request.Key, User: request.UserId, Model: request.Model}
	probe.EndUser = request.EndUser
	if probe.IP, err = admission.AddressOf("client_ip", request.ClientIp); err != nil {
		return probe, err
	}
	if request.Key != "" {
		key := w.AnyKey(request.Key)
		if key == nil || key.Revoked() || probe.Group != "" && !strings.Contains(w.Path(w.AnyGroup(key.Spec.GroupId)), "/"+probe.Group+"/") {
			return probe, fault.Missing("key", "key")
		}
		probe.Group, probe.User = key.Spec.GroupId, key.Spec.GetUserId()
	}
	if probe.Group != "" {
		_, err = w.Group(probe.Group)
	}
	return probe, fault.First(err, fault.Text("user_id", probe.User), fault.Text("end_user", probe.EndUser), fault.Text("model", probe.Model))
}

// readScope reads a probe, for each model of its group if it names none, and applies the filters.
func (a *API) readScope(ctx context.Context, w *catalog.Workspace, probe admission.Probe, request *weirv1.ListCountersRequest) ([]admission.Reading, error) {
	probes := []admission.Probe{probe}
	if group := w.AnyGroup(probe.Group); group != nil && probe.Model == "" {
		slugs, err := a.slugsInUse(ctx, w, group)
		if err != nil {
			return nil, err
		}
		for _, probe.Model = range slugs {
			probes = append(probes, probe)
		}
	}
	found, err := a.read(w, probes)
	if err != nil {
		return nil, err
	}
	if group := w.Whole().AnyGroup(probe.Group); group != nil && probe.Key == "" && probe.EndUser == analytics.Anyone {
		found[0] = append(found[0], analytics.TierLimits(w.Whole(), group, a.Catalog.Now())...)
	}
	families := familiesSeen{}
	for i := range found {
		found[i] = slices.DeleteFunc(found[i], func(r admission.Reading) bool {
			// The first probe has read every limit that is not on one model.
			repeated := i > 0 && r.Counter.Model == "" && r.Counter.Scope.Kind != policy.ModelScope || families.repeats(r)
			layer, _ := r.Counter.Where(r.Subjects)
			anyGroup := request.Layer == string(r.Counter.Scope.Kind) && r.Counter.Subject == policy.Everyone
			lacksGroup := r.Counter.PerGroup && r.Counter.Group == "" && request.EndUser != ""
			return repeated || lacksGroup || request.Layer != "" && request.Layer != layer && !anyGroup || request.Counter != "" && request.Counter != r.Rule.Name
		})
	}
	return slices.Concat(found...), nil
}

func (a *API) readEveryGroup(ctx context.Context, w *catalog.Workspace, probe admission.Probe, request *weirv1.ListCountersRequest, page *counterPage) error {
	after := page.after
	for position, group := range w.GroupsAfter(after) {
		probe.Group = group.ID()
		readings, err := a.readScope(ctx, w, probe, request)
		if err = fault.First(err, ctx.Err()); err != nil {
			return err
		}
		own := slices.DeleteFunc(readings, func(r admission.Reading) bool {
			return r.Counter.Scope.ID != group.ID() && (!r.Counter.PerGroup || request.EndUser == "")
		})
		if !page.take(after, own) {
			break
		}
		after = position
	}
	return nil
}

// counterOf shows a reading without its reserved part, which takes a search to find.
func counterOf(r admission.Reading) *weirv1.Counter {
	rule := r.Rule
	c := &weirv1.Counter{Counter: rule.Name, Type: rule.Type, Unit: rule.Unit, Source: rule.Source, Algorithm: rule.EffectiveAlgorithm(), Soft: rule.Soft}
	c.Layer, c.ScopeId = r.Counter.Where(r.Subjects)
	if r.Counter.Model != "" {
		c.Model = &r.Counter.Model
	} else if r.Counter.Scope.Kind == policy.ModelScope {
		c.Model = &r.Counter.Scope.ID
	}
	c.EndUserGroup = unlessZero(r.Counter.Group)
	if rule.Owner.Kind == policy.GroupScope {
		c.SourceGroup = &rule.Owner.ID
	}
	c.Limit, c.LimitUsd = amountOf(rule, r.Capacity)
	c.Used, c.UsedUsd = amountOf(rule, r.Used)
	c.Remaining, c.RemainingUsd = amountOf(rule, r.Remaining)
	// No grant lifts a lockdown.
	if granted := min(r.Counter.Granted, r.Capacity); granted > 0 {
		c.Granted, c.GrantedUsd = amountOf(rule, granted)
	}
	if !rule.IsConcurrency() && !rule.IsTotal() {
		c.ResetAt, c.ResetSeconds = timestampAt(r.At+r.Reset), admission.Seconds(r.Reset)
	}
	return c
}
