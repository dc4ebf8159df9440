// Package catalog keeps workspaces, tokens, groups, keys, end users, users and models. SQL is the
// truth. Each replica holds all of it in an immutable snapshot, which it moves forward from the
// versioned changes that Redis serves, or from SQL itself.
package catalog

import (
	"context"
	"database/sql"
	_ "embed"
	"fmt"
	"log/slog"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/weir-limits/weir/server/internal/base/fault"
	"github.com/weir-limits/weir/server/internal/base/guard"
	"github.com/weir-limits/weir/server/internal/base/merge"
	"github.com/weir-limits/weir/server/internal/store"
)

//go:embed catalog.sql
var queryFile string

const (
	// DefaultWorkspace is the id and the name of the operator's workspace.
	DefaultWorkspace = "default"
	// pollEvery bounds how stale a replica can be when Redis has missed a change.
	pollEvery  = 400 * time.Millisecond
	sqlTimeout = 30 * time.Second
)

// Installation is what all replicas of one database share.
type Installation struct {
	// ID keeps apart installations that use one Redis.
	ID string
	// SigningKey signs reservations and console sessions.
	SigningKey []byte
}

// Install returns a database's installation, and makes it if the database is new.
func Install(ctx context.Context, db *store.DB) (found Installation, err error) {
	queries := db.Queries(queryFile)
	if _, err := db.Write.ExecContext(ctx, queries.Get("install"), randomText(6), randomBytes(32)); err != nil {
		return found, err
	}
	return found, db.Read.QueryRowContext(ctx, queries.Get("installation")).Scan(&found.ID, &found.SigningKey)
}

// Config is what a catalog is made of.
type Config struct {
	DB *store.DB
	// Feed is nil in embedded mode, where no other process writes.
	Feed *Feed
	Now  func() time.Time
	// OperatorToken, if set, takes the place of a minted one.
	OperatorToken string
	Log           *slog.Logger
}

// Catalog reads and writes configuration.
type Catalog struct {
	Config
	queries      store.Queries
	operatorHash hash
	current      atomic.Pointer[Snapshot]
	// mu orders the copying and replacing of snapshots.
	mu sync.Mutex
	// writing has a value while this replica is in a write.
	writing chan struct{}
	// syncs and refreshes merge callers, so that none is answered by a read that began before it.
	syncs, refreshes merge.Merger[struct{}]
}

// Open loads the catalog.
func Open(ctx context.Context, config Config) (*Catalog, error) {
	c := &Catalog{Config: config, queries: config.DB.Queries(queryFile), operatorHash: hashOf(config.OperatorToken), writing: make(chan struct{}, 1)}
	c.current.Store(&Snapshot{})
	c.syncs = merge.Merger[struct{}]{InFlight: 1, Batch: 1 << 16, Backlog: 1 << 16, Timeout: 5 * time.Second,
		Run: func(ctx context.Context, _ []struct{}) error { return c.load(ctx, c.DB.Read) }}
	if c.Feed != nil {
		c.refreshes = merge.Merger[struct{}]{InFlight: 1, Batch: 1 << 16, Backlog: 1 << 16, Timeout: c.Feed.timeout,
			Run: func(ctx context.Context, _ []struct{}) error { return c.follow(ctx, false) }}
	}
	if err := c.load(ctx, c.DB.Read); err != nil {
		return nil, fmt.Errorf("loading the catalog: %w", err)
	}
	return c, nil
}

// Snapshot returns the configuration as this replica knows it, at no cost.
func (c *Catalog) Snapshot() *Snapshot { return c.current.Load() }

// Sync returns a snapshot with every write that was committed before the call.
func (c *Catalog) Sync() (*Snapshot, error) {
	if c.Feed == nil {
		return c.Snapshot(), nil
	}
	err := c.syncs.Do(make([]struct{}, 1))
	return c.Snapshot(), fault.Down("database", err)
}

// Refresh catches up with Redis, for a caller that has not found something which another replica may have just
// made. It does not ask SQL, so that guessed keys cannot flood the database.
func (c *Catalog) Refresh() *Snapshot {
	if c.Feed != nil {
		_ = c.refreshes.Do(make([]struct{}, 1))
	}
	return c.Snapshot()
}

// load applies the documents that are newer than the snapshot. One statement reads them, so it sees
// whole writes.
func (c *Catalog) load(ctx context.Context, from store.Querier) error {
	var newer []document
	err := store.Each(ctx, from, func(rows *sql.Rows) error {
		var d document
		err := rows.Scan(&d.Workspace, &d.Kind, &d.ID, &d.Version, (*[]byte)(&d.Body))
		newer = append(newer, d)
		return err
	}, c.queries.Get("newer"), c.Snapshot().Version)
	if err != nil {
		return err
	}
	c.advance(newer)
	return nil
}

// advance applies documents, which are in the order of their versions and leave no gap after the
// snapshot.
func (c *Catalog) advance(documents []document) {
	c.mu.Lock()
	defer c.mu.Unlock()
	old := c.Snapshot()
	documents = slices.DeleteFunc(documents, func(d document) bool { return d.Version <= old.Version })
	if len(documents) == 0 {
		return
	}
	next := old.draft()
	next.applyAll(documents)
	c.current.Store(next.Snapshot)
	next.report(old, c.Log)
}

// Run keeps the snapshot fresh until ctx ends. Redis's invalidations bring a change within
// milliseconds; a poll of SQL brings one that never reached Redis.
func (c *Catalog) Run(ctx context.Context) {
	if c.Feed == nil {
		return
	}
	var following sync.WaitGroup
	defer following.Wait()
	following.Go(func() { c.watch(ctx) })

	guard.Repeat(ctx, pollEvery, c.Log, "Cannot read the catalog; serving the last known configuration", func(context.Context) error {
		_, err := c.Sync()
		return err
	})
}
