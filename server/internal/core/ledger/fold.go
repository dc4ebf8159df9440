package ledger

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/weir-limits/weir/server/internal/base/guard"
	"github.com/weir-limits/weir/server/internal/store"
)

// foldJob owns the turns in which the ledger is folded and pruned.
const foldJob = "fold"

// ErrBusy says that another replica is doing the same upkeep.
var ErrBusy = errors.New("another replica is at work on the ledger")

// bucket is one span of one level.
type bucket struct {
	workspace string
	level     *level
	start     int64
}

func (b bucket) args(more ...any) []any {
	return append([]any{b.workspace, b.level.id, b.start}, more...)
}

// Fold brings the roll-ups of quiet buckets up to date, and drops those that have aged out. Totals
// is exact whether or not it runs. Any replica may call it; one at a time does the work.
func (l *Ledger) Fold(ctx context.Context, now time.Time) (err error) {
	l.folding.Lock()
	defer l.folding.Unlock()
	for more := true; more && err == nil; {
		more, err = l.foldSome(ctx, now.UnixMicro())
	}
	if errors.Is(err, ErrBusy) {
		return nil
	}
	return err
}

func (l *Ledger) foldSome(ctx context.Context, now int64) (more bool, err error) {
	var aged []bucket
	err = l.locked(ctx, foldJob, "lock_folds", func(tx *sql.Tx) (err error) {
		aged, err = l.survey(ctx, tx, now)
		return err
	})
	if err != nil {
		return false, err
	}
	for _, b := range aged {
		if err := l.db.Drain(ctx, foldJob, l.queries.Get("drop_level"), b.level.id, b.start); err != nil {
			return false, err
		}
	}
	due, err := l.due(ctx, now)
	if err != nil {
		return false, err
	}
	fold := l.foldInSteps
	if l.db.Dialect == store.Postgres {
		fold = l.foldAtOnce
	}
	// A bucket that cannot be summed stays stale, which is safe, and must not keep the others so.
	var failed error
	for _, b := range due {
		err := fold(ctx, b)
		if guard.IsBug(err) || store.IsBadRow(err) {
			failed, err = err, l.postpone(ctx, b, now+Hour)
		}
		if err != nil {
			return false, err
		}
	}
	return len(due) > 0, failed
}

func (l *Ledger) postpone(ctx context.Context, b bucket, until int64) error {
	return l.locked(ctx, foldJob, "lock_folds", func(tx *sql.Tx) error {
		return l.db.Insert(ctx, tx, l.queries.Get("make_stale"), [][]any{b.args(until)})
	})
}

// locked runs a transaction in a job's turn, holding the lock that a statement takes. Under "lock_folds"
// no other replica takes marks, moves horizons or folds.
func (l *Ledger) locked(ctx context.Context, job, lock string, work func(*sql.Tx) error) error {
	return l.db.InTurn(ctx, store.Upkeep, job, func() error {
		return l.db.BackgroundTx(ctx, func(tx *sql.Tx) error {
			var held bool
			if err := tx.QueryRowContext(ctx, l.queries.Get(lock)).Scan(&held); err != nil {
				return err
			}
			if !held {
				return ErrBusy
			}
			return work(tx)
		})
	})
}

// partsOf returns where to read what a bucket sums.
func (l *Ledger) partsOf(ctx context.Context, db store.Querier, b bucket) ([]segment, error) {
	if b.level.lasting() {
		return l.lastingSources(ctx, db, b)
	}
	end := b.start + b.level.span
	d, err := l.distrusted(ctx, db, b.workspace, b.start, end)
	usable := slices.DeleteFunc(levelsWith(b.level.columns, b.level.span), func(l *level) bool { return l == b.level })
	return d.cover(b.start, end, usable), err
}

// sources calls use with each statement that selects some of a bucket's new roll-ups.
func (l *Ledger) sources(ctx context.Context, db store.Querier, b bucket, use func(statement string, args []any) error) error {
	segments, err := l.partsOf(ctx, db, b)
	if err != nil {
		return err
	}
	selected := fmt.Sprintf("CAST($1 AS text), %d, CAST($4 AS bigint), %s", b.level.id, b.level.subject.SQL())
	var kept []string
	for _, column := range columns {
		if !slices.Contains(b.level.columns, column) {
			column = Together
		} else {
			kept = append(kept, column.SQL())
		}
		selected += ", " + column.SQL()
	}
	for _, s := range segments {
		if err := use(l.sum(Query{Workspace: b.workspace, WithSpare: true}, s, selected, strings.Join(kept, ", "), b.start)); err != nil {
			return err
		}
	}
	return nil
}

// foldAtOnce replaces a bucket's roll-ups within PostgreSQL, in one transaction.
func (l *Ledger) foldAtOnce(ctx context.Context, b bucket) error {
	return l.locked(ctx, foldJob, "lock_folds", func(tx *sql.Tx) error {
		// Another replica may have got there first.
		if wasStale, err := store.Exec(ctx, tx, l.queries.Get("make_fresh"), b.args()...); err != nil || wasStale == 0 {
			return err
		}
		return l.replace(ctx, tx, b)
	})
}

func (l *Ledger) replace(ctx context.Context, tx *sql.Tx, b bucket) error {
	if b.level == blockLevel {
		return l.replaceBlocks(ctx, tx, b)
	}
	if _, err := tx.ExecContext(ctx, l.queries.Get("clear_bucket"), b.args()...); err != nil {
		return err
	}
	return l.sources(ctx, tx, b, func(statement string, args []any) error {
		_, err := tx.ExecContext(ctx, l.queries.Get("add_rollups")+"\n"+statement, args...)
		return err
	})
}

// foldInSteps sums on a reading connection and writes a little at a time, so that Settle never waits
// long for SQLite's one writer. The bucket stays stale, and so unread, until the last step.
func (l *Ledger) foldInSteps(ctx context.Context, b bucket) error {
	if b.level == blockLevel {
		return l.foldBlocksInSteps(ctx, b)
	}
	if err := l.db.Drain(ctx, foldJob, l.queries.Get("clear_bucket"), b.args()...); err != nil {
		return err
	}
	return l.db.InTurn(ctx, store.Upkeep, foldJob, func() error { return l.refill(ctx, b) })
}

// refill writes the roll-ups of a bucket that has none, and makes it fresh.
func (l *Ledger) refill(ctx context.Context, b bucket) error {
	const rowsInStep, width = 250, 25
	var pending [][]any
	write := func(tx *sql.Tx) error {
		insert, err := tx.PrepareContext(ctx, l.queries.Get("add_rollups")+"\n"+l.queries.Get("rollup_values"))
		for ; err == nil && len(pending) > 0; pending = pending[1:] {
			_, err = insert.ExecContext(context.WithoutCancel(ctx), pending[0]...)
		}
		return err
	}
	gather := func(rows *sql.Rows) error {
		row, into := make([]any, width), make([]any, width)
		for i := range row {
			into[i] = &row[i]
		}
		if err := rows.Scan(into...); err != nil {
			return err
		}
		if pending = append(pending, row); len(pending) < rowsInStep {
			return nil
		}
		return l.db.BackgroundTx(ctx, write)
	}
	err := l.sources(ctx, l.db.Read, b, func(statement string, args []any) error {
		return store.Each(ctx, l.db.Read, gather, statement, args...)
	})
	if err != nil {
		return err
	}
	return l.db.BackgroundTx(ctx, func(tx *sql.Tx) error {
		if err := write(tx); err != nil {
			return err
		}
		_, err := tx.ExecContext(ctx, l.queries.Get("make_fresh"), b.args()...)
		return err
	})
}
