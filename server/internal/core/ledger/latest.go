package ledger

import (
	"context"
	"database/sql"
	"slices"
	"strings"

	"github.com/weir-limits/weir/server/internal/base/fault"
	"github.com/weir-limits/weir/server/internal/store"
)

// Latest returns the latest time of admission in any workspace, in Unix microseconds, or 0. It costs two
// look-ups for each workspace of the newest partition with rows, and of the default one.
func (l *Ledger) Latest(ctx context.Context) (latest int64, _ error) {
	err := l.inSnapshot(ctx, func(tx *sql.Tx) (err error) {
		if l.db.Dialect == store.SQLite {
			latest, err = l.latestIn(ctx, tx, "ledger")
			return err
		}
		existing, err := l.partitions(ctx, tx)
		if err != nil {
			return err
		}
		for _, p := range slices.Backward(append(existing, partition{name: defaultPartition, until: 1})) {
			if p.until <= latest {
				break
			}
			found, err := l.latestIn(ctx, tx, p.name)
			if err != nil {
				return err
			}
			latest = max(latest, found)
		}
		return nil
	})
	return latest, fault.Down("database", err)
}

func (l *Ledger) latestIn(ctx context.Context, tx *sql.Tx, table string) (latest int64, _ error) {
	err := tx.QueryRowContext(ctx, l.overWorkspaces(table, "latest")).Scan(&latest)
	return latest, err
}

// overWorkspaces returns a statement that follows the one named "workspaces", for the ledger or a partition.
func (l *Ledger) overWorkspaces(table, name string) string {
	return strings.ReplaceAll(l.queries.Get("workspaces")+"\n"+l.queries.Get(name), "{table}", table)
}
