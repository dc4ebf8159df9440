// Package ledger keeps a row in SQL for each request that was admitted and has ended. Concurrent
// writes share one commit. Roll-ups, folded in the background, keep sums quick and exact.
package ledger

import (
	"cmp"
	"context"
	_ "embed"
	"math"
	"sync"
	"sync/atomic"
	"time"

	"github.com/weir-limits/weir/server/internal/base/merge"
	"github.com/weir-limits/weir/server/internal/core/money"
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
	Detail
	Spare Spare
	// Grown is stored by Amend, and read by Admissions alone.
	Grown Growth
	// LeaseEnded is in Unix milliseconds. Admissions and InOrder set it, in place of Late, if the request was settled after that.
	LeaseEnded int64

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
	// amendments has one commit at a time, and leaves Settle's other connections alone.
	amendments merge.Merger[*Entry]
	// shares has a *semaphore.Weighted for each workspace, which counts its entries in commits.
	shares sync.Map
	// inserts has PostgreSQL's statement for each set of optional columns.
	inserts [allColumns + 1]string
	// statements is set by the first write to SQLite.
	statements atomic.Pointer[rowStatements]
	// folding admits one Fold at a time.
	folding sync.Mutex
}

// New returns the ledger in a database. A write fails if it takes longer than timeout.
func New(db *store.DB, timeout time.Duration) *Ledger {
	l := &Ledger{db: db, timeout: timeout, queries: db.Queries(queryFile + billingFile + rowsFile + rollupFile + partitionFile + searchFile)}
	if db.Dialect == store.Postgres {
		l.inserts = insertsOf(l.queries)
	}
	// The backlog is bounded for each workspace by its share. A bound on them all would let a few shut out the rest.
	l.commits = merge.Merger[*Entry]{InFlight: 2, Batch: commitSize, Backlog: math.MaxInt, Timeout: timeout}
	l.commits.Run = func(ctx context.Context, entries []*Entry) error {
		l.commit(ctx, db.Tx, entries)
		return nil
	}
	l.amendments = merge.Merger[*Entry]{Run: l.amend, InFlight: 1, Batch: estimatesInCommit[store.SQLite], Backlog: workspaceShare, Timeout: timeout / 2}
	if db.Dialect == store.SQLite {
		l.commits.InFlight = 1
	}
	return l
}
