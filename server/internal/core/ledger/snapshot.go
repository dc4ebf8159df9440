package ledger

import (
	"context"
	"database/sql"

	"github.com/weir-limits/weir/server/internal/base/fault"
	"github.com/weir-limits/weir/server/internal/store"
)

// inSnapshot runs reads that see one state of the database, from which no partition is dropped.
func (l *Ledger) inSnapshot(ctx context.Context, read func(*sql.Tx) error) error {
	tx, err := l.db.Read.BeginTx(ctx, &sql.TxOptions{ReadOnly: true, Isolation: sql.LevelRepeatableRead})
	if err != nil {
		return err
	}
	defer func() { _ = tx.Rollback() }()
	if err := l.onPostgres(ctx, tx, "begin_reading"); err != nil {
		return err
	}
	if err := read(tx); err != nil {
		return err
	}
	return tx.Commit()
}

// inTurn is inSnapshot in one of a workspace's turns.
func (l *Ledger) inTurn(ctx context.Context, kind store.Work, workspace string, read func(*sql.Tx) error) error {
	return fault.Down("database", l.db.InTurn(ctx, kind, workspace, func() error { return l.inSnapshot(ctx, read) }))
}

// report is inTurn for a report that reads long stretches of time.
func (l *Ledger) report(ctx context.Context, workspace string, read func(*sql.Tx) error) error {
	return l.inTurn(ctx, store.Reports, workspace, func(tx *sql.Tx) error {
		if err := l.onPostgres(ctx, tx, "begin_report"); err != nil {
			return err
		}
		return read(tx)
	})
}

// onPostgres runs a statement that SQLite does not need.
func (l *Ledger) onPostgres(ctx context.Context, tx *sql.Tx, name string) (err error) {
	if l.db.Dialect == store.Postgres {
		_, err = tx.ExecContext(ctx, l.queries.Get(name))
	}
	return err
}
