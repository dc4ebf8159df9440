package ledger

import (
	"context"
	"database/sql"
	_ "embed"
	"math"
	"strings"
	"sync"

	"github.com/weir-limits/weir/server/internal/base/fault"
	"github.com/weir-limits/weir/server/internal/store"
)

//go:embed rows.sql
var rowsFile string

// inOrderPage is how many rows InOrder reads in one turn.
const inOrderPage = 2000

var pages = sync.Pool{New: func() any { return new([inOrderPage]Entry) }}

// Recycle lets InOrder fill a page again. Nothing may point to its entries any more.
func Recycle(page []Entry) {
	if cap(page) >= inOrderPage {
		pages.Put((*[inOrderPage]Entry)(page[:inOrderPage]))
	}
}

// KeptSince returns the time, in Unix microseconds, before which rows have been pruned or are about to be.
func (l *Ledger) KeptSince(ctx context.Context, workspace string) (floor int64, _ error) {
	err := l.db.Report(ctx, workspace, func(rows *sql.Rows) error { return rows.Scan(&floor) }, l.queries.Get("floor"), floorLevel)
	return floor, fault.Down("database", err)
}

// SlotsFreed returns when the request stopped counting as concurrent, in Unix milliseconds.
func (e *Entry) SlotsFreed() int64 {
	if e.LeaseEnded != 0 {
		return min(e.Ended, e.LeaseEnded)
	}
	return e.Ended
}

// rowsStatement returns one that reader can read. Its names come as one text, which is quicker than a column each.
func (l *Ledger) rowsStatement(name string) string {
	return strings.Replace(l.queries.Get(name), "{names}", ByAll(ByPath, ByKey, ByUser, ByEndUser, ByIP, ByModel).SQL(), 1)
}

// reader reads rows into e, and calls visit after each. They have the columns that both statements share, and then more.
func (e *Entry) reader(visit func(), more ...any) func(*sql.Rows) error {
	var names string
	t, s := &e.Tokens, &e.Spare
	scan := scanner(append([]any{&e.Admitted, &e.Nonce, &e.Ended, &e.LeaseEnded, &t.Input, &t.Output, &t.CachedInput, &e.Cost,
		&s.Input, &s.Output, &s.CachedInput, &s.Cost, &s.Unpaced, &names}, more...)...)
	return func(rows *sql.Rows) error {
		err := scan(rows)
		if err == nil {
			for _, name := range [...]*string{&e.GroupPath, &e.Key, &e.User, &e.EndUser, &e.IP, &e.Model} {
				*name, names, _ = strings.Cut(names, "\t")
			}
			path := strings.TrimSuffix(e.GroupPath, "/")
			e.Group = path[strings.LastIndexByte(path, '/')+1:]
			visit()
		}
		return err
	}
}

// Admissions visits the entries of a range of time that any of some queries' Filter and Groups select, or all
// if there is no query. They come in the order of admission, with who made them, their end, and what limits count of
// their usage and their reservation. The entry is reused. It takes one of the reports' turns.
func (l *Ledger) Admissions(ctx context.Context, workspace string, from, until int64, anyOf []Query, visit func(*Entry)) error {
	args, wanted := []any{workspace, from, until}, []string{}
	for _, q := range anyOf {
		where := l.where(q, args...)
		args, wanted = where.Args, append(wanted, "true"+where.SQL)
	}
	if len(anyOf) == 0 {
		wanted = append(wanted, "true")
	}
	statement := strings.Replace(l.rowsStatement("admissions"), "{filter}", strings.Join(wanted, " OR "), 1)
	e := &Entry{ID: ID{Workspace: workspace}}
	return l.report(ctx, workspace, func(tx *sql.Tx) error {
		return store.Each(ctx, tx, e.reader(func() { visit(e) }, &e.Grown.Input, &e.Grown.Output, &e.Grown.Cost), statement, args...)
	})
}

// InOrder hands over the entries of every status that were admitted from one time until another, in the order
// of admission and a page at a time. They have what decides an admission and its cost. Each page takes one of the
// reports' turns, which is given back before visit is called.
func (l *Ledger) InOrder(ctx context.Context, workspace string, from, until int64, visit func([]Entry) error) error {
	var e Entry
	var page []Entry
	t := &e.Tokens
	read := e.reader(func() { page = append(page, e) }, &e.Spare.Fitted, &t.CacheWrite, &t.CacheWrite1h, &t.AudioInput, &t.AudioOutput, &t.Reasoning,
		&e.Tier, &e.ServedModel, &e.Uses, &e.Prompts, &e.CostGiven)
	for e.Admitted, e.Nonce = from-1, math.MaxInt64; ; {
		page = pages.Get().(*[inOrderPage]Entry)[:0]
		if err := l.db.Report(ctx, workspace, read, l.rowsStatement("in_order"), workspace, e.Admitted, e.Nonce, until, inOrderPage); err != nil {
			return fault.Down("database", err)
		}
		if err := visit(page); err != nil || len(page) < inOrderPage {
			return err
		}
	}
}
