package store

import (
	"context"
	"database/sql"
	"strconv"

	"github.com/weir-limits/weir/server/internal/base/guard"
)

// Work is a kind of background work. Each kind has turns of its own at the database, and a turn is good
// for one connection. What the turns leave is kept for Settle and the catalog, which take none.
type Work int

// The kinds of background work.
const (
	// Recounts are the sums that rebuild quotas.
	Recounts Work = iota
	// Estimates are the writes of open and expired reservations.
	Estimates
	// Reports are the reads behind analytics and lists.
	Reports
	// Webhooks makes, claims and concludes deliveries.
	Webhooks
	// Upkeep folds, prunes, partitions and stores events. Its owners are jobs, not workspaces.
	Upkeep

	kindsOfWork
)

const (
	// keptConnections are PostgreSQL's for two commits of Settle, the catalog's poll and one of its writes.
	keptConnections = 4
	// sqliteTurns leaves the catalog one of SQLite's eight readers, since Estimates only write, and one
	// job of Upkeep reads at a time.
	sqliteTurns = 2
)

// background shares the database among the kinds of work.
type background struct {
	turns [kindsOfWork]*Turns
	// scarce bounds all kinds together. It is nil unless the pool is too small to give each a connection.
	scarce *Turns
	// writer is nil for PostgreSQL. It lets one background transaction at a time ask for SQLite's writer.
	writer chan struct{}
}

func sqliteBackground() *background {
	b := &background{writer: make(chan struct{}, 1)}
	for kind := range b.turns {
		b.turns[kind] = NewTurns(sqliteTurns)
	}
	return b
}

// postgresBackground deals a pool's spare connections out: two to each kind, and the rest to the two
// kinds that read at length.
func postgresBackground(pool int) *background {
	b, spare := &background{}, max(1, pool-keptConnections)
	var sizes [kindsOfWork]int
	for i := range spare {
		if i < 2*len(sizes) {
			sizes[i%len(sizes)]++
		} else {
			sizes[[]Work{Recounts, Reports}[i%2]]++
		}
	}
	for kind, size := range sizes {
		b.turns[kind] = NewTurns(max(1, size))
	}
	if spare < len(sizes) {
		b.scarce = NewTurns(spare)
	}
	return b
}

// InTurn runs work once its owner has a turn of some kind. Work may use one connection at a time, and
// must not wait for another turn. A panic in it is returned as an error.
func (db *DB) InTurn(ctx context.Context, kind Work, owner string, work func() error) error {
	b, guarded := db.background, func() error { return guard.Catch(work) }
	return b.turns[kind].Do(ctx, owner, func() error {
		if b.scarce == nil {
			return guarded()
		}
		return b.scarce.Do(ctx, strconv.Itoa(int(kind)), guarded)
	})
}

// BackgroundTx is Tx for work that has a turn. With SQLite, Settle waits behind at most one of these, so
// each must be short.
func (db *DB) BackgroundTx(ctx context.Context, work func(*sql.Tx) error) error {
	if writer := db.background.writer; writer != nil {
		select {
		case writer <- struct{}{}:
			defer func() { <-writer }()
		case <-ctx.Done():
			return ctx.Err()
		}
	}
	return db.Tx(ctx, work)
}

// Report is Each for a workspace's query, in one of the turns of Reports.
func (db *DB) Report(ctx context.Context, workspace string, scan func(*sql.Rows) error, query string, args ...any) error {
	return db.InTurn(ctx, Reports, workspace, func() error { return Each(ctx, db.Read, scan, query, args...) })
}
