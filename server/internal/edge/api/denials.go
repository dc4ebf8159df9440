package api

import (
	"cmp"
	"context"

	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
	"github.com/weir-limits/weir/server/internal/core/catalog"
	"github.com/weir-limits/weir/server/internal/core/money"
	"github.com/weir-limits/weir/server/internal/core/policy"
	"github.com/weir-limits/weir/server/internal/report/analytics"
)

const maxCauses = 100

func (a *API) listDenials(ctx context.Context, request *weirv1.ListDenialsRequest) (*weirv1.ListDenialsResponse, error) {
	r, err := a.reportOf(ctx, request)
	if err != nil {
		return nil, err
	}
	causes, err := a.Analytics.Causes(ctx, r.Query)
	response := &weirv1.ListDenialsResponse{}
	for _, c := range causes {
		if response.Denials += c.Denials; len(response.Items) == maxCauses {
			continue
		}
		// A key's, an end user's or an address's limit is always that of the request itself.
		limit := &weirv1.Event{Layer: c.Layer, ScopeId: c.ScopeID, Key: c.ScopeID, LimitModel: unlessZero(c.LimitModel)}
		limit.Limit, limit.LimitUsd = thresholdOf(c.Counter, c.Limit)
		hideOutsideLimit(r.workspace, limit)
		item := &weirv1.DenialCause{
			Code: c.Code, Reason: unlessZero(c.Reason), Layer: c.Layer, ScopeId: limit.ScopeId, Counter: c.Counter, Limit: limit.Limit, LimitUsd: limit.LimitUsd,
			Model: unlessZero(c.Model), Denials: c.Denials, LastTime: timestampAtMicros(c.Last), Subjects: c.Subjects,
			Unit: unlessZero(c.Unit), LimitModel: limit.LimitModel, Key: unlessZero(c.Key), GroupId: unlessZero(c.Group),
		}
		item.Name = unlessZero(nameIn(r.workspace, item))
		for _, subject := range c.Leading {
			item.MostDenied = append(item.MostDenied, &weirv1.DeniedSubject{Id: subject.ID, GroupId: subject.Group, Denials: subject.Denials})
		}
		response.Items = append(response.Items, item)
	}
	return response, err
}

// nameIn returns the name of the key or the group that a cause is about, if it is about one that w has.
func nameIn(w *catalog.Workspace, c *weirv1.DenialCause) string {
	id := cmp.Or(c.ScopeId, c.GetKey(), c.GetGroupId())
	if key := w.AnyKey(id); key != nil && (c.Key != nil || c.Layer == string(policy.KeyScope)) {
		return key.Spec.GetName()
	}
	if g := w.AnyGroup(id); g != nil {
		return nameOf(g)
	}
	return ""
}

// thresholdOf gives an event's limit as a count or as dollars, or as neither if it has none.
func thresholdOf(counter string, limit int64) (count *int64, usd *string) {
	switch {
	case limit == analytics.NoLimit:
		return nil, nil
	case counter == "budget":
		return nil, new(money.Format(limit))
	}
	return &limit, nil
}
