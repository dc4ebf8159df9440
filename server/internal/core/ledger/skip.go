package ledger

import (
	"context"
	"database/sql"
	"errors"
	"math"
	"slices"
	"strconv"
	"strings"

	"github.com/weir-limits/weir/server/internal/store"
)

// blocksInLook is how many blocks a search looks at before it reads the rows of those that may match.
const blocksInLook = 2000

// throughRollups searches the buckets of the first span in which roll-ups have a match, each by the spans that follow.
// A block can have a row for each of two filters and none for both, which only a roll-up can tell.
func (s *search) throughRollups(ctx context.Context, within segment, spans ...int64) error {
	if len(spans) == 0 {
		return s.throughBlocks(ctx, within)
	}
	q := Query{Workspace: s.After.Workspace, Filter: s.Filter}
	if len(s.Keys) > 0 {
		q.Split, q.Among = ByKey, s.Keys
	}
	usable := slices.DeleteFunc(levelsWith(q.needs(), 0), func(l *level) bool { return l.span != spans[0] })
	for _, part := range s.parts(within, usable) {
		for part.from < part.until {
			next := part
			if part.level != nil {
				where := s.whereIn(q, part)
				err := s.tx.QueryRowContext(ctx, s.statement("next_bucket", "{filter}", where.SQL), where.Args...).Scan(&next.from)
				if errors.Is(err, sql.ErrNoRows) {
					break
				} else if err != nil {
					return err
				}
				next.until = next.from + spans[0]
			}
			if err := s.throughRollups(ctx, next, spans[1:]...); err != nil {
				return err
			}
			part = s.past(part, next)
		}
	}
	return nil
}

// throughBlocks reads the rows of the blocks that may hold a match, and all rows where blocks cannot be trusted.
func (s *search) throughBlocks(ctx context.Context, within segment) (err error) {
	for _, part := range s.parts(within, []*level{blockLevel}) {
		for part.from < part.until {
			runs := []segment{part}
			if part.level == nil {
				part = segment{}
			} else if runs, part, err = s.look(ctx, part); err != nil {
				return err
			}
			for _, run := range runs {
				if err := s.read(ctx, run); err != nil {
					return err
				}
			}
		}
	}
	return nil
}

// look goes through the next blocks of a segment. It returns the runs of them that may hold a match, and
// what is left of the segment.
func (s *search) look(ctx context.Context, part segment) (runs []segment, rest segment, _ error) {
	var selected []string
	for _, t := range slices.Concat(s.lists...) {
		selected = append(selected, s.statement("block_word", "{word}", strconv.FormatUint(t.word(), 10)))
	}
	var block segment
	words, into := make([]sql.RawBytes, len(selected)), []any{&block.from, &block.until}
	for i := range words {
		into = append(into, &words[i])
	}
	// Reading the rows of a few blocks in between costs less than another statement.
	const bridged = 2
	seen, lastMatch := 0, math.MinInt
	err := store.Each(ctx, s.tx, func(rows *sql.Rows) error {
		if err := rows.Scan(into...); err != nil {
			return err
		}
		switch seen++; {
		case !mayMatch(s.lists, words):
			return nil
		case seen <= lastMatch+1+bridged:
			run := &runs[len(runs)-1]
			run.from, run.until = min(run.from, block.from), max(run.until, block.until)
		default:
			runs = append(runs, block)
		}
		lastMatch = seen
		return nil
	}, s.statement("blocks", "{words}", strings.Join(selected, ", ")), s.After.Workspace, part.from, part.until, blocksInLook)
	if seen < blocksInLook {
		return runs, segment{}, err
	}
	return runs, s.past(part, block), err
}

// mayMatch reports whether a block may have a term of each list, given the word of each term in turn.
func mayMatch(lists [][]term, words []sql.RawBytes) bool {
	for _, list := range lists {
		found := false
		for i, t := range list {
			found = found || t.in(words[i])
		}
		if words = words[len(list):]; !found {
			return false
		}
	}
	return true
}
