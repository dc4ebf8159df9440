package transfer

import (
	"context"
	"database/sql"
	"fmt"
	"path/filepath"

	"github.com/weir-limits/weir/server/internal/core/meter"
	"github.com/weir-limits/weir/server/internal/core/meter/memory"
	"github.com/weir-limits/weir/server/internal/store"
)

const handoverTable = "migrated_reservations"

// leaveReservations stores each workspace's open reservations for HandOver.
func (c *copier) leaveReservations(ctx context.Context) error {
	if _, err := c.to.Exec(ctx, queries.Get("make_handover")); err != nil {
		return err
	}
	return memory.Export(filepath.Join(c.from.dir, memory.Folder), func(workspace string, journal []byte, open int) error {
		// A journal without a workspace is left from before a restore, and nothing in it can be settled.
		done, err := c.to.Exec(ctx, queries.Get("leave_journal"), workspace, journal)
		c.report.Reservations += open * int(done.RowsAffected())
		return err
	})
}

// HandOver gives the meter what a copy left for it, if no replica has yet. Every replica calls it before
// it first uses the meter, and waits while another is at work. So nothing is settled until all of the
// reservations are there, and after a crash the next replica can begin again.
func HandOver(ctx context.Context, db *store.DB, adopt func(ctx context.Context, workspace string, open []meter.Carried) error) error {
	var pending bool
	if err := db.Read.QueryRowContext(ctx, queries.Get("has_table"), handoverTable).Scan(&pending); err != nil || !pending {
		return err
	}
	return db.Tx(ctx, func(tx *sql.Tx) error {
		if _, err := tx.ExecContext(ctx, queries.Get("lock_handover")); err != nil {
			return err
		}
		if err := tx.QueryRowContext(ctx, queries.Get("has_table"), handoverTable).Scan(&pending); err != nil || !pending {
			return err
		}
		err := store.Each(ctx, tx, func(rows *sql.Rows) error {
			var workspace string
			var journal []byte
			if err := rows.Scan(&workspace, &journal); err != nil {
				return err
			}
			open, err := memory.Unpack(journal)
			if err != nil {
				return err
			}
			return adopt(ctx, workspace, open)
		}, queries.Get("journals"))
		if err != nil {
			return fmt.Errorf("putting the migrated reservations in Redis: %w", err)
		}
		_, err = tx.ExecContext(ctx, queries.Get("end_handover"))
		return err
	})
}
