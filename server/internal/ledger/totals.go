package ledger

import (
	"context"
	"database/sql"
	"strings"

	"github.com/weir-limits/weir/server/internal/fault"
	"github.com/weir-limits/weir/server/internal/money"
	"github.com/weir-limits/weir/server/internal/store"
)

// Filter selects entries. An empty field matches all.
type Filter struct {
	// Group matches the group's own keys, and Subtree those of a group and its descendants.
	Group, Subtree                string
	Key, User, Model, EndUser, IP string
}

// Matches reports whether the filter selects an entry.
func (f *Filter) Matches(e *Entry) bool {
	is := func(want, got string) bool { return want == "" || want == got }
	return is(f.Group, e.Group) && is(f.Key, e.Key) && is(f.User, e.User) && is(f.Model, e.Model) &&
		is(f.EndUser, e.EndUser) && is(f.IP, e.IP) && (f.Subtree == "" || strings.Contains(e.GroupPath, "/"+f.Subtree+"/"))
}

// Split is a column to sum by.
type Split string

// The splits.
const (
	Together  Split = ""
	ByEndUser Split = "end_user"
	ByIP      Split = "client_ip"
	ByModel   Split = "model"
)

// Query asks for the sum of a workspace's entries of every status.
type Query struct {
	Workspace string
	// From and Until bound the time of admission, in Unix microseconds, Until excluded.
	From, Until int64
	Filter
	Split Split
}

// Total is the sum of some entries.
type Total struct {
	// Value is that of the split's column.
	Value             string
	Requests, Settled int64
	// Tokens leaves out CacheWrite, which no limit counts by itself.
	Tokens money.Tokens
	Cost   int64
}

// Version grows with every write that can change the total.
func (t Total) Version() int64 { return t.Requests + t.Settled }

// Totals sums exactly the entries that were committed when it began. It has no total for a value
// without entries.
func (l *Ledger) Totals(ctx context.Context, q Query) (totals []Total, err error) {
	err = store.Each(ctx, l.db.Read, func(rows *sql.Rows) error {
		var t Total
		err := rows.Scan(&t.Value, &t.Requests, &t.Settled, &t.Tokens.Input, &t.Tokens.Output, &t.Tokens.CachedInput, &t.Cost)
		totals = append(totals, t)
		return err
	}, l.queries.Get("totals"), q.Workspace, q.From, q.Until, q.Group, q.Subtree, q.Key, q.User, q.Model, q.EndUser, string(q.Split), q.IP)
	return totals, fault.Down("database", err)
}
