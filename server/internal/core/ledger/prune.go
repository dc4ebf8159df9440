package ledger

import (
	"context"
	"database/sql"
	"slices"
	"time"

	"github.com/weir-limits/weir/server/internal/store"
)

// Prune ends the life of the UTC days that are over a retention old. It first raises the floor, below
// which no sum or list looks, so that they all lose those days at one instant. Then it frees the space.
// lasting must name every workspace. It returns ErrBusy while another replica is at the same work.
func (l *Ledger) Prune(ctx context.Context, now time.Time, retention time.Duration, lasting ...Lasting) error {
	floor := Floor(max(now.Add(-retention).UnixMicro(), 0), Day)
	if err := l.raiseFloor(ctx, floor, lasting); err != nil {
		return err
	}
	for _, lv := range slices.Concat(levels, lastingLevels) {
		if err := l.db.Drain(ctx, foldJob, l.queries.Get("drop_level"), lv.id, floor); err != nil {
			return err
		}
	}
	if err := l.db.Drain(ctx, foldJob, l.queries.Get("drop_blocks"), floor); err != nil {
		return err
	}
	if err := l.dropPartitions(ctx, floor); err != nil {
		return err
	}
	if l.db.Dialect == store.Postgres {
		// A partition of the usual size waits to be dropped whole. What is left below it is in the default
		// partition, or in a longer one.
		floor = Floor(floor, partitionSpan(retention))
	}
	return l.dropRows(ctx, floor)
}

func (l *Ledger) dropRows(ctx context.Context, before int64) error {
	var workspaces []string
	err := l.db.InTurn(ctx, store.Upkeep, foldJob, func() error {
		return store.Each(ctx, l.db.Read, func(rows *sql.Rows) error {
			workspaces = append(workspaces, "")
			return rows.Scan(&workspaces[len(workspaces)-1])
		}, l.overWorkspaces("ledger", "with_rows_before"), before)
	})
	for i := 0; i < len(workspaces) && err == nil; i++ {
		err = l.db.Drain(ctx, foldJob, l.queries.Get("drop_rows"), workspaces[i], before)
	}
	return err
}
