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
	"strings"

	"github.com/weir-limits/weir/server/internal/store"
)

//go:embed search.sql
var searchFile string

const (
	// maxPageMetadata is the size of metadata, uses and prompts past which a page of events ends early.
	maxPageMetadata = 2 << 20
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
	distrust *distrust
	// from and until bound the times that it looks at, and lists has the query's terms.
	from, until int64
	lists       [][]term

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
	if s.distrust, s.from, s.until = d, max(from, d.horizons[floorLevel]), until; err != nil || s.from >= until {
		return err
	}
	whole := segment{from: Floor(s.from, quarter), until: Ceil(until, quarter)}
	switch s.lists = s.terms(); {
	case len(s.lists) == 0:
		return s.read(ctx, whole)
	case len(s.lists) == 1 || s.RequestID != "":
		return s.throughBlocks(ctx, whole)
	}
	return s.throughRollups(ctx, whole, Day, Hour)
}

// parts covers a range of time with some levels, in the order of the search.
func (s *search) parts(within segment, usable []*level) []segment {
	segments := s.distrust.cover(within.from, within.until, usable)
	slices.SortFunc(segments, func(a, b segment) int { return cmp.Compare(a.from, b.from) })
	if s.Before != nil {
		slices.Reverse(segments)
	}
	return segments
}

// past returns what is left of a part once the search has gone through a stretch of it.
func (s *search) past(part, stretch segment) segment {
	if s.Before != nil {
		return segment{part.from, stretch.from, part.level}
	}
	return segment{stretch.until, part.until, part.level}
}

// statement returns a named one in the order of the search, with a word in braces replaced.
func (s *search) statement(name, word, text string) string {
	order := "ASC"
	if s.Before != nil {
		order = "DESC"
	}
	return strings.NewReplacer(word, text, "{order}", order).Replace(s.queries.Get(name))
}

// read adds the matching rows of a range of time, and returns errPageFull on meeting one that has no room.
func (s *search) read(ctx context.Context, within segment) error {
	from, until := max(s.from, within.from), min(s.until, within.until)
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
	return s.eachEvent(ctx, s.tx, s.statement("matching", "{filter}", where.SQL), func(e Event) error {
		if len(s.events) == s.Size || s.metadata > maxPageMetadata {
			return errPageFull
		}
		s.events, s.metadata = append(s.events, e), s.metadata+len(e.Metadata)+len(e.Uses)+len(e.Prompts)
		return nil
	}, s.After.Workspace, where.Args[1:]...)
}
