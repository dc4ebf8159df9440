package ledger

import (
	"cmp"
	"context"
	"database/sql"
	_ "embed"
	"errors"
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"

	"github.com/weir-limits/weir/server/internal/store"
)

//go:embed search.sql
var searchFile string

const (
	// maxPageMetadata is the size of metadata, uses and prompts past which a page of events ends early.
	maxPageMetadata = 2 << 20
	// blocksInLook is how many blocks a search looks at before it reads the rows of those that may match.
	blocksInLook = 2000
	// maxListTerms is the longest list of values for which blocks are looked at.
	maxListTerms = 16
)

// EventQuery asks for a page of a workspace's events.
type EventQuery struct {
	// After names the workspace, and the place in it that every event follows.
	After ID
	// Until bounds the time of admission, in Unix microseconds, and is excluded.
	Until int64
	// Before, if set, asks for the newest first, and only for those before this place.
	Before *ID
	// Unsettled includes the requests that are open or expired.
	Unsettled bool
	Filter
	RequestID string
	// An empty list matches all.
	Keys, ExternalIDs []string
	Size              int
}

// terms returns lists, of each of which a matching row has a term.
func (q *EventQuery) terms() (lists [][]term) {
	add := func(column int, values ...string) {
		if len(values) == 0 || len(values) > maxListTerms || slices.Contains(values, "") {
			return
		}
		list := make([]term, len(values))
		for i, value := range values {
			list[i] = termOf(column, value)
		}
		lists = append(lists, list)
	}
	add(modelTerm, q.Model)
	add(keyTerm, q.Key)
	add(keyTerm, q.Keys...)
	add(userTerm, q.User)
	add(endUserTerm, q.EndUser)
	add(requestTerm, q.RequestID)
	add(externalIDTerm, q.ExternalIDs...)
	add(groupTerm, cmp.Or(q.Group, q.Subtree, q.Within))
	return lists
}

// search is a page of events in the making.
type search struct {
	*Ledger
	EventQuery
	tx       *sql.Tx
	events   []Event
	metadata int
}

var errPageFull = errors.New("the page is full")

// Events returns a page of events in the order of admission, and whether more follow.
func (l *Ledger) Events(ctx context.Context, q EventQuery) (events []Event, more bool, err error) {
	s := &search{Ledger: l, EventQuery: q}
	err = l.inTurn(ctx, store.Reports, q.After.Workspace, func(tx *sql.Tx) error {
		s.tx = tx
		err := s.run(ctx)
		if more = errors.Is(err, errPageFull); more {
			return nil
		}
		return err
	})
	return s.events, more, err
}

// run needs a snapshot, in which every row is either in a block or marked.
func (s *search) run(ctx context.Context) error {
	// No time is this late, and rounding up must not overflow.
	from, until := max(0, s.After.Admitted), min(s.Until, math.MaxInt64/2)
	if s.Before != nil && s.Before.Admitted < until {
		until = s.Before.Admitted + 1
	}
	d, err := s.distrusted(ctx, s.tx, s.After.Workspace, Floor(from, quarter), until)
	if from = max(from, d.horizons[floorLevel]); err != nil || from >= until {
		return err
	}
	terms := s.terms()
	if len(terms) == 0 {
		return s.read(ctx, from, until)
	}
	segments := d.cover(Floor(from, quarter), Ceil(until, quarter), []*level{blockLevel})
	slices.SortFunc(segments, func(a, b segment) int { return cmp.Compare(a.from, b.from) })
	if s.Before != nil {
		slices.Reverse(segments)
	}
	for _, part := range segments {
		for part.from < part.until {
			runs := []segment{part}
			if part.level == nil {
				part = segment{}
			} else if runs, part, err = s.look(ctx, part, terms); err != nil {
				return err
			}
			for _, run := range runs {
				if err := s.read(ctx, max(from, run.from), min(until, run.until)); err != nil {
					return err
				}
			}
		}
	}
	return nil
}

func (s *search) order() string {
	if s.Before != nil {
		return "DESC"
	}
	return "ASC"
}

// look goes through the next blocks of a segment. It returns the runs of them that may hold a match, and
// what is left of the segment.
func (s *search) look(ctx context.Context, part segment, lists [][]term) (runs []segment, rest segment, _ error) {
	var selected []string
	for _, t := range slices.Concat(lists...) {
		selected = append(selected, strings.Replace(s.queries.Get("block_word"), "{word}", strconv.FormatUint(t.word(), 10), 1))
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
		case !mayMatch(lists, words):
			return nil
		case seen <= lastMatch+1+bridged:
			run := &runs[len(runs)-1]
			run.from, run.until = min(run.from, block.from), max(run.until, block.until)
		default:
			runs = append(runs, block)
		}
		lastMatch = seen
		return nil
	}, strings.NewReplacer("{words}", strings.Join(selected, ", "), "{order}", s.order()).Replace(s.queries.Get("blocks")),
		s.After.Workspace, part.from, part.until, blocksInLook)
	switch {
	case seen < blocksInLook:
		return runs, segment{}, err
	case s.Before != nil:
		return runs, segment{part.from, block.from, part.level}, err
	}
	return runs, segment{block.until, part.until, part.level}, err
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

// read adds the matching rows of a range of time, and returns errPageFull on meeting one that has no room.
func (s *search) read(ctx context.Context, from, until int64) error {
	if from >= until {
		return nil
	}
	where := s.Where(s.After.Workspace, from, until, s.Size+1-len(s.events))
	for relation, place := range map[string]*ID{">": &s.After, "<": s.Before} {
		// The range leaves out every other microsecond.
		if place != nil && from <= place.Admitted && place.Admitted < until {
			where.Args = append(where.Args, place.Admitted)
			where.And(fmt.Sprintf("(admitted_us <> $%d OR nonce %s $%%d)", len(where.Args), relation), place.Nonce)
		}
	}
	if !s.Unsettled {
		where.And("status = $%d", string(Settled))
	}
	if s.RequestID != "" {
		where.And("request_id = $%d", s.RequestID)
	}
	if len(s.Keys) > 0 {
		where.And("key_prefix "+s.queries.Get("among"), s.list(s.Keys))
	}
	if len(s.ExternalIDs) > 0 {
		where.And("external_entity_id "+s.queries.Get("among"), s.list(s.ExternalIDs))
	}
	statement := strings.NewReplacer("{filter}", where.SQL, "{order}", s.order()).Replace(s.queries.Get("matching"))
	return s.eachEvent(ctx, s.tx, statement, func(e Event) error {
		if len(s.events) == s.Size || s.metadata > maxPageMetadata {
			return errPageFull
		}
		s.events, s.metadata = append(s.events, e), s.metadata+len(e.Metadata)+len(e.Uses)+len(e.Prompts)
		return nil
	}, s.After.Workspace, where.Args[1:]...)
}
