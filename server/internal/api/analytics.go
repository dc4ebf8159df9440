package api

import (
	"cmp"
	"context"
	"math"
	"slices"
	"strings"
	"time"

	"google.golang.org/protobuf/types/known/timestamppb"

	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
	"github.com/weir-limits/weir/server/internal/admission"
	"github.com/weir-limits/weir/server/internal/analytics"
	"github.com/weir-limits/weir/server/internal/catalog"
	"github.com/weir-limits/weir/server/internal/fault"
	"github.com/weir-limits/weir/server/internal/ledger"
	"github.com/weir-limits/weir/server/internal/money"
	"github.com/weir-limits/weir/server/internal/policy"
)

func timestampAtMicros(at int64) *timestamppb.Timestamp { return timestamppb.New(time.UnixMicro(at)) }

func trafficOf(t analytics.Traffic) *weirv1.Traffic {
	return &weirv1.Traffic{
		Requests: t.Requests, Tokens: t.Tokens.Total(), InputTokens: t.Tokens.Input, OutputTokens: t.Tokens.Output,
		CachedInputTokens: t.Tokens.CachedInput, CostUsd: t.Spend.String(), Denials: t.Denials, HitRate: t.HitRate(),
		CacheWriteTokens: t.Tokens.CacheWrite, CacheWrite_1HTokens: t.Tokens.CacheWrite1h,
		AudioInputTokens: t.Tokens.AudioInput, AudioOutputTokens: t.Tokens.AudioOutput, ReasoningTokens: t.Tokens.Reasoning,
	}
}

// scopesOf names a report's scopes as ListCounters takes them.
func scopesOf(request filtered) *weirv1.ListCountersRequest {
	return &weirv1.ListCountersRequest{
		GroupId: request.GetGroupId(), Key: request.GetKey(), UserId: request.GetUserId(), EndUser: request.GetEndUser(),
		ClientIp: request.GetClientIp(), Model: request.GetModel(), Layer: request.GetLayer(), Counter: request.GetCounter(),
	}
}

func (a *API) getTimeseries(ctx context.Context, request *weirv1.GetTimeseriesRequest) (*weirv1.GetTimeseriesResponse, error) {
	r, err := a.reportOf(ctx, request)
	if err == nil {
		err = r.setStep(request.StepSeconds)
	}
	if err != nil {
		return nil, err
	}
	points, err := a.Analytics.Series(ctx, r.Query)
	if err != nil {
		return nil, err
	}
	byLimit, err := a.Analytics.DenialsByLimit(ctx, r.Query)
	if err != nil {
		return nil, err
	}
	shares, err := a.utilization(ctx, r, scopesOf(request))
	response := &weirv1.GetTimeseriesResponse{StepSeconds: r.Step / ledger.Second, Total: trafficOf(analytics.Sum(points))}
	for i, t := range points {
		point := &weirv1.Point{StartTime: timestampAtMicros(t.Start), Traffic: trafficOf(t), Bursts: t.Bursts}
		if shares != nil {
			point.Utilization = &shares[i]
		}
		response.Points = append(response.Points, point)
	}
	for _, h := range byLimit {
		response.DenialsByLimit = append(response.DenialsByLimit, &weirv1.LimitHits{Layer: h.Layer, Counter: h.Counter, Denials: h.Denials})
	}
	return response, err
}

// utilization returns nil if no live scope is named.
func (a *API) utilization(ctx context.Context, r report, scopes *weirv1.ListCountersRequest) ([]float64, error) {
	const maxLimits = 50
	probe, err := probeOf(r.workspace, scopes)
	if fault.Is(err, fault.NotFound) || probe.Group == "" && probe.User == "" && probe.Model == "" {
		return nil, nil
	}
	if err != nil {
		return nil, err
	}
	limits, err := a.readScope(ctx, r.workspace, probe, scopes)
	if err != nil {
		return nil, err
	}
	return a.Analytics.Utilization(ctx, r.Query, limits[:min(len(limits), maxLimits)])
}

var eventKinds = []admission.EventKind{"", admission.Denied, admission.Waited, admission.FellBack, admission.SoftBreach, admission.BurstBegan}

func (a *API) listEvents(ctx context.Context, request *weirv1.ListEventsRequest) (*weirv1.ListEventsResponse, error) {
	r, err := a.reportOf(ctx, request)
	page, pageErr := catalog.ParsePage(request.Limit, request.Cursor)
	if err := fault.First(err, pageErr); err != nil {
		return nil, err
	}
	if r.Kind = request.Kind; !slices.Contains(eventKinds, admission.EventKind(r.Kind)) {
		return nil, fault.Field("kind", "must be denial, wait, fallback, soft_breach or burst")
	}
	events, next, err := a.Analytics.Events(ctx, r.Query, page)
	response := &weirv1.ListEventsResponse{Pagination: catalog.Continue(next)}
	for _, e := range events {
		item := &weirv1.Event{
			Kind: e.Kind, Count: e.Times, FirstTime: timestampAtMicros(e.First), LastTime: timestampAtMicros(e.Last),
			GroupId: e.Group, Key: e.Key, UserId: e.User, EndUser: e.EndUser, ClientIp: e.IP, Model: e.Model, GrantedModel: e.Granted,
			Code: e.Code, Layer: e.Layer, ScopeId: e.ScopeID, Counter: e.Counter, WaitedMs: e.WaitedMs, Folded: e.Folded,
		}
		switch {
		case e.Limit == 0:
		case e.Counter == "budget":
			item.LimitUsd = new(money.Format(e.Limit))
		default:
			item.Limit = new(e.Limit)
		}
		hideOutsideLimit(r.workspace, item)
		response.Items = append(response.Items, item)
	}
	return response, err
}

