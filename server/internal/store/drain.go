package store

import (
	"context"
	"database/sql"
)

// Exec runs a statement in a transaction, and returns how many rows it changed.
func Exec(ctx context.Context, tx *sql.Tx, statement string, args ...any) (changed int64, _ error) {
	result, err := tx.ExecContext(ctx, statement, args...)
	if err != nil {
		return 0, err
	}
	return result.RowsAffected()
}

// BackgroundExec is Exec in a BackgroundTx of its own.
func (db *DB) BackgroundExec(ctx context.Context, statement string, args ...any) (changed int64, _ error) {
	err := db.BackgroundTx(ctx, func(tx *sql.Tx) (err error) {
		changed, err = Exec(ctx, tx, statement, args...)
		return err
	})
	return changed, err
}

// Drain repeats a statement that deletes a bounded number of rows, until it finds none. It takes one of
// a job's turns of Upkeep for each, so other work goes on in between.
func (db *DB) Drain(ctx context.Context, job, statement string, args ...any) (err error) {
	for deleted := int64(1); deleted > 0 && err == nil; {
		err = db.InTurn(ctx, Upkeep, job, func() (err error) {
			deleted, err = db.BackgroundExec(ctx, statement, args...)
			return err
		})
	}
	return err
}
