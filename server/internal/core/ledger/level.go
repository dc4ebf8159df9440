package ledger

import (
	_ "embed"
	"math"
	"slices"
	"time"
)

//go:embed rollup.sql
var rollupFile string

// The spans of time that queries step by, in microseconds. Buckets are counted from the Unix epoch.
const (
	Second = int64(time.Second / time.Microsecond)
	Minute = 60 * Second
	Hour   = 60 * Minute
	Day    = 24 * Hour

	quarter  = 15 * Minute
	fourDays = 4 * Day
)

// facet is the columns that a roll-up keeps.
type facet struct {
	columns []Split
	// subject is the column that is indexed, if one is.
	subject Split
}

var (
	models    = &facet{[]Split{ByModel}, Together}
	groups    = &facet{[]Split{ByModel, ByGroup, ByPath}, ByGroup}
	keys      = &facet{[]Split{ByModel, ByGroup, ByPath, ByKey, ByUser}, ByKey}
	endUsers  = &facet{[]Split{ByModel, ByGroup, ByPath, ByKey, ByUser, ByEndUser}, ByEndUser}
	addresses = &facet{[]Split{ByModel, ByGroup, ByPath, ByKey, ByUser, ByIP}, ByIP}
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
	// monthEdges says that it has only the buckets around the start of each month.
	monthEdges bool
}

// levels has the cheapest to read first.
//
// A day or month outside UTC begins on a quarter of an hour, and is summed from at most three quarters
// and 23 hours before the first whole UTC day. Keeping every quarter for a month could take more room
// than the ledger itself, so they are kept only where a calendar month can begin.
//
// End users and addresses are many, so four days at a time make a ranking of them for a month read a third as much.
var levels = []*level{
	{35, models, Day, 0, false}, {25, models, Hour, 0, false}, {55, models, quarter, 35 * Day, true}, {15, models, Minute, 26 * Hour, false},

	{34, groups, Day, 0, false}, {24, groups, Hour, 35 * Day, false}, {54, groups, quarter, 35 * Day, true}, {14, groups, Minute, 26 * Hour, false},

	{33, keys, Day, 0, false}, {23, keys, Hour, 9 * Day, false}, {63, keys, Hour, 35 * Day, false},
	{43, keys, quarter, 26 * Hour, false}, {53, keys, quarter, 35 * Day, true}, {13, keys, Minute, 4 * Hour, false},

	{82, endUsers, fourDays, 400 * Day, false}, {32, endUsers, Day, 0, false}, {22, endUsers, Hour, 2 * Day, false}, {62, endUsers, Hour, 35 * Day, true},
	{42, endUsers, quarter, 26 * Hour, false}, {52, endUsers, quarter, 35 * Day, true}, {12, endUsers, Minute, 2 * Hour, false},

	{81, addresses, fourDays, 400 * Day, false}, {31, addresses, Day, 0, false}, {21, addresses, Hour, 2 * Day, false}, {61, addresses, Hour, 35 * Day, true},
	{41, addresses, quarter, 26 * Hour, false}, {51, addresses, quarter, 35 * Day, true}, {11, addresses, Minute, 2 * Hour, false},
}

// These ids are stored as levels, and have no roll-ups.
const (
	// floorLevel's horizon is the floor: the time before which the ledger has been pruned.
	floorLevel = 98
	// relayLevel's stale buckets are marks that only the original levels have been told of.
	relayLevel = 99
)

// original reports whether format 1 has the level. Its replicas neither read nor keep up any other.
func (l *level) original() bool { return l.id < 40 }

// edgeAfter returns the first month's edge that ends after a time. An edge runs from the month's start in
// the most eastern time zone to the end of its first day in UTC.
func edgeAfter(at int64) (from, until int64) {
	year, month, _ := time.UnixMicro(at - Day).UTC().Date()
	first := time.Date(year, month+1, 1, 0, 0, 0, 0, time.UTC).UnixMicro()
	return first - 14*Hour, first + Day
}

// has reports whether the level has a bucket at a time that is not before its horizon.
func (l *level) has(at int64) bool {
	if !l.monthEdges {
		return true
	}
	from, _ := edgeAfter(at)
	return at >= from
}

// ranges returns the times at which the level has buckets, leaving out edges that are months away.
func (l *level) ranges(horizon int64) (ranges []segment) {
	if !l.monthEdges {
		return []segment{{horizon, math.MaxInt64, l}}
	}
	for from, until := edgeAfter(horizon); from < horizon+2*l.keep; from, until = edgeAfter(until) {
		ranges = append(ranges, segment{max(from, horizon), until, l})
	}
	return ranges
}

// levelsWith returns the levels that keep some columns, and whose buckets lie within single steps.
func levelsWith(needed []Split, step int64) []*level {
	return slices.DeleteFunc(slices.Clone(levels), func(l *level) bool {
		return step%l.span != 0 || slices.ContainsFunc(needed, func(c Split) bool { return !slices.Contains(l.columns, c) })
	})
}

// Grain is the shortest of a minute, an hour and a day at which roll-ups answer a query that begins some
// microseconds ago. A shorter step is as exact, but may read the ledger's rows.
func (q *Query) Grain(age int64) int64 {
	grain := Day
	for _, l := range levelsWith(q.needs(), 0) {
		if l.span != quarter && !l.monthEdges && (l.keep == 0 || l.keep >= age) {
			grain = min(grain, l.span)
		}
	}
	return grain
}

// Floor rounds a time that is not negative down to a whole number of spans.
func Floor(at, span int64) int64 { return at - at%span }

// Ceil rounds a time that is not negative up to a whole number of spans.
func Ceil(at, span int64) int64 { return Floor(at+span-1, span) }
