package webhook

import (
	"context"
	"database/sql"
	"encoding/json"
	"fmt"

	"github.com/weir-limits/weir/server/internal/core/ledger"
	"github.com/weir-limits/weir/server/internal/core/money"
)

const (
	// bodyTarget keeps a body under 100 KB, which some web frameworks take at most by default.
	bodyTarget = 90_000
	// eventOverhead is more than an event takes apart from its caller's texts and its optional fields.
	eventOverhead = 440

	timeFormat = "2006-01-02T15:04:05.000Z07:00"
)

type billingBody struct {
	Type string `json:"type"`
	Data struct {
		Events []billingEvent `json:"events"`
	} `json:"data"`
}

type billingEvent struct {
	IdempotencyKey     string             `json:"idempotencyKey"`
	Timestamp          string             `json:"timestamp"`
	RequestID          string             `json:"requestId"`
	RequestMetadata    json.RawMessage    `json:"requestMetadata"`
	ModelSlug          string             `json:"modelSlug"`
	ExternalEntityID   string             `json:"externalEntityId"`
	ExternalCustomerID string             `json:"externalCustomerId"`
	APIKeyPrefix       string             `json:"apiKeyPrefix"`
	EndUser            *string            `json:"endUser"`
	UserID             string             `json:"userId,omitempty"`
	CostUSD            string             `json:"costUsd"`
	Tokens             ledger.NamedTokens `json:"tokens"`
	ServiceTier        string             `json:"serviceTier,omitempty"`
	Uses               json.RawMessage    `json:"uses,omitempty"`
	ServedModel        string             `json:"servedModel,omitempty"`
	CostGiven          bool               `json:"costGiven,omitempty"`
	Prompts            json.RawMessage    `json:"prompts,omitempty"`
}

// Billed reports whether a workspace wants billing events. The ledger asks before each commit.
func (s *Service) Billed(workspace string) bool {
	billed := s.Catalog.Snapshot().Workspace(workspace).Spec.GetBillingWebhookUrl() != ""
	if billed {
		s.stirred.Store(true)
	}
	return billed
}

// gather turns some of the ledger's outbox into deliveries, and reports whether there may be more.
func (s *Service) gather(ctx context.Context) (more bool, _ error) {
	err := s.DB.BackgroundTx(ctx, func(tx *sql.Tx) (err error) {
		var taken map[string]ledger.Refs
		if taken, more, err = s.Ledger.TakeOutbox(ctx, tx); err != nil {
			return err
		}
		for workspace, rest := range taken {
			for rest.Len() > 0 {
				var refs ledger.Refs
				refs, rest = rest.Cut(bodyTarget, eventOverhead)
				summary := fmt.Sprint(refs.Len(), " billing events")
				if refs.Len() == 1 {
					summary = "1 billing event"
				}
				if err := s.create(ctx, tx, delivery{id: newID(), workspace: workspace, kind: billingType, payload: refs}, summary); err != nil {
					return err
				}
			}
		}
		return nil
	})
	return more, err
}

// renderBilling returns the body of a billing delivery, or nil if the ledger has dropped all of its
// events. A delivery stores no more than where they are, since they never change.
func (s *Service) renderBilling(ctx context.Context, d *delivery) ([]byte, error) {
	events, err := s.Ledger.EventsOf(ctx, d.workspace, d.payload)
	if err != nil || len(events) == 0 {
		return nil, err
	}
	body := billingBody{Type: "API_BILLING_USAGE"}
	body.Data.Events = make([]billingEvent, len(events))
	for i := range events {
		e, out := &events[i], &body.Data.Events[i]
		*out = billingEvent{
			IdempotencyKey: e.IdempotencyKey(), Timestamp: e.Time().Format(timeFormat), RequestID: e.RequestID, ModelSlug: e.Model,
			ExternalEntityID: e.ExternalID, ExternalCustomerID: e.ExternalID, APIKeyPrefix: e.Key, CostUSD: money.Format(e.Cost),
			Tokens: ledger.NamedTokens(e.Tokens), ServiceTier: e.Tier, Uses: json.RawMessage(e.Uses), ServedModel: e.ServedModel, CostGiven: e.CostGiven,
			Prompts: json.RawMessage(e.Prompts), UserID: e.KeylessUser(),
		}
		if e.Metadata != "" {
			out.RequestMetadata = json.RawMessage(e.Metadata)
		}
		if e.EndUser != "" {
			out.EndUser = &e.EndUser
		}
	}
	return json.Marshal(body)
}
