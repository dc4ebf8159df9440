package api

import (
	"context"

	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
	"github.com/weir-limits/weir/server/internal/core/auth"
)

func (a *API) listDeliveries(ctx context.Context, request *weirv1.ListDeliveriesRequest) (*weirv1.ListDeliveriesResponse, error) {
	return a.Webhooks.List(ctx, auth.From(ctx).Workspace, request)
}

func (a *API) resendDelivery(ctx context.Context, request *weirv1.ResendDeliveryRequest) (*weirv1.ResendDeliveryResponse, error) {
	delivery, err := a.Webhooks.Resend(ctx, auth.From(ctx).Workspace, request.DeliveryId)
	return &weirv1.ResendDeliveryResponse{Delivery: delivery}, err
}
