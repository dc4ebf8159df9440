// Package ledger keeps a row in SQL for each request that was admitted and has ended. Concurrent
// writes share one commit. Roll-ups, folded in the background, keep sums quick and exact.
package ledger

import (
	"cmp"
	"context"
	"database/sql"
	_ "embed"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/weir-limits/weir/server/internal/fault"
	"github.com/weir-limits/weir/server/internal/merge"
	"github.com/weir-limits/weir/server/internal/money"
	"github.com/weir-limits/weir/server/internal/store"
)

//go:embed ledger.sql
var queryFile string

// Status is how far a request has come. It only moves down this list.
type Status string

// The statuses.
const (
	// Open holds the estimate of a reservation that was open when a counter was rebuilt.
	Open Status = "open"
	// Expired holds the estimate of a reservation whose lease ended.
	Expired Status = "expired"
	// Settled holds what was used.
	Settled Status = "settled"
)

// LateSettle is how long after its lease an expired request can still be settled.
const LateSettle = 24 * time.Hour

// ID identifies a request.
type ID struct {
	Workspace string
	// Admitted is in Unix microseconds.
	Admitted int64
	Nonce    int64
}

func (a ID) compare(b ID) int {
	return cmp.Or(cmp.Compare(a.Workspace, b.Workspace), cmp.Compare(a.Admitted, b.Admitted), cmp.Compare(a.Nonce, b.Nonce))
}

// Entry is a row of the ledger.
type Entry struct {
	ID
	Outcome
	Key, Group, GroupPath, ExternalID string
	User, EndUser, IP, Model          string
	RequestID                         string
	// Metadata is a JSON object, or empty.
	Metadata string

	// Written is set by Record if this entry, and not an earlier one, gave the row its outcome.
	Written bool
	// Err is set by Record if this entry may not have been stored. The others of its call have been.
	Err error
}

// Outcome is how a request ended.
type Outcome struct {
	Status Status
	// Ended is when the request was settled or its lease ended, in Unix milliseconds.
	Ended  int64
	Tokens money.Tokens
	Cost   int64
	// Late says that the request had expired before it was settled.
	Late bool
}

// Ledger writes and sums entries.
type Ledger struct {
	// Billed, if set, says whether the requests that a workspace settles go to the outbox. Committed,
	// if set, is told of each commit. Both are set before the first Record, and must not block.
	Billed    func(workspace string) bool
	Committed func(entries []*Entry, took time.Duration, err error)

	db      *store.DB
	queries store.Queries
	timeout time.Duration
	commits merge.Merger[*Entry]
	// folding admits one Fold at a time.
	folding sync.Mutex
}

// New returns the ledger in a database. A write fails if it takes longer than timeout.
func New(db *store.DB, timeout time.Duration) *Ledger {
	l := &Ledger{db: db, timeout: timeout, queries: db.Queries(queryFile + billingFile + rollupFile)}
	l.commits = merge.Merger[*Entry]{Run: l.timedCommit, InFlight: 2, Batch: 2000, Backlog: 50_000, Timeout: timeout}
	if db.Dialect == store.SQLite {
		l.commits.InFlight = 1
	}
	return l
}

// Record commits each entry, unless its row has come as far already. Afterwards every entry holds
// the outcome that is stored, or else its Err. It returns the first Err.
func (l *Ledger) Record(entries []*Entry) error {
	return fail(entries, l.commits.Do(entries))
}

// RecordEstimates is Record for open and expired reservations. It writes a little at a time, in the
// background, and never joins Settle's commits.
func (l *Ledger) RecordEstimates(entries []*Entry) error {
	most := map[store.Dialect]int{store.Postgres: 1000, store.SQLite: 250}[l.db.Dialect]
	for len(entries) > 0 {
		size := 1
		for size < min(most, len(entries)) && entries[size].Workspace == entries[0].Workspace {
			size++
		}
		ctx, cancel := context.WithTimeout(context.Background(), l.timeout)
		err := l.db.InTurn(ctx, store.Estimates, entries[0].Workspace, func() error { return l.timedCommit(ctx, entries[:size]) })
		if cancel(); err != nil {
			return fail(entries, err)
		}
		entries = entries[size:]
	}
	return nil
}

