package webhook

import (
	"context"
	"database/sql"
	"encoding/json"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/weir-limits/weir/server/internal/base/guard"
	"github.com/weir-limits/weir/server/internal/core/admission"
	"github.com/weir-limits/weir/server/internal/core/money"
	"github.com/weir-limits/weir/server/internal/store"
)

const (
	maxUnsavedAlerts = 4096
	alertsPerCommit  = 100
	// closeTimeout bounds the last try at saving alerts.
	closeTimeout = 5 * time.Second
)

type alertBody struct {
	Type string    `json:"type"`
	ID   string    `json:"id"`
	Text string    `json:"text"`
	Data alertData `json:"data"`
}

type alertData struct {
	Kind             admission.AlertKind `json:"kind"`
	Timestamp        string              `json:"timestamp"`
	WorkspaceID      string              `json:"workspaceId"`
	Layer            string              `json:"layer"`
	ScopeID          string              `json:"scopeId"`
	Counter          string              `json:"counter"`
	GroupID          string              `json:"groupId,omitempty"`
	ExternalEntityID string              `json:"externalEntityId,omitempty"`
	ModelSlug        string              `json:"modelSlug,omitempty"`
	Soft             bool                `json:"soft"`
	Limit            int64               `json:"limit,omitempty"`
	Used             int64               `json:"used,omitempty"`
	LimitUSD         string              `json:"limitUsd,omitempty"`
	UsedUSD          string              `json:"usedUsd,omitempty"`
	Remaining        *int64              `json:"remaining,omitempty"`
	RemainingUSD     string              `json:"remainingUsd,omitempty"`
	Percent          int32               `json:"percent,omitempty"`
	ResetAt          string              `json:"resetAt,omitempty"`
}

// inert keeps a name in an alert's text from becoming a link or a mention in Slack's markup.
var inert = strings.NewReplacer("<", "‹", ">", "›")

func renderAlert(id string, a *admission.Alert) ([]byte, error) {
	data := alertData{
		Kind: a.Kind, Timestamp: a.Time.UTC().Format(timeFormat), WorkspaceID: a.Workspace, Layer: a.Layer, ScopeID: a.ScopeID,
		Counter: a.Counter, GroupID: a.Group, ExternalEntityID: a.ExternalID, ModelSlug: a.Model, Soft: a.Limit.Soft, Percent: a.Percent,
	}
	if a.Limit.IsBudget() {
		data.LimitUSD, data.UsedUSD = money.Format(a.Size), money.Format(a.Used)
	} else {
		data.Limit, data.Used = a.Size, a.Used
	}
	switch {
	case a.Limit.IsTotal() && a.Limit.IsBudget():
		data.RemainingUSD = money.Format(a.Remaining())
	case a.Limit.IsTotal():
		data.Remaining = new(a.Remaining())
	case a.Limit.IsCalendar():
		data.ResetAt = a.QuietUntil.UTC().Format(timeFormat)
	}
	return json.Marshal(alertBody{Type: "LIMIT_ALERT", ID: id, Text: inert.Replace(a.Text), Data: data})
}

// Raise takes an alert without blocking. It returns false if too many are waiting for the database.
// An alert with nowhere to go is dropped.
func (s *Service) Raise(a admission.Alert) bool {
	if a.URL == "" && s.Catalog.Snapshot().Workspace(a.Workspace).Spec.GetAlertWebhookUrl() == "" {
		return true
	}
	select {
	case s.alerts <- a:
		return true
	default:
		return false
	}
}

func (s *Service) keepSavingAlerts(ctx context.Context) {
	for {
		select {
		case <-ctx.Done():
			return
		case a := <-s.alerts:
			s.unsaved = append(s.unsaved, a)
		}
		for !s.inTurn(ctx, everyone, s.saveAlerts) {
			if !pause(ctx, time.Second) {
				return
			}
		}
	}
}

// Close saves the alerts that are still in memory, for another replica or the next start to send. It
// is called after Run has returned and nothing more can be raised.
func (s *Service) Close() error {
	ctx, cancel := context.WithTimeout(context.Background(), closeTimeout)
	defer cancel()
	for len(s.unsaved)+len(s.alerts) > 0 {
		if err := s.saveAlerts(ctx); err != nil {
			return fmt.Errorf("%d alerts could not be saved: %w", len(s.unsaved)+len(s.alerts), err)
		}
	}
	return nil
}

// saveAlerts commits the unsaved alerts, and any that wait behind them. It is safe to repeat.
func (s *Service) saveAlerts(ctx context.Context) error {
	for len(s.unsaved) < alertsPerCommit && len(s.alerts) > 0 {
		s.unsaved = append(s.unsaved, <-s.alerts)
	}
	// Rows are locked in the order of their keys, so that two replicas cannot deadlock.
	slices.SortStableFunc(s.unsaved, func(a, b admission.Alert) int { return strings.Compare(a.Key, b.Key) })
	at := 0
	err := guard.Catch(func() error {
		return s.DB.BackgroundTx(ctx, func(tx *sql.Tx) error {
			for ; at < len(s.unsaved); at++ {
				if err := s.saveAlert(ctx, tx, &s.unsaved[at]); err != nil {
					return err
				}
			}
			return nil
		})
	})
	if store.IsBadRow(err) {
		err = guard.Bug(err)
	}
	if guard.IsBug(err) && at < len(s.unsaved) {
		// This alert can never be saved, and must not hold up the others.
		s.logBug(err)
		s.unsaved = slices.Delete(s.unsaved, at, at+1)
		return s.saveAlerts(ctx)
	}
	if err == nil {
		s.unsaved = nil
		s.stirred.Store(true)
	}
	return err
}

func (s *Service) saveAlert(ctx context.Context, tx *sql.Tx, a *admission.Alert) error {
	key, raised, quietUntil := a.Key, a.Time.UnixMilli(), a.QuietUntil.UnixMilli()
	if a.Limit.IsCalendar() {
		// Each period has a row of its own that never reopens, so the order of arrival does not matter.
		key, raised = fmt.Sprint(key, "/", quietUntil), 0
	}
	count, err := store.Exec(ctx, tx, s.queries.Get("reserve_alert"), key, quietUntil, raised)
	if err != nil || count == 0 {
		return err
	}
	d := delivery{id: newID(), workspace: a.Workspace, kind: alertType, url: a.URL}
	if d.payload, err = renderAlert(d.id, a); err != nil {
		return err
	}
	return s.create(ctx, tx, d, a.Text)
}
