package ledger

import (
	"context"
	"database/sql"
	_ "embed"
	"math"
	"slices"
	"strings"
	"time"

	"github.com/weir-limits/weir/server/internal/store"
)

//go:embed rollup.sql
var rollupFile string

// The spans of time that queries step by, in microseconds. Buckets are counted from the Unix epoch.
const (
	Second = int64(time.Second / time.Microsecond)
	Minute = 60 * Second
	Hour   = 60 * Minute
	Day    = 24 * Hour
)

// facet is the columns that a roll-up keeps.
type facet struct {
	columns []Split
	// subject is the column that is indexed, if one is.
	subject Split
}

var (
	models    = &facet{[]Split{ByModel}, Together}
	groups    = &facet{[]Split{ByModel, ByGroup, byPath}, ByGroup}
	keys      = &facet{[]Split{ByModel, ByGroup, byPath, ByKey, ByUser}, ByKey}
	endUsers  = &facet{[]Split{ByModel, ByGroup, byPath, ByKey, ByUser, ByEndUser}, ByEndUser}
	addresses = &facet{[]Split{ByModel, ByGroup, byPath, ByKey, ByUser, ByIP}, ByIP}
)

// level is the roll-ups of one facet over buckets of one span.
type level struct {
	// id is stored, so it never changes. Levels are folded in its order, which lets each be summed
	// from an earlier one.
	id int
	*facet
	span int64
	// keep is for how long its buckets are kept, or 0 for as long as the ledger's rows.
	keep int64
}

// levels has the cheapest to read first.
var levels = []*level{
	{35, models, Day, 0}, {25, models, Hour, 0}, {15, models, Minute, 26 * Hour},
	{34, groups, Day, 0}, {24, groups, Hour, 35 * Day}, {14, groups, Minute, 26 * Hour},
	{33, keys, Day, 0}, {23, keys, Hour, 9 * Day}, {13, keys, Minute, 4 * Hour},
	{32, endUsers, Day, 0}, {22, endUsers, Hour, 2 * Day}, {12, endUsers, Minute, 2 * Hour},
	{31, addresses, Day, 0}, {21, addresses, Hour, 2 * Day}, {11, addresses, Minute, 2 * Hour},
}

// levelsWith returns the levels that keep some columns, and whose buckets lie within single steps.
func levelsWith(needed []Split, step int64) []*level {
	return slices.DeleteFunc(slices.Clone(levels), func(l *level) bool {
		return step%l.span != 0 || slices.ContainsFunc(needed, func(c Split) bool { return !slices.Contains(l.columns, c) })
	})
}

// Grain is the shortest step at which roll-ups answer a query that begins some microseconds ago. A
// shorter one is as exact, but reads the ledger's rows.
func (q *Query) Grain(age int64) int64 {
	grain := Day
	for _, l := range levelsWith(q.needs(), 0) {
		if l.keep == 0 || l.keep >= age {
			grain = min(grain, l.span)
		}
	}
	return grain
}

// Floor rounds a time that is not negative down to a whole number of spans.
func Floor(at, span int64) int64 { return at - at%span }

// Ceil rounds a time that is not negative up to a whole number of spans.
func Ceil(at, span int64) int64 { return Floor(at+span-1, span) }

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

// cover cuts a range into segments. Each level in turn takes the whole, trusted buckets of what is left.
func (d *distrust) cover(from, until int64, usable []*level) (covered []segment) {
	// No time is this late, and rounding up must not overflow.
	gaps := []segment{{from: min(from, math.MaxInt64/2), until: min(until, math.MaxInt64/2)}}
	for _, l := range usable {
		bad := slices.Clone(d.stale[l.id])
		for _, mark := range d.marks {
			bad = append(bad, Floor(mark, l.span))
		}
		slices.Sort(bad)
		var left []segment
		for _, gap := range gaps {
			next, end := Ceil(max(gap.from, d.horizons[l.id]), l.span), Floor(gap.until, l.span)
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
	return append(covered, gaps...)
}

// sum returns the statement that selects some columns and then the sums of a segment. Columns may
// use {time}, and more as parameters from $4 on.
func (l *Ledger) sum(q Query, s segment, selected, groupBy string, more ...any) (string, []any) {
	where, name, clock := q.Where(append([]any{q.Workspace, s.from, s.until}, more...)...), "sum_rows", "admitted_us"
	listed := string(q.Split)
	if s.level != nil {
		name, clock = "sum_rollups", "start_us"
		where.And("level = $%d", s.level.id)
		if i := slices.Index(columns[:], s.level.subject); i >= 0 && q.values()[i] != "" {
			where.And("subject <> '' AND subject = $%d", q.values()[i])
		} else if s.level.subject == q.Split && !slices.Contains(q.Among, "") {
			listed = "subject <> '' AND subject"
		}
	}
	if len(q.Among) > 0 {
		where.And(listed+" "+l.queries.Get("among"), l.list(q.Among))
	}
	selected = strings.ReplaceAll(selected, "{time}", clock)
	return strings.NewReplacer("{columns}", selected, "{filter}", where.SQL, "{groups}", groupBy).Replace(l.queries.Get(name)), where.Args
}

// list gives values the form that the statement named "among" takes.
func (l *Ledger) list(values []string) any {
	if l.db.Dialect == store.Postgres {
		return values
	}
	return jsonList(values)
}
