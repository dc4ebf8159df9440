package ledger

import (
	"context"
	"database/sql"
	"errors"
	"slices"

	"github.com/weir-limits/weir/server/internal/store"
)

// A lasting level has one bucket, which starts at the floor and sums all that has been pruned. It is what
// lets a TOTAL quota outlive the retention. The first has the cheapest to read.
var lastingLevels = []*level{{id: 73, facet: keys}, {id: 72, facet: endUsers}, {id: 71, facet: addresses}}

// Lasting says which sums of a workspace outlive its rows. Those by model, group, key and user always do.
type Lasting struct {
	Workspace           string
	EndUsers, Addresses bool
}

func (l *level) lasting() bool { return l.span == 0 }

// pruned returns where to read the sums of all that is below the floor, for a query that needs some columns.
func (d *distrust) pruned(needed []Split) []segment {
	for _, l := range lastingLevels {
		if floor := d.horizons[floorLevel]; floor > 0 && !slices.ContainsFunc(needed, func(c Split) bool { return !slices.Contains(l.columns, c) }) {
			return []segment{{floor, floor + 1, l}}
		}
	}
	return nil
}

var errFloorRaised = errors.New("another replica has raised the floor")

// lastingSources returns the parts of a lasting bucket: the one at the present floor, and the days since.
func (l *Ledger) lastingSources(ctx context.Context, db store.Querier, b bucket) ([]segment, error) {
	d, err := l.distrusted(ctx, db, b.workspace, 0, b.start)
	if err != nil {
		return nil, err
	}
	floor := d.horizons[floorLevel]
	if floor >= b.start {
		return nil, errFloorRaised
	}
	return append(d.cover(floor, b.start, levelsWith(b.level.columns, 0)), segment{floor, floor + 1, b.level}), nil
}

// raiseFloor makes the lasting buckets for a new floor, which nothing reads until it has been raised. If it
// fails, they are made afresh the next time.
func (l *Ledger) raiseFloor(ctx context.Context, floor int64, lasting []Lasting) error {
	l.folding.Lock()
	defer l.folding.Unlock()
	var d *distrust
	err := l.db.InTurn(ctx, store.Upkeep, foldJob, func() (err error) {
		d, err = l.distrusted(ctx, l.db.Read, "", 0, 0)
		return err
	})
	if err != nil || d.horizons[floorLevel] >= floor {
		return err
	}
	for _, w := range lasting {
		for i, kept := range []bool{true, w.EndUsers, w.Addresses} {
			if kept && err == nil {
				err = l.foldLasting(ctx, bucket{w.Workspace, lastingLevels[i], floor})
			}
		}
	}
	if err == nil {
		err = l.locked(ctx, foldJob, "lock_folds", func(tx *sql.Tx) error {
			_, err := tx.ExecContext(ctx, l.queries.Get("raise_floor"), floorLevel, floor)
			return err
		})
	}
	if errors.Is(err, errFloorRaised) {
		return nil
	}
	return err
}

func (l *Ledger) foldLasting(ctx context.Context, b bucket) error {
	if l.db.Dialect != store.Postgres {
		return l.foldInSteps(ctx, b)
	}
	return l.locked(ctx, foldJob, "lock_folds", func(tx *sql.Tx) error { return l.replace(ctx, tx, b) })
}
