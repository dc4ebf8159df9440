package ledger

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"time"

	"github.com/jackc/pgx/v5/pgconn"
)

const (
	// smallDefault is the size in bytes up to which the default partition may stay as it is. PostgreSQL
	// reads all of it, under a lock, whenever a partition is added.
	smallDefault = 16 << 20
	// A fence stands at least fenceAhead from the present, and is moved when half of that is left.
	fenceAhead = Day
	// checkTimeout ends the check of a fence before the present reaches it.
	checkTimeout = time.Duration(fenceAhead/2) * time.Microsecond
)

var errUnchecked = errors.New("checking the times of the ledger's first table")

// adoptSome takes the next step in turning a large default partition, which is the ledger from before it
// had partitions, into the partition of all early times. It reports whether there was a step to take.
//
// PostgreSQL would read the whole table under an exclusive lock, unless a constraint proves its range. So
// that constraint, the fence, is first added unchecked, and then checked while writes go on.
func (l *Ledger) adoptSome(ctx context.Context, tx *sql.Tx, now int64) (stepped bool, _ error) {
	var size, fence int64
	var checked bool
	if err := tx.QueryRowContext(ctx, l.queries.Get("default_state")).Scan(&size, &fence, &checked); err != nil {
		return false, err
	}
	switch {
	case fence == 0 && size <= smallDefault:
		return false, nil
	case fence < now+fenceAhead/2:
		latest, err := l.latestIn(ctx, tx, defaultPartition)
		if err != nil {
			return false, err
		}
		return true, l.alter(ctx, tx, "raise_fence", defaultPartition, partition{until: Ceil(max(now, latest)+fenceAhead, Day)})
	case !checked:
		ctx, cancel := context.WithTimeout(ctx, checkTimeout)
		defer cancel()
		_, err := tx.ExecContext(ctx, "SET LOCAL statement_timeout = 0")
		if err == nil {
			_, err = tx.ExecContext(ctx, l.queries.Get("check_fence"))
		}
		if err != nil {
			return false, fmt.Errorf("%w: %w", errUnchecked, err)
		}
		return true, nil
	}
	name := "ledger_until_" + time.UnixMicro(fence).UTC().Format("20060102")
	return true, l.alter(ctx, tx, "adopt", defaultPartition, partition{name: name, until: fence})
}

// liftFence gives up an adoption, which Partition will begin again.
func (l *Ledger) liftFence(ctx context.Context) error {
	if _, err := l.db.Write.ExecContext(ctx, l.queries.Get("stop_checking"), l.queries.Get("check_fence")); err != nil {
		return err
	}
	return l.db.Tx(ctx, func(tx *sql.Tx) error { return l.alter(ctx, tx, "lift_fence", defaultPartition, partition{}) })
}

// misplaced reports whether a write failed because partitions were being changed: it sent a row to the
// default partition just as another was made for it, or it met the fence.
func misplaced(err error) (is, fenced bool) {
	const checkViolation = "23514"
	refusal, ok := errors.AsType[*pgconn.PgError](err)
	if !ok || refusal.Code != checkViolation {
		return false, false
	}
	fenced = refusal.ConstraintName == "ledger_fence"
	return fenced || refusal.ConstraintName == "", fenced
}

// placing runs a write, and again if it was misplaced.
func (l *Ledger) placing(ctx context.Context, write func() error) error {
	for tries := 1; ; tries++ {
		err := write()
		again, fenced := misplaced(err)
		if !again || tries == 3 {
			return err
		}
		if fenced {
			// If the fence stays, the next try says so.
			_ = l.liftFence(ctx)
		}
	}
}
