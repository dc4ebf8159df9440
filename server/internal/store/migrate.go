package store

import (
	"context"
	"embed"
	"errors"
	"fmt"
	"io/fs"
	"time"

	"github.com/pressly/goose/v3"
)

//go:embed migrations
var migrations embed.FS

// migrated brings the schema up to date, or closes the database.
func (db *DB) migrated(ctx context.Context) (*DB, error) {
	if err := db.migrate(ctx); err != nil {
		return nil, errors.Join(fmt.Errorf("migrating the database: %w", err), db.Close())
	}
	return db, nil
}

func (db *DB) migrate(ctx context.Context) error {
	files, err := fs.Sub(migrations, "migrations/"+string(db.Dialect))
	if err != nil {
		return err
	}
	dialect := goose.DialectSQLite3
	if db.Dialect == Postgres {
		dialect = goose.DialectPostgres
		// The lock is taken here, since goose creates its own table before it would take one.
		unlock, err := db.lockSchema(ctx)
		if err != nil {
			return err
		}
		defer unlock()
	}
	provider, err := goose.NewProvider(dialect, db.Write, files, goose.WithTableName("schema_migrations"))
	if err != nil {
		return err
	}
	found, known, err := provider.GetVersions(ctx)
	if err != nil {
		return err
	}
	if found > known {
		return fmt.Errorf("its schema is version %d, and this Weir knows only up to %d; run a newer Weir", found, known)
	}
	_, err = provider.Up(ctx)
	return err
}

// lockSchema waits until no other replica is migrating. The lock belongs to a transaction that stays open
// beside the migration's own, since a pooler keeps only a transaction on one session. The first release
// takes the same lock for its session, and PostgreSQL makes the two kinds exclude each other.
func (db *DB) lockSchema(ctx context.Context) (unlock func(), err error) {
	const try = "SELECT pg_try_advisory_xact_lock(2003134834) AND set_config('idle_in_transaction_session_timeout', '0', true) <> ''"
	for deadline := time.Now().Add(10 * time.Minute); time.Now().Before(deadline); {
		tx, err := db.Write.BeginTx(ctx, nil)
		if err != nil {
			return nil, err
		}
		var held bool
		if err := tx.QueryRowContext(ctx, try).Scan(&held); err != nil {
			return nil, errors.Join(err, tx.Rollback())
		}
		if held {
			return func() { _ = tx.Rollback() }, nil
		}
		// A replica that waits holds no connection, so that it cannot take the last that a pooler has.
		if err := tx.Rollback(); err != nil {
			return nil, err
		}
		select {
		case <-ctx.Done():
			return nil, ctx.Err()
		case <-time.After(100 * time.Millisecond):
		}
	}
	return nil, errors.New("another replica has been migrating for ten minutes")
}
