package ledger

import (
	"context"
	"database/sql"
	"math"
	"slices"

	"github.com/weir-limits/weir/server/internal/store"
)

// quiet is, by span, how long a bucket must have been over and unwritten before it is summed.
var quiet = map[int64]int64{Minute: 15 * Second, quarter: 30 * Second, Hour: Minute, Day: 10 * Minute, fourDays: 10 * Minute}

// folded has every level whose buckets go stale.
var folded = append(slices.Clip(levels), blockLevel)

// survey moves the horizons on, and finds the buckets that must be summed again. It returns the new
// horizon of each level that it moved.
func (l *Ledger) survey(ctx context.Context, tx *sql.Tx, now int64) (moved []bucket, err error) {
	d, err := l.distrusted(ctx, tx, "", 0, 0)
	if err != nil {
		return nil, err
	}
	if d.horizons[floorLevel] > now {
		// Only a clock that was far ahead leaves this, and it must not hide what is admitted from now on.
		for _, lv := range lastingLevels {
			if _, err := tx.ExecContext(ctx, l.queries.Get("move_bucket"), lv.id, d.horizons[floorLevel], Floor(now, Day)); err != nil {
				return nil, err
			}
		}
		if _, err := tx.ExecContext(ctx, l.queries.Get("set_horizon"), floorLevel, Floor(now, Day)); err != nil {
			return nil, err
		}
	}
	unbuilt := slices.DeleteFunc(slices.Clone(folded), d.built)
	if moved, err = l.raiseHorizons(ctx, tx, d.horizons, now); err != nil {
		return nil, err
	}
	if !d.built(blockLevel) {
		// Blocks are kept as long as the rows, so their horizon only says that they are being kept up.
		if _, err := tx.ExecContext(ctx, l.queries.Get("set_horizon"), blockLevel.id, 0); err != nil {
			return nil, err
		}
	}
	stale := map[bucket]bool{}
	// note runs a statement that gives workspaces and times, each the start of some length of time with rows.
	note := func(in []*level, length int64, name string, args ...any) error {
		return store.Each(ctx, tx, func(rows *sql.Rows) error {
			var workspace string
			var at int64
			err := rows.Scan(&workspace, &at)
			for _, lv := range in {
				for start := Floor(at, lv.span); start < at+length; start += lv.span {
					if start >= d.horizons[lv.id] && lv.has(start) {
						stale[bucket{workspace, lv, start}] = true
					}
				}
			}
			return err
		}, l.queries.Get(name), args...)
	}
	if len(unbuilt) > 0 {
		// A level that is new to this database is summed from the past, as far back as it reaches.
		since := int64(math.MaxInt64)
		for _, lv := range unbuilt {
			since = min(since, d.horizons[lv.id])
		}
		if err := note(unbuilt, Hour, "hours_with_rows", since); err != nil {
			return nil, err
		}
	}
	// A write that commits later keeps its mark, so a fold that follows has either seen a write or left it marked.
	if err := note(folded, Minute, "take_marks"); err != nil {
		return nil, err
	}
	if err := note(slices.DeleteFunc(slices.Clone(folded), (*level).original), Minute, "take_relayed", relayLevel); err != nil {
		return nil, err
	}
	rows := make([][]any, 0, len(stale))
	for b := range stale {
		rows = append(rows, b.args(max(now, b.start+b.level.span)+quiet[b.level.span]))
	}
	return moved, l.db.Insert(ctx, tx, l.queries.Get("make_stale"), rows)
}

func (l *Ledger) raiseHorizons(ctx context.Context, tx *sql.Tx, horizons map[int]int64, now int64) (moved []bucket, err error) {
	for _, lv := range levels {
		horizon := max(0, Floor(now, Hour)-lv.keep)
		if was, known := horizons[lv.id]; lv.keep == 0 || known && horizon <= was {
			continue
		}
		for _, name := range []string{"set_horizon", "forget_stale"} {
			if _, err := tx.ExecContext(ctx, l.queries.Get(name), lv.id, horizon); err != nil {
				return nil, err
			}
		}
		horizons[lv.id], moved = horizon, append(moved, bucket{level: lv, start: horizon})
	}
	return moved, nil
}

// due returns some of the stale buckets that have been quiet, taking workspaces in turn.
func (l *Ledger) due(ctx context.Context, now int64) (due []bucket, _ error) {
	err := l.db.InTurn(ctx, store.Upkeep, foldJob, func() error {
		return store.Each(ctx, l.db.Read, func(rows *sql.Rows) error {
			var b bucket
			var id int
			err := rows.Scan(&b.workspace, &id, &b.start)
			if i := slices.IndexFunc(folded, func(l *level) bool { return l.id == id }); i >= 0 {
				b.level = folded[i]
				due = append(due, b)
			}
			return err
		}, l.queries.Get("due"), now)
	})
	return due, err
}
