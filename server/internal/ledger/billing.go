package ledger

import (
	"context"
	"database/sql"
	_ "embed"
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"math"
	"slices"
	"time"

	"github.com/weir-limits/weir/server/internal/fault"
	"github.com/weir-limits/weir/server/internal/money"
	"github.com/weir-limits/weir/server/internal/store"
)

//go:embed billing.sql
var billingFile string

// maxPageMetadata is the size of metadata, uses and prompts past which a page of events ends early.
const maxPageMetadata = 2 << 20

// Event is what a bill needs of a settled request. It never changes.
type Event struct {
	ID
	RequestID string
	// Metadata is a JSON object, or empty.
	Metadata                        string
	Model, ExternalID, Key, EndUser string
	Cost                            int64
	Tokens                          money.Tokens
	Detail
}

// IdempotencyKey names the event to those outside.
func (e *Event) IdempotencyKey() string {
	return fmt.Sprintf("evt_%016x%016x", uint64(e.Admitted), uint64(e.Nonce))
}

// Time is when the request was admitted, to the millisecond.
func (e *Event) Time() time.Time { return time.UnixMilli(e.Admitted / 1000).UTC() }

// EventQuery asks for a page of a workspace's events.
type EventQuery struct {
	// After names the workspace, and the place in it that the page follows.
	After ID
	// Until bounds the time of admission, in Unix microseconds, and is excluded.
	Until int64
	// An empty list matches all.
	Keys, ExternalIDs []string
	Size              int
	// Within, if set, is the group under which the requests must have been admitted.
	Within string
}

// Events returns a page of events in the order of admission, and whether more follow.
func (l *Ledger) Events(ctx context.Context, q EventQuery) (events []Event, more bool, err error) {
	errFull, metadata := errors.New("the page is full"), 0
	take := func(e Event) error {
		if len(events) == q.Size || metadata > maxPageMetadata {
			return errFull
		}
		events, metadata = append(events, e), metadata+len(e.Metadata)+len(e.Uses)+len(e.Prompts)
		return nil
	}
	err = l.db.InTurn(ctx, store.Reports, q.After.Workspace, func() error {
		var floor int64
		if err := l.db.Read.QueryRowContext(ctx, l.queries.Get("floor"), floorLevel).Scan(&floor); err != nil {
			return err
		}
		if q.After.Admitted < floor {
			q.After.Admitted, q.After.Nonce = floor-1, math.MaxInt64
		}
		return l.eachEvent(ctx, "settled", take, q.After.Workspace, q.After.Admitted, q.After.Nonce, q.Until, jsonList(q.Keys), jsonList(q.ExternalIDs), q.Size+1, "/"+q.Within+"/")
	})
	if errors.Is(err, errFull) {
		return events, true, nil
	}
	return events, false, fault.Down("database", err)
}

// EventsOf returns the events of requests in the order of admission, but for any that the ledger no
// longer keeps. Its caller has a turn.
func (l *Ledger) EventsOf(ctx context.Context, workspace string, refs Refs) ([]Event, error) {
	events, pairs := make([]Event, 0, refs.Len()), make([][2]int64, 0, refs.Len())
	for ref := range slices.Chunk(refs, refSize) {
		pairs = append(pairs, [2]int64{int64(binary.BigEndian.Uint64(ref)), int64(binary.BigEndian.Uint64(ref[8:]))})
	}
	err := l.eachEvent(ctx, "referred", func(e Event) error {
		events = append(events, e)
		return nil
	}, workspace, jsonList(pairs))
	return events, fault.Down("database", err)
}

func (l *Ledger) eachEvent(ctx context.Context, query string, take func(Event) error, workspace string, args ...any) error {
	return store.Each(ctx, l.db.Read, func(rows *sql.Rows) error {
		e := Event{ID: ID{Workspace: workspace}}
		err := rows.Scan(&e.Admitted, &e.Nonce, &e.RequestID, &e.Metadata, &e.Model, &e.ExternalID, &e.Key, &e.EndUser,
			&e.Cost, &e.Tokens.Input, &e.Tokens.Output, &e.Tokens.CachedInput, &e.Tokens.CacheWrite,
			nullable(&e.Tokens.CacheWrite1h), nullable(&e.Tokens.AudioInput), nullable(&e.Tokens.AudioOutput), nullable(&e.Tokens.Reasoning),
			nullable(&e.CostGiven), nullable(&e.Tier), nullable(&e.ServedModel), nullable(&e.Uses), nullable(&e.Prompts))
		if err != nil {
			return err
		}
		return take(e)
	}, l.queries.Get("event")+"\n"+l.queries.Get(query), append([]any{workspace}, args...)...)
}

// jsonList is the one form of a list that both databases take as a parameter.
func jsonList[T string | [2]int64](values []T) string {
	text, _ := json.Marshal(append([]T{}, values...))
	return string(text)
}