func (r *report) subjectsOf(all []analytics.Traffic) (subjects []*weirv1.Subject) {
	for _, t := range all {
		subject := &weirv1.Subject{Id: t.Value, Traffic: trafficOf(t)}
		if key := r.workspace.AnyKey(t.Value); key != nil && r.Split == ledger.ByKey {
			subject.Name = key.Spec.GetName()
		}
		if group := r.workspace.AnyGroup(t.Value); group != nil && r.Split == ledger.ByGroup {
			subject.Name = cmp.Or(group.Spec.Metadata.GetName(), group.ExternalID())
		}
		subjects = append(subjects, subject)
	}
	return subjects
}

func (a *API) listTop(ctx context.Context, request *weirv1.ListTopRequest) (*weirv1.ListTopResponse, error) {
	n := *cmp.Or(request.N, new(int32(10)))
	r, err := a.reportOf(ctx, request)
	if err := fault.First(err, r.setSplit(request.Dim, "key"), fault.Range("n", n, 1, 1000)); err != nil {
		return nil, err
	}
	rank := analytics.Rankings[cmp.Or(request.By, "denials")]
	if rank == nil {
		return nil, fault.Field("by", "must be denials, cost, tokens or requests")
	}
	top, err := a.Analytics.Top(ctx, r.Query, rank, int(n))
	return &weirv1.ListTopResponse{Items: r.subjectsOf(top)}, err
}

// listUsage's cursor is the id with which the next page begins. That is never the empty one.
func (a *API) listUsage(ctx context.Context, request *weirv1.ListUsageRequest) (*weirv1.ListUsageResponse, error) {
	r, err := a.reportOf(ctx, request)
	page, pageErr := catalog.ParsePage(request.Limit, request.Cursor)
	if err := fault.First(err, pageErr, r.setSplit(request.Dim, "group")); err != nil {
		return nil, err
	}
	all, err := a.Analytics.Traffic(ctx, r.Query)
	first, _ := slices.BinarySearchFunc(all, page.After, func(t analytics.Traffic, id string) int { return strings.Compare(t.Value, id) })
	rest, next := all[first:], ""
	if len(rest) > page.Size {
		rest, next = rest[:page.Size], rest[page.Size].Value
	}
	return &weirv1.ListUsageResponse{Items: r.subjectsOf(rest), Pagination: catalog.Continue(next), Total: trafficOf(analytics.Sum(all))}, err
}

func (a *API) listRecommendations(ctx context.Context, request *weirv1.ListRecommendationsRequest) (*weirv1.ListRecommendationsResponse, error) {
	r, err := a.reportOf(ctx, request)
	if err != nil {
		return nil, err
	}
	if request.StartTime == nil {
		r.From = ledger.Floor(max(0, r.Until-7*ledger.Day), ledger.Day)
	}
	scopes := scopesOf(request)
	scopes.Limit, scopes.Cursor = request.Limit, request.Cursor
	page, err := a.readCounters(ctx, r.workspace, scopes, policy.Subjects{EndUser: analytics.Anyone, IP: analytics.Anyone})
	if err != nil {
		return nil, err
	}
	advice, err := a.Analytics.Recommend(ctx, r.Query, page.readings, r.now)
	response := &weirv1.ListRecommendationsResponse{Pagination: catalog.Continue(page.next)}
	for _, one := range advice {
		response.Items = append(response.Items, recommendationOf(one))
	}
	return response, err
}

func recommendationOf(advice analytics.Advice) *weirv1.Recommendation {
	c, rule := counterOf(advice.Reading), advice.Rule
	item := &weirv1.Recommendation{
		Layer: c.Layer, ScopeId: advice.ScopeID, Counter: c.Counter, Type: c.Type, Unit: c.Unit, Model: c.Model, SourceGroup: c.SourceGroup,
		Source: c.Source, Soft: c.Soft, Requests: advice.Requests, Hits: advice.Hits, Verdict: advice.Verdict(), PeakExact: advice.Exact,
	}
	base := min(advice.Peak, math.MaxInt64/3)
	if rule.IsBudget() {
		item.LimitUsd, item.PeakUsd = new(rule.Format(rule.Amount)), new(rule.Format(advice.Peak))
		item.RecommendedMinUsd, item.RecommendedMaxUsd = new(rule.Format(2*base)), new(rule.Format(3*base))
	} else {
		item.Limit, item.Peak, item.RecommendedMin, item.RecommendedMax = new(rule.Amount), new(advice.Peak), new(2*base), new(3*base)
	}
	if rule.IsTotal() {
		item.Peak, item.RecommendedMin, item.RecommendedMax = nil, nil, nil
		item.PeakUsd, item.RecommendedMinUsd, item.RecommendedMaxUsd = nil, nil, nil
	}
	return item
}

func (a *API) listAuditEntries(ctx context.Context, request *weirv1.ListAuditEntriesRequest) (*weirv1.ListAuditEntriesResponse, error) {
	w, err := workspaceIn(ctx, a.Catalog.Refresh())
	if err != nil {
		return nil, err
	}
	return a.Catalog.AuditLog(ctx, w, request)
}
