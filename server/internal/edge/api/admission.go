package api

import (
	"context"
	"fmt"
	"time"

	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/timestamppb"

	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
	"github.com/weir-limits/weir/internal/bounds"
	"github.com/weir-limits/weir/server/internal/base/fault"
	"github.com/weir-limits/weir/server/internal/core/admission"
	"github.com/weir-limits/weir/server/internal/core/auth"
	"github.com/weir-limits/weir/server/internal/core/meter"
	"github.com/weir-limits/weir/server/internal/core/money"
	"github.com/weir-limits/weir/server/internal/core/policy"
)

const maxBatch = bounds.MaxBatchItems

var errBatchSize error = &fault.Error{Kind: fault.TooLarge, Code: "batch_too_large", Param: "requests", Message: fmt.Sprintf("requests must have at most %d items.", maxBatch)}

// admitReply holds a response with all of its parts, so that they take one allocation.
type admitReply struct {
	response         weirv1.AdmitResponse
	requests, tokens weirv1.Headroom
	expires          timestamppb.Timestamp
}

func (r *admitReply) fill(d *admission.Decision) *weirv1.AdmitResponse {
	out := &r.response
	out.Allowed, out.Reservation, out.Model, out.Warnings = d.Allowed, d.Reservation, d.Model, d.Warnings
	out.WaitedMs, out.Degraded, out.MaxOutputTokens, out.OutputLimited = d.Waited.Milliseconds(), d.Degraded, d.MaxOutput, d.Limited
	out.Requests, out.Tokens = headroom(&r.requests, d.RequestRoom), headroom(&r.tokens, d.TokenRoom)
	if d.Group != nil {
		out.GroupId, out.ExternalEntityId = d.Group.ID(), d.Group.ExternalID()
	}
	if d.Expires > 0 {
		r.expires.Seconds, r.expires.Nanos, out.ExpiresAt = d.Expires/1000, int32(d.Expires%1000*1e6), &r.expires
	}
	if d.Denial != nil {
		out.Denial = denialOf(d.Denial, out)
	}
	return out
}

func headroom(into *weirv1.Headroom, room meter.Room) *weirv1.Headroom {
	if room.Capacity == 0 {
		return nil
	}
	into.Limit, into.Remaining, into.ResetSeconds = room.Capacity, room.Remaining, admission.Seconds(room.Reset)
	return into
}

func (a *API) admit(ctx context.Context, request *weirv1.AdmitRequest) (*weirv1.AdmitResponse, error) {
	start := time.Now()
	decision := a.Admission.Admit(ctx, auth.From(ctx), request)
	a.Metrics.Admit.Since(start.Add(decision.Waited))
	a.Metrics.Decided(decision)
	if decision.Err != nil {
		return nil, decision.Err
	}
	return new(admitReply).fill(&decision), nil
}

func (a *API) batchAdmit(ctx context.Context, batch *weirv1.BatchAdmitRequest) (*weirv1.BatchAdmitResponse, error) {
	if len(batch.Requests) > maxBatch {
		return nil, errBatchSize
	}
	defer a.Metrics.BatchAdmit.Since(time.Now())
	decisions := a.Admission.AdmitAll(auth.From(ctx), batch.Requests)
	a.Metrics.Decided(decisions...)
	results, items := make([]*weirv1.AdmitResult, len(decisions)), make([]struct {
		result  weirv1.AdmitResult
		wrapper weirv1.AdmitResult_Response
		reply   admitReply
	}, len(decisions))
	for i := range decisions {
		d, item := &decisions[i], &items[i]
		switch results[i] = &item.result; {
		case d.Err != nil:
			item.result.Result = &weirv1.AdmitResult_Error{Error: a.itemError(ctx, d.Err)}
		case d.MustWait:
			item.result.Result = &weirv1.AdmitResult_MustWait{MustWait: true}
		default:
			item.wrapper.Response, item.result.Result = item.reply.fill(d), &item.wrapper
		}
	}
	return &weirv1.BatchAdmitResponse{Results: results}, nil
}

