package analytics

import (
	"context"
	"database/sql"
	"fmt"
	"math"
	"strings"

	"github.com/weir-limits/weir/server/internal/base/fault"
	"github.com/weir-limits/weir/server/internal/core/catalog"
	"github.com/weir-limits/weir/server/internal/core/ledger"
)

// Query selects requests, and the events of the minutes that its range touches.
type Query struct {
	ledger.Query
	// Layer, Counter and Kind select among events alone.
	Layer, Counter, Kind string
}

// each runs a statement on the events that a query selects. more has the parameters from $4 on.
func (s *Service) each(ctx context.Context, name string, q Query, scan func(*sql.Rows) error, more ...any) error {
	where := q.Where(append([]any{q.Workspace, ledger.Floor(q.From, ledger.Minute), q.Until}, more...)...)
	for _, wanted := range [][2]string{{"layer", q.Layer}, {"counter", q.Counter}, {"kind", q.Kind}} {
		if wanted[1] != "" {
			where.And(wanted[0]+" = $%d", wanted[1])
		}
	}
	statement := strings.NewReplacer("{filter}", where.SQL, "{size}", s.queries.Get("size"), "{columns}", q.Bucket("start_us")+", "+q.Split.SQL()).Replace(s.queries.Get(name))
	return fault.Down("database", s.DB.Report(ctx, q.Workspace, scan, statement, where.Args...))
}

// Event is a stored row.
type Event struct {
	Facts
	Count
}

// Events returns a page of events, newest first, and where the next page begins if there is one.
func (s *Service) Events(ctx context.Context, q Query, page catalog.Page) (events []Event, next string, err error) {
	const position = "%d %d %s"
	start, first, digest := int64(math.MaxInt64), int64(0), ""
	if page.After != "" {
		if _, err := fmt.Sscanf(page.After, position, &start, &first, &digest); err != nil || fault.Text("", page.After) != nil {
			return nil, "", catalog.ErrCursor
		}
	}
	err = s.each(ctx, "list_events", q, func(rows *sql.Rows) error {
		if len(events) == page.Size {
			next = fmt.Sprintf(position, start, events[page.Size-1].First, digest)
			return nil
		}
		var e Event
		err := rows.Scan(&start, &digest, &e.Times, &e.First, &e.Last, &e.WaitedMs, &e.Kind, &e.Group, &e.Key, &e.User, &e.EndUser, &e.IP,
			&e.Model, &e.Granted, &e.Code, &e.Layer, &e.ScopeID, &e.Counter, &e.Limit, &e.Folded, &e.Reason, &e.Unit, &e.LimitModel)
		events = append(events, e)
		return err
	}, start, first, digest, page.Size+1)
	return events, next, err
}

// LimitHits counts the denials of one layer and counter.
type LimitHits struct {
	Layer, Counter string
	Denials        int64
}

// DenialsByLimit returns the most frequent first.
func (s *Service) DenialsByLimit(ctx context.Context, q Query) (found []LimitHits, err error) {
	err = s.each(ctx, "denials_by_limit", q, func(rows *sql.Rows) error {
		var h LimitHits
		err := rows.Scan(&h.Layer, &h.Counter, &h.Denials)
		found = append(found, h)
		return err
	})
	return found, err
}
