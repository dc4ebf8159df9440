package api

import (
	"context"
	"math"

	"google.golang.org/protobuf/types/known/timestamppb"

	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
	"github.com/weir-limits/weir/server/internal/core/ledger"
	"github.com/weir-limits/weir/server/internal/core/money"
)

func (a *API) listRequests(ctx context.Context, request *weirv1.ListRequestsRequest) (*weirv1.ListRequestsResponse, error) {
	query, resumed, err := a.ledgerQuery(ctx, request, request.Limit)
	if err != nil {
		return nil, err
	}
	if query.Unsettled, query.Before = true, resumed; resumed == nil {
		query.Before = &ledger.ID{Admitted: math.MaxInt64}
	}
	events, pagination, err := a.ledgerPage(ctx, query)
	response := &weirv1.ListRequestsResponse{Pagination: pagination}
	for _, e := range events {
		item := &weirv1.LoggedRequest{
			Id: e.IdempotencyKey(), Time: timestamppb.New(e.Time()), Status: string(e.Status), Late: e.Late, RequestId: e.RequestID,
			GroupId: e.Group, ExternalEntityId: e.ExternalID, Key: e.Key, UserId: e.User, EndUser: e.EndUser, ClientIp: e.IP, Model: e.Model,
			ServedModel: unlessZero(e.ServedModel), ServiceTier: unlessZero(e.Tier), Tokens: billingTokensOf(e.Tokens), CostUsd: money.Format(e.Cost),
		}
		if e.Status != ledger.Open {
			item.EndTime = timestampAt(e.Ended)
		}
		response.Items = append(response.Items, item)
	}
	return response, err
}
