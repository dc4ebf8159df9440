package ledger

import (
	"context"
	"database/sql"
	_ "embed"
	"math"

	"github.com/weir-limits/weir/server/internal/base/fault"
)

//go:embed replay.sql
var replayFile string

// replayPage is how many rows InOrder reads in one turn.
const replayPage = 2000

// KeptSince returns the time, in Unix microseconds, before which rows have been pruned or are about to be.
func (l *Ledger) KeptSince(ctx context.Context, workspace string) (floor int64, _ error) {
	err := l.db.Report(ctx, workspace, func(rows *sql.Rows) error { return rows.Scan(&floor) }, l.queries.Get("floor"), floorLevel)
	return floor, fault.Down("database", err)
}

// InOrder hands over the entries of every status that were admitted from one time until another, in the order
// of admission and a page at a time. They have what decides an admission and its cost, and so a group and a
// user only if they have no key. Each page takes one of the reports' turns, which is given back before visit
// is called.
func (l *Ledger) InOrder(ctx context.Context, workspace string, from, until int64, visit func([]Entry) error) error {
	var row replayRow
	columns := make([]any, len(row))
	for i := range row {
		columns[i] = &row[i]
	}
	for after := (ID{Admitted: from - 1, Nonce: math.MaxInt64}); ; {
		page := make([]Entry, 0, replayPage)
		err := l.db.Report(ctx, workspace, func(rows *sql.Rows) error {
			err := rows.Scan(columns...)
			page = page[:len(page)+1]
			row.fill(&page[len(page)-1])
			return err
		}, l.queries.Get("in_order"), workspace, after.Admitted, after.Nonce, until, replayPage)
		if err != nil {
			return fault.Down("database", err)
		}
		if err := visit(page); err != nil || len(page) < replayPage {
			return err
		}
		after = page[len(page)-1].ID
	}
}

// replayRow has the columns of "in_order" as the driver gives them, which takes half as long as having each converted.
type replayRow [24]any

func (r *replayRow) fill(e *Entry) {
	t := &e.Tokens
	for i, number := range [...]*int64{&e.Admitted, &e.Nonce, &e.Ended, &e.Cost, &t.Input, &t.Output, &t.CachedInput, &t.CacheWrite, &t.CacheWrite1h, &t.AudioInput, &t.AudioOutput, &t.Reasoning} {
		*number, _ = r[i].(int64)
	}
	for i, text := range [...]*string{&e.Key, &e.Group, &e.User, &e.EndUser, &e.IP, &e.Model, &e.Tier, &e.ServedModel, &e.Uses, &e.Prompts} {
		*text, _ = r[12+i].(string)
	}
	// SQLite has 1 for true.
	for i, flag := range [...]*bool{&e.Late, &e.CostGiven} {
		*flag = r[22+i] == true || r[22+i] == int64(1)
	}
}
