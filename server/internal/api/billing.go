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
	"github.com/weir-limits/weir/server/internal/auth"
	"github.com/weir-limits/weir/server/internal/catalog"
	"github.com/weir-limits/weir/server/internal/fault"
	"github.com/weir-limits/weir/server/internal/ledger"
	"github.com/weir-limits/weir/server/internal/money"
)

const (
	// billingTimeout bounds a filter that matches little of a long ledger.
	billingTimeout = 30 * time.Second
	billingCursor  = "%d/%d"
)

func (a *API) listBillingEvents(ctx context.Context, request *weirv1.ListBillingEventsRequest) (*weirv1.ListBillingEventsResponse, error) {
	query, err := billingQuery(auth.From(ctx).Workspace, request)
	if err != nil {
		return nil, err
	}
	query.Within = auth.From(ctx).Group
	ctx, cancel := context.WithTimeout(ctx, billingTimeout)
	defer cancel()
	events, more, err := a.Ledger.Events(ctx, query)
	if err != nil {
		return nil, err
	}
	response := &weirv1.ListBillingEventsResponse{Items: make([]*weirv1.BillingEvent, len(events)), Pagination: catalog.Continue("")}
	for i := range events {
		if response.Items[i], err = billingEventOf(&events[i]); err != nil {
			return nil, err
		}
	}
	if more {
		last := events[len(events)-1]
		response.Pagination = catalog.Continue(fmt.Sprintf(billingCursor, last.Admitted, last.Nonce))
	}
	return response, nil
}

func billingQuery(workspace string, request *weirv1.ListBillingEventsRequest) (query ledger.EventQuery, _ error) {
	page, pageErr := catalog.ParsePage(request.Limit, request.Cursor)
	from, fromErr := admissionBound("start_time", request.StartTime, 0)
	until, untilErr := admissionBound("end_time", request.EndTime, math.MaxInt64)
	err := fault.First(pageErr, fromErr, untilErr, checkTexts("api_keys", request.ApiKeys), checkTexts("external_entity_ids", request.ExternalEntityIds))
	if err != nil {
		return query, err
	}
	if request.StartTime != nil && until < from {
		return query, fault.Field("end_time", "must not be before start_time")
	}
	after := ledger.ID{Workspace: workspace, Admitted: from - 1, Nonce: math.MaxInt64}
	if page.After != "" {
		resumed := after
		if _, err := fmt.Sscanf(page.After, billingCursor, &resumed.Admitted, &resumed.Nonce); err != nil {
			return query, catalog.ErrCursor
		}
		if resumed.Admitted >= from {
			after = resumed
		}
	}
	return ledger.EventQuery{After: after, Until: until, Keys: request.ApiKeys, ExternalIDs: request.ExternalEntityIds, Size: page.Size}, nil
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
		Tokens: billingTokensOf(e.Tokens),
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

// unlessZero fills an optional field, which stays unset for a zero value.
func unlessZero[T comparable](value T) *T {
	var zero T
	if value == zero {
		return nil
	}
	return &value
}
