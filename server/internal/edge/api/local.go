package api

import (
	"context"

	"google.golang.org/protobuf/proto"

	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
	rpc "github.com/weir-limits/weir/gen/weir/v1/weirv1connect"
	"github.com/weir-limits/weir/server/internal/core/auth"
)

// AdmissionClient returns a client that calls this process, as a principal. Its errors are
// Connect's, as a remote client's would be.
func (a *API) AdmissionClient(as *auth.Principal) rpc.AdmissionServiceClient { return &local{a, as} }

type local struct {
	api *API
	as  *auth.Principal
}

func callLocal[Res proto.Message](ctx context.Context, l *local, procedure string, request proto.Message) (Res, error) {
	response, err := Call[Res](auth.With(ctx, l.as), l.api, procedure, request)
	if err != nil {
		err = l.api.rpcError(ctx, err)
	}
	return response, err
}

func (l *local) Admit(ctx context.Context, request *weirv1.AdmitRequest) (*weirv1.AdmitResponse, error) {
	return callLocal[*weirv1.AdmitResponse](ctx, l, rpc.AdmissionServiceAdmitProcedure, request)
}

func (l *local) Settle(ctx context.Context, request *weirv1.SettleRequest) (*weirv1.SettleResponse, error) {
	return callLocal[*weirv1.SettleResponse](ctx, l, rpc.AdmissionServiceSettleProcedure, request)
}

func (l *local) Renew(ctx context.Context, request *weirv1.RenewRequest) (*weirv1.RenewResponse, error) {
	return callLocal[*weirv1.RenewResponse](ctx, l, rpc.AdmissionServiceRenewProcedure, request)
}

func (l *local) BatchAdmit(ctx context.Context, request *weirv1.BatchAdmitRequest) (*weirv1.BatchAdmitResponse, error) {
	return callLocal[*weirv1.BatchAdmitResponse](ctx, l, rpc.AdmissionServiceBatchAdmitProcedure, request)
}

func (l *local) BatchSettle(ctx context.Context, request *weirv1.BatchSettleRequest) (*weirv1.BatchSettleResponse, error) {
	return callLocal[*weirv1.BatchSettleResponse](ctx, l, rpc.AdmissionServiceBatchSettleProcedure, request)
}

func (l *local) ListAllowedModels(ctx context.Context, request *weirv1.ListAllowedModelsRequest) (*weirv1.ListAllowedModelsResponse, error) {
	return callLocal[*weirv1.ListAllowedModelsResponse](ctx, l, rpc.AdmissionServiceListAllowedModelsProcedure, request)
}