func settled(s admission.Settlement) *weirv1.SettleResponse {
	return &weirv1.SettleResponse{Tokens: s.Tokens, CostUsd: money.Format(s.Cost), Duplicate: s.Duplicate}
}

func (a *API) settle(ctx context.Context, request *weirv1.SettleRequest) (*weirv1.SettleResponse, error) {
	defer a.Metrics.Settle.Since(time.Now())
	settlement := a.Admission.Settle(auth.From(ctx).Workspace, []*weirv1.SettleRequest{request})[0]
	a.Metrics.Settled(settlement)
	return settled(settlement), settlement.Err
}

func (a *API) batchSettle(ctx context.Context, batch *weirv1.BatchSettleRequest) (*weirv1.BatchSettleResponse, error) {
	if len(batch.Requests) > maxBatch {
		return nil, errBatchSize
	}
	defer a.Metrics.BatchSettle.Since(time.Now())
	results, fitting := make([]*weirv1.SettleResult, len(batch.Requests)), make([]*weirv1.SettleRequest, 0, len(batch.Requests))
	for i, request := range batch.Requests {
		if request.GetMetadata() != nil && proto.Size(request) > maxAdmissionBody {
			results[i] = a.settleResult(ctx, admission.Settlement{Err: tooLarge(maxAdmissionBody)})
		} else {
			fitting = append(fitting, request)
		}
	}
	settlements := a.Admission.Settle(auth.From(ctx).Workspace, fitting)
	a.Metrics.Settled(settlements...)
	for i := range results {
		if results[i] == nil {
			results[i], settlements = a.settleResult(ctx, settlements[0]), settlements[1:]
		}
	}
	return &weirv1.BatchSettleResponse{Results: results}, nil
}

func (a *API) settleResult(ctx context.Context, s admission.Settlement) *weirv1.SettleResult {
	if s.Err != nil {
		return &weirv1.SettleResult{Result: &weirv1.SettleResult_Error{Error: a.itemError(ctx, s.Err)}}
	}
	return &weirv1.SettleResult{Result: &weirv1.SettleResult_Response{Response: settled(s)}}
}

func (a *API) renew(ctx context.Context, request *weirv1.RenewRequest) (*weirv1.RenewResponse, error) {
	renewal, err := a.Admission.Renew(auth.From(ctx).Workspace, request)
	response := &weirv1.RenewResponse{ExpiresAt: timestampAt(renewal.Expires), MaxOutputTokens: renewal.Output}
	if renewal.Denial != nil {
		response.Denial = denialOf(renewal.Denial, nil)
	}
	return response, err
}

func (a *API) listAllowedModels(ctx context.Context, request *weirv1.ListAllowedModelsRequest) (*weirv1.ListAllowedModelsResponse, error) {
	naming := admission.Naming{APIKey: request.ApiKey, Group: request.Group, User: request.UserId}
	w, found := a.Admission.Find(ctx, auth.From(ctx), naming)
	if found.Err != nil {
		return nil, found.Err
	}
	if found.Denial != nil {
		if request.CheckLimits {
			a.Admission.ReportLapse(w.ID, found, request.ClientIp)
		}
		return &weirv1.ListAllowedModelsResponse{Denial: denialOf(found.Denial, nil)}, nil
	}
	caller := found.Caller
	if request.CheckLimits {
		switch decision := a.Admission.Screen(auth.From(ctx), w, caller, request); {
		case decision.Err != nil:
			return nil, decision.Err
		case decision.Denial != nil:
			a.Metrics.Decided(decision)
			return &weirv1.ListAllowedModelsResponse{Denial: new(admitReply).fill(&decision).Denial}, nil
		}
	}
	if denial := admission.PauseOf(w, caller, naming); denial != nil {
		return &weirv1.ListAllowedModelsResponse{Denial: denialOf(denial, nil)}, nil
	}
	return &weirv1.ListAllowedModelsResponse{Models: w.AllowedModels(caller), AnyModel: w.Allows(caller, policy.AnyModel), Families: w.AllowedFamilies(caller)}, nil
}
