package ledger

import (
	"cmp"
	"context"
	"database/sql"
	"math"
	"slices"
	"strings"

	"github.com/weir-limits/weir/server/internal/store"
)

// LastUses returns, for each of some keys that has a row which a filter selects, when its latest was admitted, in Unix
// microseconds. It reads roll-ups, so a time may be rounded down to the start of the finest bucket that is still kept.
func (l *Ledger) LastUses(ctx context.Context, workspace string, f Filter, prefixes []string) (map[string]int64, error) {
	last := map[string]int64{}
	err := l.inTurn(ctx, store.Reports, workspace, func(tx *sql.Tx) error {
		d, err := l.distrusted(ctx, tx, workspace, 0, math.MaxInt64)
		if err != nil {
			return err
		}
		for _, s := range d.newestFirst(keys) {
			prefixes = slices.DeleteFunc(slices.Clone(prefixes), func(prefix string) bool { return last[prefix] > 0 })
			if len(prefixes) == 0 {
				break
			}
			where, name, column := f.Where(workspace, s.from, s.until), "last_in_rows", "key_prefix "
			if s.level != nil {
				name, column = "last_in_rollups", "subject "
				where.And("level = $%d", s.level.id)
			}
			where.And(column+l.queries.Get("among"), l.list(prefixes))
			err := store.Each(ctx, tx, func(rows *sql.Rows) error {
				var prefix string
				var at int64
				err := rows.Scan(&prefix, &at)
				last[prefix] = at
				return err
			}, strings.Replace(l.queries.Get(name), "{filter}", where.SQL, 1), where.Args...)
			if err != nil {
				return err
			}
		}
		return nil
	})
	return last, err
}

// newestFirst covers all of time with a facet's finest roll-ups, going back. Where a level ends, the next begins with
// a whole bucket, so segments overlap. That does no harm to a search that stops at its first find.
func (d *distrust) newestFirst(f *facet) (all []segment) {
	usable := slices.DeleteFunc(slices.Clone(levels), func(l *level) bool { return l.facet != f || l.monthEdges || !d.built(l) })
	slices.SortFunc(usable, func(a, b *level) int { return cmp.Or(cmp.Compare(b.span, a.span), cmp.Compare(b.keep, a.keep)) })
	until := int64(math.MaxInt64 / 2)
	for i, l := range slices.Backward(usable) {
		if from := max(d.horizons[l.id], d.horizons[floorLevel]); from < until {
			segments := d.cover(from, Ceil(until, l.span), usable[i:])
			slices.SortFunc(segments, func(a, b segment) int { return cmp.Compare(b.from, a.from) })
			all, until = append(all, segments...), from
		}
	}
	return all
}
