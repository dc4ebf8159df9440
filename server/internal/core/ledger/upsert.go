package ledger

import (
	"context"
	"database/sql"
	"encoding/json"
	"errors"
	"fmt"
	"math"
	"slices"

	"github.com/weir-limits/weir/server/internal/store"
)

var errRowGone = errors.New("a row of the ledger was pruned while it was being written")

// transact runs work in a transaction. It is store.DB's Tx or BackgroundTx.
type transact func(ctx context.Context, work func(*sql.Tx) error) error

// upsert writes entries for distinct rows, in order. If it fails, those that are not Written may or may
// not have been stored.
func (l *Ledger) upsert(ctx context.Context, inTx transact, entries []*Entry) error {
	if l.db.Dialect == store.Postgres {
		write := func() error { return wholly(entries, func() error { return l.upsertAll(ctx, entries) }) }
		if err := l.placing(ctx, write); err != nil {
			return err
		}
		return l.readBack(ctx, l.db.Write, entries)
	}
	statements, err := l.prepared(ctx)
	if err != nil {
		return err
	}
	return wholly(entries, func() error {
		return inTx(ctx, func(tx *sql.Tx) error {
			if err := l.upsertEach(ctx, tx, statements, entries); err != nil {
				return err
			}
			return l.readBack(ctx, tx, entries)
		})
	})
}

// wholly runs a write that commits all of its entries or none, and leaves none Written if it fails or panics.
func wholly(entries []*Entry, write func() error) error {
	committed := false
	defer func() {
		for _, e := range entries {
			e.Written = e.Written && committed
		}
	}()
	err := write()
	committed = err == nil
	return err
}

// readBack gives the entries that changed nothing the outcomes of their rows, in one query.
func (l *Ledger) readBack(ctx context.Context, db store.Querier, entries []*Entry) error {
	var ids [][3]any
	first, last := int64(math.MaxInt64), int64(math.MinInt64)
	entries = unwritten(entries)
	for _, e := range entries {
		ids, first, last = append(ids, [3]any{e.Workspace, e.Admitted, e.Nonce}), min(first, e.Admitted), max(last, e.Admitted)
	}
	if len(ids) == 0 {
		return nil
	}
	list, err := json.Marshal(ids)
	if err != nil {
		return err
	}
	found := 0
	err = store.Each(ctx, db, func(rows *sql.Rows) error {
		var place int
		var o Outcome
		err := rows.Scan(&place, &o.Status, &o.Ended, &o.Tokens.Input, &o.Tokens.Output, &o.Tokens.CachedInput, &o.Tokens.CacheWrite, &o.Cost, &o.Late,
			nullable(&o.Tokens.CacheWrite1h), nullable(&o.Tokens.AudioInput), nullable(&o.Tokens.AudioOutput), nullable(&o.Tokens.Reasoning))
		if err == nil {
			entries[place].Outcome, found = o, found+1
		}
		return err
	}, l.queries.Get("outcomes"), string(list), first, last)
	if err == nil && found < len(entries) {
		return errRowGone
	}
	return err
}

func unwritten(entries []*Entry) []*Entry {
	return slices.DeleteFunc(slices.Clone(entries), func(e *Entry) bool { return e.Written })
}

// columns returns an entry's values in the order of the upsert's parameters.
func (e *Entry) columns() ([8]int64, [12]string) {
	return [...]int64{e.Admitted, e.Nonce, e.Ended, e.Tokens.Input, e.Tokens.Output, e.Tokens.CachedInput, e.Tokens.CacheWrite, e.Cost},
		[...]string{e.Workspace, string(e.Status), e.Key, e.Group, e.GroupPath, e.ExternalID, e.User, e.EndUser, e.IP, e.Model, e.RequestID, e.Metadata}
}

// upsertAll sends PostgreSQL one statement with an array for each column.
func (l *Ledger) upsertAll(ctx context.Context, entries []*Entry) error {
	var numbers [8][]int64
	var texts [12][]string
	args := make([]any, 0, len(numbers)+len(texts))
	for c := range numbers {
		numbers[c] = make([]int64, len(entries))
		args = append(args, numbers[c])
	}
	for c := range texts {
		texts[c] = make([]string, len(entries))
		args = append(args, texts[c])
	}
	for row, e := range entries {
		n, t := e.columns()
		for c := range n {
			numbers[c][row] = n[c]
		}
		for c := range t {
			texts[c][row] = t[c]
		}
	}
	optional := optionalColumnsOf(entries)
	statement, args := l.inserts[optional]+"\n"+l.queries.Get("advance"), optional.appendArrays(args, entries)
	if billed := l.billed(entries); billed != nil {
		statement, args = fmt.Sprintf(l.queries.Get("posting"), statement, len(args)+1), append(args, billed)
	}
	return store.Each(ctx, l.db.Write, func(rows *sql.Rows) error {
		var id ID
		var late bool
		if err := rows.Scan(&id.Workspace, &id.Admitted, &id.Nonce, &late); err != nil {
			return err
		}
		e := find(entries, id)
		e.Written, e.Late = true, late
		return nil
	}, statement, args...)
}
