package api

import (
	"context"
	"encoding/json"
	"fmt"
	"math"
	"time"

	"google.golang.org/protobuf/types/known/structpb"
	"google.golang.org/protobuf/types/known/timestamppb"

	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
	"github.com/weir-limits/weir/server/internal/base/fault"
	"github.com/weir-limits/weir/server/internal/core/catalog"
	"github.com/weir-limits/weir/server/internal/core/ledger"
	"github.com/weir-limits/weir/server/internal/core/money"
)

const (
	// ledgerTimeout bounds a filter that matches little of a long ledger.
	ledgerTimeout = 30 * time.Second
	ledgerCursor  = "%d/%d"
)

func (a *API) listBillingEvents(ctx context.Context, request *weirv1.ListBillingEventsRequest) (*weirv1.ListBillingEventsResponse, error) {
	query, resumed, err := a.ledgerQuery(ctx, request, request.Limit)
	if err = fault.First(err, checkTexts("api_keys", request.ApiKeys), checkTexts("external_entity_ids", request.ExternalEntityIds)); err != nil {
		return nil, err
	}
	if query.Keys, query.ExternalIDs = request.ApiKeys, request.ExternalEntityIds; resumed != nil && resumed.Admitted > query.After.Admitted {
		query.After = *resumed
	}
	events, pagination, err := a.ledgerPage(ctx, query)
	if err != nil {
		return nil, err
	}
	response := &weirv1.ListBillingEventsResponse{Items: make([]*weirv1.BillingEvent, len(events)), Pagination: pagination}
	for i := range events {
		if response.Items[i], err = billingEventOf(&events[i]); err != nil {
			return nil, err
		}
	}
	return response, nil
}

// ledgerRequest is a request for a page of the ledger's rows.
type ledgerRequest interface {
	GetCursor() string
	GetStartTime() *timestamppb.Timestamp
	GetEndTime() *timestamppb.Timestamp
	GetGroupId() string
	GetKey() string
	GetUserId() string
	GetEndUser() string
	GetModel() string
	GetRequestId() string
}

// ledgerQuery checks a request's filters. resumed is where the previous page ended, or nil.
func (a *API) ledgerQuery(ctx context.Context, request ledgerRequest, limit *int32) (query ledger.EventQuery, resumed *ledger.ID, _ error) {
	w, err := a.recentWorkspace(ctx)
	page, pageErr := catalog.ParsePage(limit, request.GetCursor())
	from, fromErr := admissionBound("start_time", request.GetStartTime(), 0)
	until, untilErr := admissionBound("end_time", request.GetEndTime(), math.MaxInt64)
	query = ledger.EventQuery{
		After: ledger.ID{Workspace: w.ID, Admitted: from - 1, Nonce: math.MaxInt64}, Until: until, RequestID: request.GetRequestId(), Size: page.Size,
		Filter: ledger.Filter{Subtree: request.GetGroupId(), Within: w.Top, Key: request.GetKey(), User: request.GetUserId(), EndUser: request.GetEndUser(), Model: request.GetModel()},
	}
	err = fault.First(err, pageErr, fromErr, untilErr, checkFilter(w, query.Filter), fault.Text("request_id", query.RequestID))
	switch {
	case err != nil:
	case request.GetStartTime() != nil && until < from:
		err = fault.Field("end_time", "must not be before start_time")
	case page.After != "":
		resumed = &ledger.ID{Workspace: w.ID}
		if _, scanErr := fmt.Sscanf(page.After, ledgerCursor, &resumed.Admitted, &resumed.Nonce); scanErr != nil {
			err = catalog.ErrCursor
		}
	}
	return query, resumed, err
}

func (a *API) ledgerPage(ctx context.Context, query ledger.EventQuery) ([]ledger.Event, *weirv1.Pagination, error) {
	ctx, cancel := context.WithTimeout(ctx, ledgerTimeout)
	defer cancel()
	events, more, err := a.Ledger.Events(ctx, query)
	if !more {
		return events, catalog.Continue(""), err
	}
	last := events[len(events)-1]
	return events, catalog.Continue(fmt.Sprintf(ledgerCursor, last.Admitted, last.Nonce)), err
}

// admissionBound returns a time in Unix microseconds. It is rounded up to the millisecond, so that it
// compares with a time of admission as it does with the event's timestamp.
func admissionBound(param string, at *timestamppb.Timestamp, unset int64) (int64, error) {
	if at == nil {
		return unset, nil
	}
	if !at.IsValid() {
		return 0, fault.Field(param, "must be a valid timestamp")
	}
	return at.AsTime().Add(time.Millisecond-1).UnixMilli() * 1000, nil
}

func checkTexts(param string, texts []string) error {
	if len(texts) > maxBatch {
		return fault.Field(param, "must have at most %d items", maxBatch)
	}
	for i, text := range texts {
		if err := fault.Text(fmt.Sprintf("%s[%d]", param, i), text); err != nil {
			return err
		}
	}
	return nil
}

func billingEventOf(e *ledger.Event) (*weirv1.BillingEvent, error) {
	out := &weirv1.BillingEvent{
		IdempotencyKey: e.IdempotencyKey(), Timestamp: timestamppb.New(e.Time()), RequestId: e.RequestID, ModelSlug: e.Model,
		ExternalEntityId: e.ExternalID, ExternalCustomerId: e.ExternalID, ApiKeyPrefix: e.Key, CostUsd: money.Format(e.Cost),
		EndUser: unlessZero(e.EndUser), ServiceTier: unlessZero(e.Tier), ServedModel: unlessZero(e.ServedModel), CostGiven: unlessZero(e.CostGiven),
		Tokens: billingTokensOf(e.Tokens), UserId: unlessZero(e.KeylessUser()),
	}
	prompts, err := e.PromptTokens()
	if err != nil {
		return nil, err
	}
	for _, prompt := range prompts {
		out.Prompts = append(out.Prompts, billingTokensOf(money.Tokens(prompt)))
	}
	if e.Uses != "" {
		if err := json.Unmarshal([]byte(e.Uses), &out.Uses); err != nil {
			return nil, err
		}
	}
	if e.Metadata == "" {
		return out, nil
	}
	out.RequestMetadata = &structpb.Struct{}
	return out, out.RequestMetadata.UnmarshalJSON([]byte(e.Metadata))
}

func billingTokensOf(t money.Tokens) *weirv1.BillingTokens {
	return &weirv1.BillingTokens{
		InputTokens: t.Input, OutputTokens: t.Output, CachedInputTokens: t.CachedInput,
		CacheWriteTokens: unlessZero(t.CacheWrite), CacheWrite_1HTokens: unlessZero(t.CacheWrite1h),
		AudioInputTokens: unlessZero(t.AudioInput), AudioOutputTokens: unlessZero(t.AudioOutput), ReasoningTokens: unlessZero(t.Reasoning),
	}
}
