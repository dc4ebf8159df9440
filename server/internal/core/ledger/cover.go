package ledger

import (
	"context"
	"database/sql"
	"math"
	"slices"
	"strings"

	"github.com/weir-limits/weir/server/internal/store"
)

// segment is a range of time with where to read it: in a level, or in the ledger's rows if that is nil.
type segment struct {
	from, until int64
	level       *level
}

// distrust says which roll-ups cannot be used. Any other bucket equals the sum of its ledger rows.
type distrust struct {
	marks    []int64
	stale    map[int][]int64
	horizons map[int]int64
}

func (l *Ledger) distrusted(ctx context.Context, db store.Querier, workspace string, from, until int64) (*distrust, error) {
	d := &distrust{stale: map[int][]int64{}, horizons: map[int]int64{}}
	return d, store.Each(ctx, db, func(rows *sql.Rows) error {
		var id int
		var start int64
		err := rows.Scan(&id, &start)
		switch {
		case id == 0:
			d.marks = append(d.marks, start)
		case id < 0:
			d.horizons[-id] = start
		default:
			d.stale[id] = append(d.stale[id], start)
		}
		return err
	}, l.queries.Get("distrusted"), workspace, from, until)
}

// built reports whether a level is being kept up. One that format 1 lacks is, from when it has a horizon.
func (d *distrust) built(l *level) bool {
	_, hasHorizon := d.horizons[l.id]
	return hasHorizon || l.original()
}

// untrusted returns the starts of a level's buckets that may differ from their rows, in order.
func (d *distrust) untrusted(l *level) []int64 {
	bad, marks := slices.Clone(d.stale[l.id]), d.marks
	if !l.original() {
		marks = slices.Concat(marks, d.stale[relayLevel])
	}
	for _, mark := range marks {
		bad = append(bad, Floor(mark, l.span))
	}
	slices.Sort(bad)
	return bad
}

// cover cuts a range into segments. Each level in turn takes the whole, trusted buckets of what is left.
func (d *distrust) cover(from, until int64, usable []*level) (covered []segment) {
	// No time is this late, and rounding up must not overflow.
	gaps := []segment{{from: min(from, math.MaxInt64/2), until: min(until, math.MaxInt64/2)}}
	for _, l := range usable {
		if !d.built(l) {
			continue
		}
		bad := d.untrusted(l)
		for _, held := range l.ranges(d.horizons[l.id]) {
			var left []segment
			for _, gap := range gaps {
				next, end := Ceil(max(gap.from, held.from), l.span), Floor(min(gap.until, held.until), l.span)
				for i, _ := slices.BinarySearch(bad, next); next < end; i++ {
					stop := end
					if i < len(bad) {
						stop = min(end, bad[i])
					}
					if next < stop {
						covered = append(covered, segment{next, stop, l})
						left, gap.from = append(left, segment{from: gap.from, until: next}), stop
					}
					next = stop + l.span
				}
				left = append(left, gap)
			}
			gaps = slices.DeleteFunc(left, func(s segment) bool { return s.from >= s.until })
		}
	}
	return append(covered, gaps...)
}

// sum returns the statement that selects some columns and then the figures of a segment. Columns may
// use {time}, and more as parameters from $4 on.
func (l *Ledger) sum(q Query, s segment, selected, groupBy string, more ...any) (string, []any) {
	where, name, clock := l.whereIn(q, s, more...), "sum_rows", "admitted_us"
	if s.level != nil {
		name, clock = "sum_rollups", "start_us"
	}
	selected = strings.ReplaceAll(selected, "{time}", clock)
	for _, figure := range q.figures() {
		selected += ", " + l.queries.Get(name+"_"+string(figure))
	}
	return strings.NewReplacer("{columns}", selected, "{filter}", where.SQL, "{groups}", groupBy).Replace(l.queries.Get(name)), where.Args
}

// whereIn selects a query's rows or roll-ups in a segment. The first parameters are the workspace and the segment's bounds.
func (l *Ledger) whereIn(q Query, s segment, more ...any) Where {
	where, listed := l.where(q, append([]any{q.Workspace, s.from, s.until}, more...)...), string(q.Split)
	if s.level != nil {
		where.And("level = $%d", s.level.id)
		if i := slices.Index(columns[:], s.level.subject); i >= 0 && q.values()[i] != "" {
			where.And("subject <> '' AND subject = $%d", q.values()[i])
		} else if s.level.subject == q.Split && !slices.Contains(q.Among, "") {
			listed = "subject <> '' AND subject"
		}
		if s.level.subject == ByGroup && len(q.Groups) > 0 {
			where.And("subject <> '' AND subject "+l.queries.Get("among"), l.list(q.Groups))
		}
	}
	if len(q.Among) > 0 {
		where.And(listed+" "+l.queries.Get("among"), l.list(q.Among))
	}
	return where
}

// where is a query's Where with its Groups.
func (l *Ledger) where(q Query, args ...any) Where {
	where := q.Where(args...)
	if len(q.Groups) > 0 {
		where.And("group_id "+l.queries.Get("among"), l.list(q.Groups))
	}
	return where
}

// list gives values the form that the statement named "among" takes.
func (l *Ledger) list(values []string) any {
	if l.db.Dialect == store.Postgres {
		return values
	}
	return jsonList(values)
}
