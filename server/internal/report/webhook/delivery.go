package webhook

import (
	"context"
	"crypto/rand"
	"crypto/sha256"
	"database/sql"
	"encoding/hex"
	"errors"
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"
	"time"

	"google.golang.org/protobuf/types/known/timestamppb"

	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
	"github.com/weir-limits/weir/server/internal/base/fault"
	"github.com/weir-limits/weir/server/internal/core/catalog"
	"github.com/weir-limits/weir/server/internal/store"
)

const (
	billingType = weirv1.DeliveryType_DELIVERY_TYPE_API_BILLING_USAGE
	alertType   = weirv1.DeliveryType_DELIVERY_TYPE_LIMIT_ALERT

	pending   = weirv1.DeliveryStatus_DELIVERY_STATUS_PENDING
	retrying  = weirv1.DeliveryStatus_DELIVERY_STATUS_RETRYING
	delivered = weirv1.DeliveryStatus_DELIVERY_STATUS_DELIVERED
	failed    = weirv1.DeliveryStatus_DELIVERY_STATUS_FAILED
)

// How long a delivery is kept after its last attempt, and an alert's key after its quiet time.
const (
	keepDelivered = 3 * 24 * time.Hour
	keepFailed    = 30 * 24 * time.Hour
	keepAlertKey  = 3 * 24 * time.Hour
)

// delivery is what is needed to send one webhook.
type delivery struct {
	id, workspace string
	kind          weirv1.DeliveryType
	// url is a policy's, or empty for the workspace's.
	url string
	// payload is an alert's body, or the ledger.Refs of billing events.
	payload []byte
}

func newID() string { return "dlv_" + strings.ToLower(rand.Text()) }

// lane names the delivery's receiver. Lanes are worked apart, so that none holds up another.
func (d *delivery) lane() string {
	sum := sha256.Sum256(fmt.Appendf(nil, "%q %d %q", d.workspace, d.kind, d.url))
	return hex.EncodeToString(sum[:12])
}

func (s *Service) create(ctx context.Context, tx *sql.Tx, d delivery, summary string) error {
	_, err := tx.ExecContext(ctx, s.queries.Get("create"), d.id, d.workspace, int32(d.kind), int32(pending), d.url, d.lane(), summary, d.payload, s.now())
	return err
}

// List returns a page of a workspace's deliveries, newest first.
func (s *Service) List(ctx context.Context, workspace string, request *weirv1.ListDeliveriesRequest) (*weirv1.ListDeliveriesResponse, error) {
	page, err := catalog.ParsePage(request.Limit, request.Cursor)
	if err != nil {
		return nil, err
	}
	before := int64(math.MaxInt64)
	if page.After != "" {
		if before, err = strconv.ParseInt(page.After, 10, 64); err != nil {
			return nil, catalog.ErrCursor
		}
	}
	query, err := s.listQuery(request)
	if err != nil {
		return nil, err
	}
	ctx, cancel := context.WithTimeout(ctx, sqlTimeout)
	defer cancel()
	response, last := &weirv1.ListDeliveriesResponse{Pagination: catalog.Continue("")}, int64(0)
	err = s.DB.Report(ctx, workspace, func(rows *sql.Rows) error {
		item, seq, err := scanShown(rows)
		if len(response.Items) == page.Size {
			response.Pagination = catalog.Continue(strconv.FormatInt(last, 10))
		} else {
			response.Items, last = append(response.Items, item), seq
		}
		return err
	}, query, workspace, before, page.Size+1)
	return response, fault.Down("database", err)
}

func (s *Service) listQuery(request *weirv1.ListDeliveriesRequest) (string, error) {
	statuses, kinds := []weirv1.DeliveryStatus{pending, retrying, delivered, failed}, []weirv1.DeliveryType{billingType, alertType}
	for _, status := range request.Status {
		if !slices.Contains(statuses, status) {
			return "", fault.Field("status", "must be one of PENDING, RETRYING, DELIVERED, FAILED")
		}
	}
	if request.Type != 0 && !slices.Contains(kinds, request.Type) {
		return "", fault.Field("type", "must be one of API_BILLING_USAGE, LIMIT_ALERT")
	}
	var parts []string
	for _, status := range statuses {
		for _, kind := range kinds {
			if (len(request.Status) == 0 || slices.Contains(request.Status, status)) && (request.Type == 0 || request.Type == kind) {
				parts = append(parts, fmt.Sprintf(s.queries.Get("list"), s.queries.Get("shown"), status, kind))
			}
		}
	}
	return strings.Join(parts, "\nUNION ALL\n") + "\nORDER BY seq DESC LIMIT $3", nil
}

// Resend makes a delivery due at once, with a new day of attempts.
func (s *Service) Resend(ctx context.Context, workspace, id string) (*weirv1.Delivery, error) {
	if err := fault.RequiredText("delivery_id", id); err != nil {
		return nil, err
	}
	ctx, cancel := context.WithTimeout(ctx, sqlTimeout)
	defer cancel()
	var shown *weirv1.Delivery
	resend := func(tx *sql.Tx) (err error) {
		statement := fmt.Sprintf(s.queries.Get("resend"), s.queries.Get("shown"))
		shown, _, err = scanShown(tx.QueryRowContext(ctx, statement, workspace, id, int32(pending), s.now()))
		return err
	}
	err := s.DB.InTurn(ctx, store.Webhooks, workspace, func() error { return s.DB.BackgroundTx(ctx, resend) })
	if errors.Is(err, sql.ErrNoRows) {
		return nil, fault.Missing("delivery_id", "delivery")
	}
	s.stirred.Store(true)
	return shown, fault.Down("database", err)
}

func scanShown(row interface{ Scan(...any) error }) (_ *weirv1.Delivery, seq int64, _ error) {
	d := &weirv1.Delivery{}
	var created, attempted, due sql.NullInt64
	err := row.Scan(&seq, &d.Id, &d.Type, &d.Status, &d.Summary, &d.Receiver, &d.Attempts, &d.LastError, &created, &attempted, &due)
	d.CreatedAt, d.LastAttemptAt, d.NextAttemptAt = timestampOf(created), timestampOf(attempted), timestampOf(due)
	return d, seq, err
}

func timestampOf(millis sql.NullInt64) *timestamppb.Timestamp {
	if !millis.Valid {
		return nil
	}
	return timestamppb.New(time.UnixMilli(millis.Int64))
}

// prune deletes a little of what has been kept long enough, and reports whether there may be more.
func (s *Service) prune(ctx context.Context) (more bool, _ error) {
	const most = 1000
	now := s.now()
	for statement, before := range map[string]int64{"prune_deliveries": now, "prune_alerts": now - keepAlertKey.Milliseconds()} {
		count, err := s.DB.BackgroundExec(ctx, s.queries.Get(statement), before, most)
		if err != nil {
			return false, err
		}
		more = more || count == most
	}
	return more, nil
}
