package api

import (
	"context"

	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
	"github.com/weir-limits/weir/server/internal/core/money"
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
		limit := &weirv1.Event{Layer: c.Layer, ScopeId: c.ScopeID, Key: c.ScopeID}
		limit.Limit, limit.LimitUsd = thresholdOf(c.Counter, c.Limit)
		hideOutsideLimit(r.workspace, limit)
		item := &weirv1.DenialCause{
			Code: c.Code, Reason: unlessZero(c.Reason), Layer: c.Layer, ScopeId: limit.ScopeId, Counter: c.Counter, Limit: limit.Limit, LimitUsd: limit.LimitUsd,
			Model: unlessZero(c.Model), Denials: c.Denials, LastTime: timestampAtMicros(c.Last), Subjects: c.Subjects,
		}
		for _, subject := range c.Leading {
			item.MostDenied = append(item.MostDenied, &weirv1.DeniedSubject{Id: subject.ID, GroupId: subject.Group, Denials: subject.Denials})
		}
		response.Items = append(response.Items, item)
	}
	return response, err
}

// thresholdOf gives an event's limit as a count or as dollars, or as neither if it has none.
func thresholdOf(counter string, limit int64) (count *int64, usd *string) {
	if counter == "budget" && limit != 0 {
		return nil, new(money.Format(limit))
	}
	return unlessZero(limit), nil
}
