package ledger

import (
	"context"
	"database/sql"
	_ "embed"
	"encoding/binary"
	"encoding/json"
	"fmt"
	"slices"
	"time"

	"github.com/weir-limits/weir/server/internal/base/fault"
	"github.com/weir-limits/weir/server/internal/core/money"
	"github.com/weir-limits/weir/server/internal/store"
)

//go:embed billing.sql
var billingFile string

// Event is what a bill or a log needs of a request. Once that is settled, it never changes.
type Event struct {
	ID
	RequestID string
	// Metadata is a JSON object, or empty.
	Metadata                        string
	Model, ExternalID, Key, EndUser string
	Cost                            int64
	Tokens                          money.Tokens
	Detail
	// Status, Ended and Late are as in Outcome.
	Status          Status
	Ended           int64
	Late            bool
	Group, User, IP string
}

// IdempotencyKey names the event to those outside.
func (e *Event) IdempotencyKey() string {
	return fmt.Sprintf("evt_%016x%016x", uint64(e.Admitted), uint64(e.Nonce))
}

// KeylessUser is the user of a request without a key, whom a bill can name in no other way.
func (e *Event) KeylessUser() string {
	if e.Key != "" {
		return ""
	}
	return e.User
}

// Time is when the request was admitted, to the millisecond.
func (e *Event) Time() time.Time { return time.UnixMilli(e.Admitted / 1000).UTC() }

// EventsOf returns the events of requests in the order of admission, but for any that the ledger no
// longer keeps. Its caller has a turn.
func (l *Ledger) EventsOf(ctx context.Context, workspace string, refs Refs) ([]Event, error) {
	events, pairs := make([]Event, 0, refs.Len()), make([][2]int64, 0, refs.Len())
	for ref := range slices.Chunk(refs, refSize) {
		pairs = append(pairs, [2]int64{int64(binary.BigEndian.Uint64(ref)), int64(binary.BigEndian.Uint64(ref[8:]))})
	}
	err := l.eachEvent(ctx, l.db.Read, l.queries.Get("referred"), func(e Event) error {
		events = append(events, e)
		return nil
	}, workspace, jsonList(pairs))
	return events, fault.Down("database", err)
}

func (l *Ledger) eachEvent(ctx context.Context, db store.Querier, source string, take func(Event) error, workspace string, args ...any) error {
	return store.Each(ctx, db, func(rows *sql.Rows) error {
		e := Event{ID: ID{Workspace: workspace}}
		err := rows.Scan(&e.Admitted, &e.Nonce, &e.RequestID, &e.Metadata, &e.Model, &e.ExternalID, &e.Key, &e.EndUser,
			&e.Cost, &e.Tokens.Input, &e.Tokens.Output, &e.Tokens.CachedInput, &e.Tokens.CacheWrite,
			nullable(&e.Tokens.CacheWrite1h), nullable(&e.Tokens.AudioInput), nullable(&e.Tokens.AudioOutput), nullable(&e.Tokens.Reasoning),
			nullable(&e.CostGiven), nullable(&e.Tier), nullable(&e.ServedModel), nullable(&e.Uses), nullable(&e.Prompts),
			&e.Status, &e.Ended, &e.Late, &e.Group, &e.User, &e.IP)
		if err != nil {
			return err
		}
		return take(e)
	}, l.queries.Get("event")+"\n"+source, append([]any{workspace}, args...)...)
}

// jsonList is the one form of a list that both databases take as a parameter.
func jsonList[T string | [2]int64](values []T) string {
	text, _ := json.Marshal(append([]T{}, values...))
	return string(text)
}
