package ledger

import (
	"context"
	"database/sql"
	"errors"
)

// rowStatements write one row to SQLite. Most rows are new, and insert is the cheaper way to write those.
type rowStatements struct{ insert, upsert *sql.Stmt }

// prepared keeps the statements, since preparing them costs more than the rest of a small commit.
func (l *Ledger) prepared(ctx context.Context) (*rowStatements, error) {
	if known := l.statements.Load(); known != nil {
		return known, nil
	}
	insert, err := l.db.Write.PrepareContext(ctx, l.queries.Get("insert")+"\nON CONFLICT DO NOTHING")
	if err != nil {
		return nil, err
	}
	upsert, err := l.db.Write.PrepareContext(ctx, l.queries.Get("insert")+"\n"+l.queries.Get("advance"))
	if err != nil {
		return nil, errors.Join(err, insert.Close())
	}
	l.statements.CompareAndSwap(nil, &rowStatements{insert, upsert})
	return l.statements.Load(), nil
}

// upsertEach writes entries one by one, in a transaction.
func (l *Ledger) upsertEach(ctx context.Context, tx *sql.Tx, statements *rowStatements, entries []*Entry) error {
	// The transaction already ends with ctx, and watching it for each row costs a goroutine.
	unwatched := context.WithoutCancel(ctx)
	insert, upsert := tx.StmtContext(ctx, statements.insert), tx.StmtContext(ctx, statements.upsert)
	var args []any
	for _, e := range entries {
		numbers, texts := e.columns()
		spares := e.spareColumns()
		sparseNumbers, sparseTexts := e.sparseColumns()
		args = appendAll(appendAll(appendAll(args[:0], numbers[:]), texts[:]), spares[:])
		args = appendAll(appendAll(args, sparseNumbers[:]), sparseTexts[:])
		result, err := insert.ExecContext(unwatched, args...)
		if err != nil {
			return err
		}
		if inserted, _ := result.RowsAffected(); inserted > 0 {
			e.Written, e.Late = true, false
			continue
		}
		var id ID
		err = upsert.QueryRowContext(unwatched, args...).Scan(&id.Workspace, &id.Admitted, &id.Nonce, &e.Late)
		if e.Written = err == nil; err != nil && !errors.Is(err, sql.ErrNoRows) {
			return err
		}
	}
	return l.postEach(ctx, tx, entries)
}
