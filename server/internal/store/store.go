// Package store opens the SQL database, PostgreSQL or SQLite, and owns its schema. The packages
// that use it keep their own queries.
package store

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"net/url"
	"os"
	"path/filepath"

	"github.com/gofrs/flock"
	_ "modernc.org/sqlite" // The driver of embedded mode needs no cgo.
)

// Dialect names a kind of database.
type Dialect string

// The dialects.
const (
	Postgres Dialect = "postgres"
	SQLite   Dialect = "sqlite"
)

// DB is an open database. Both dialects take $1-style parameters.
type DB struct {
	Dialect Dialect
	// Read is for queries that change nothing.
	Read *sql.DB
	// Write is for the rest. With SQLite it has one connection, so a transaction must not wait on
	// another.
	Write *sql.DB

	background *background
	release    func() error
}

// SQLiteFile is the name of the database in a server's data.
const SQLiteFile = "weir.db"

// LockFolder keeps every other Weir out of a server's data.
func LockFolder(dir string) (*flock.Flock, error) {
	lock := flock.New(filepath.Join(dir, "lock"))
	if locked, err := lock.TryLock(); err != nil {
		return nil, fmt.Errorf("--data: %w", err)
	} else if !locked {
		return nil, fmt.Errorf("--data: another Weir is using %s", dir)
	}
	return lock, nil
}

// OpenSQLite opens or creates the database in dir, which it locks, and migrates it.
func OpenSQLite(ctx context.Context, dir string) (*DB, error) {
	dir, err := filepath.Abs(dir)
	if err == nil {
		err = os.MkdirAll(dir, 0o700)
	}
	if err != nil {
		return nil, fmt.Errorf("--data: %w", err)
	}
	lock, err := LockFolder(dir)
	if err != nil {
		return nil, err
	}
	// The file holds secrets, and SQLite would create it readable by all.
	path := filepath.Join(dir, SQLiteFile)
	file, err := os.OpenFile(path, os.O_CREATE|os.O_WRONLY, 0o600)
	if err != nil {
		return nil, errors.Join(fmt.Errorf("--data: %w", err), lock.Unlock())
	}
	source := (&url.URL{Scheme: "file", Path: filepath.ToSlash(path)}).String() + "?_pragma=busy_timeout(10000)"
	write, writeErr := sql.Open("sqlite", source+"&_txlock=immediate&_pragma=journal_mode(WAL)&_pragma=synchronous(FULL)")
	read, readErr := sql.Open("sqlite", source+"&_pragma=query_only(1)")
	if err := errors.Join(file.Close(), writeErr, readErr); err != nil {
		return nil, errors.Join(err, lock.Unlock())
	}
	write.SetMaxOpenConns(1)
	read.SetMaxOpenConns(8)
	read.SetMaxIdleConns(8)
	return (&DB{Dialect: SQLite, Read: read, Write: write, background: sqliteBackground(), release: lock.Unlock}).migrated(ctx)
}

// Close closes the database.
func (db *DB) Close() error {
	return errors.Join(db.Read.Close(), db.Write.Close(), db.release())
}

// Tx runs work in a transaction, and commits it unless work fails.
func (db *DB) Tx(ctx context.Context, work func(*sql.Tx) error) error {
	tx, err := db.Write.BeginTx(ctx, nil)
	if err != nil {
		return err
	}
	defer func() { _ = tx.Rollback() }()
	if err := work(tx); err != nil {
		return err
	}
	return tx.Commit()
}

// Querier is a database or a transaction.
type Querier interface {
	QueryContext(ctx context.Context, query string, args ...any) (*sql.Rows, error)
}

// Each runs a query and calls scan for each row.
func Each(ctx context.Context, q Querier, scan func(*sql.Rows) error, query string, args ...any) (err error) {
	rows, err := q.QueryContext(ctx, query, args...)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, rows.Close()) }()
	for rows.Next() {
		if err := scan(rows); err != nil {
			return err
		}
	}
	return rows.Err()
}
