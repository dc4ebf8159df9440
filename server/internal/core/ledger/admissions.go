package ledger

import (
	"context"
	"database/sql"
	"strings"

	"github.com/weir-limits/weir/server/internal/base/fault"
	"github.com/weir-limits/weir/server/internal/store"
)

// Admissions visits the entries of a range of time that any of some queries' Filter and Groups select, or all
// if there is no query. They come in the order of admission, with who made them, their end and their three main
// counts of tokens. The entry is reused. It takes one of the reports' turns.
func (l *Ledger) Admissions(ctx context.Context, workspace string, from, until int64, anyOf []Query, visit func(*Entry)) error {
	args, wanted := []any{workspace, from, until}, []string{}
	for _, q := range anyOf {
		where := l.where(q, args...)
		args, wanted = where.Args, append(wanted, "true"+where.SQL)
	}
	if len(anyOf) == 0 {
		wanted = append(wanted, "true")
	}
	statement := strings.Replace(l.queries.Get("admissions"), "{filter}", strings.Join(wanted, " OR "), 1)
	var e Entry
	into := []any{&e.Admitted, &e.Ended, &e.Late, &e.Tokens.Input, &e.Tokens.Output, &e.Tokens.CachedInput, &e.Cost,
		&e.Group, &e.GroupPath, &e.Key, &e.User, &e.EndUser, &e.IP, &e.Model}
	scan := func(rows *sql.Rows) error {
		err := rows.Scan(into...)
		if err == nil {
			visit(&e)
		}
		return err
	}
	return fault.Down("database", l.db.InTurn(ctx, store.Reports, workspace, func() error {
		return l.inSnapshot(ctx, func(tx *sql.Tx) error {
			if err := l.beginReport(ctx, tx); err != nil {
				return err
			}
			return store.Each(ctx, tx, scan, statement, args...)
		})
	}))
}

// where is a query's Where with its Groups.
func (l *Ledger) where(q Query, args ...any) Where {
	where := q.Where(args...)
	if len(q.Groups) > 0 {
		where.And("group_id "+l.queries.Get("among"), l.list(q.Groups))
	}
	return where
}