func fail(entries []*Entry, cause error) error {
	err := fault.Down("database", cause)
	for _, e := range entries {
		e.Err = err
	}
	return err
}

func (l *Ledger) timedCommit(ctx context.Context, entries []*Entry) error {
	start := time.Now()
	err := l.commit(ctx, entries)
	if l.Committed != nil {
		l.Committed(entries, time.Since(start), err)
	}
	return err
}

// commit writes in the order of the key, so that two replicas cannot deadlock. A statement may
// touch a row only once, so an entry for the same row as an earlier one goes in a later round.
func (l *Ledger) commit(ctx context.Context, entries []*Entry) error {
	entries = slices.Clone(entries)
	slices.SortStableFunc(entries, func(a, b *Entry) int { return a.compare(b.ID) })
	for len(entries) > 0 {
		round, later := entries[:0], []*Entry(nil)
		for _, e := range entries {
			if last := len(round) - 1; last >= 0 && round[last].ID == e.ID {
				later = append(later, e)
			} else {
				round = append(round, e)
			}
		}
		if err := l.write(ctx, round); err != nil {
			return err
		}
		entries = copySettled(round, later)
	}
	return nil
}

// copySettled answers the repeats of settled rows without another write, and returns the others.
func copySettled(written, repeats []*Entry) []*Entry {
	return slices.DeleteFunc(repeats, func(e *Entry) bool {
		first := find(written, e.ID)
		if first.Status == Settled {
			e.Outcome, e.Written = first.Outcome, false
		}
		return first.Status == Settled
	})
}

func find(sorted []*Entry, id ID) *Entry {
	i, _ := slices.BinarySearchFunc(sorted, id, func(e *Entry, id ID) int { return e.compare(id) })
	return sorted[i]
}

// write takes entries for distinct rows, in order.
func (l *Ledger) write(ctx context.Context, entries []*Entry) error {
	for _, e := range entries {
		e.Written = false
	}
	upsert := l.upsertEach
	if l.db.Dialect == store.Postgres {
		upsert = l.upsertAll
	}
	if err := upsert(ctx, entries); err != nil {
		return err
	}
	for _, e := range entries {
		if e.Written {
			continue
		}
		err := l.db.Read.QueryRowContext(ctx, l.queries.Get("outcome"), e.Workspace, e.Admitted, e.Nonce).Scan(
			&e.Status, &e.Ended, &e.Tokens.Input, &e.Tokens.Output, &e.Tokens.CachedInput, &e.Tokens.CacheWrite, &e.Cost, &e.Late)
		if err != nil {
			return err
		}
	}
	return nil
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
	statement := l.queries.Get("insert") + "\n" + l.queries.Get("advance")
	if billed := l.billed(entries); billed != nil {
		statement, args = fmt.Sprintf(l.queries.Get("posting"), statement), append(args, billed)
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

// upsertEach runs SQLite's statement once for each entry, in one transaction.
func (l *Ledger) upsertEach(ctx context.Context, entries []*Entry) error {
	return l.db.Tx(ctx, func(tx *sql.Tx) error {
		statement, err := tx.PrepareContext(ctx, l.queries.Get("insert")+"\n"+l.queries.Get("advance"))
		if err != nil {
			return err
		}
		defer func() { _ = statement.Close() }()
		var args []any
		for _, e := range entries {
			numbers, texts := e.columns()
			args = args[:0]
			for _, value := range numbers {
				args = append(args, value)
			}
			for _, value := range texts {
				args = append(args, value)
			}
			var id ID
			// The transaction already ends with ctx, and watching it for each row costs a goroutine.
			err := statement.QueryRowContext(context.WithoutCancel(ctx), args...).Scan(&id.Workspace, &id.Admitted, &id.Nonce, &e.Late)
			if e.Written = err == nil; err != nil && !errors.Is(err, sql.ErrNoRows) {
				return err
			}
		}
		return l.postEach(ctx, tx, entries)
	})
}
