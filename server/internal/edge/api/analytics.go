package api

import (
	"context"
	"slices"

	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
	"github.com/weir-limits/weir/server/internal/base/fault"
	"github.com/weir-limits/weir/server/internal/core/admission"
	"github.com/weir-limits/weir/server/internal/core/catalog"
	"github.com/weir-limits/weir/server/internal/core/ledger"
	"github.com/weir-limits/weir/server/internal/core/policy"
	"github.com/weir-limits/weir/server/internal/report/analytics"
)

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
			Code: e.Code, Layer: e.Layer, ScopeId: e.ScopeID, Counter: e.Counter, WaitedMs: e.WaitedMs, Folded: e.Folded, Reason: unlessZero(e.Reason),
			Unit: unlessZero(e.Unit), LimitModel: unlessZero(e.LimitModel),
		}
		item.Limit, item.LimitUsd = thresholdOf(e.Counter, e.Limit)
		hideOutsideLimit(r.workspace, item)
		response.Items = append(response.Items, item)
	}
	return response, err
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
	if scopes.GroupId == "" && scopes.Key == "" {
		// The row of the group that declares such a limit stands for its heirs too.
		page.readings = slices.DeleteFunc(page.readings, func(r admission.Reading) bool { return r.InheritsPersonal() })
	}
	// A request that ends between the two reads is then in both, and not in neither.
	open, err := a.Admission.OpenRequests(ctx, r.Workspace)
	if err != nil {
		return nil, err
	}
	advice, err := a.Analytics.Recommend(ctx, r.workspace.Whole(), r.Query, page.readings, open, r.now)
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
	item.Basis, item.Heirs, item.Tier = string(advice.Basis), int32(advice.Heirs), unlessZero(advice.Tier)
	if advice.Basis == analytics.MovedIn {
		item.AskFrom = timestampAtMicros(advice.AskFrom)
	}
	item.Limit, item.LimitUsd = amountOf(rule, rule.Amount)
	if !rule.IsTotal() {
		item.Peak, item.PeakUsd = amountOf(rule, advice.Peak)
	}
	if advice.Advises() {
		item.RecommendedMin, item.RecommendedMinUsd = amountOf(rule, advice.Least)
		item.RecommendedMax, item.RecommendedMaxUsd = amountOf(rule, advice.Least+advice.Least/2)
	}
	if advice.Advises() && rule.IsCalendar() {
		item.Projected, item.ProjectedUsd = amountOf(rule, advice.Projected)
	}
	return item
}
