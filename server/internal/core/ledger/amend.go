package ledger

import (
	"context"
	"database/sql"
	"slices"

	"github.com/weir-limits/weir/server/internal/base/fault"
)

// Amend adds Grown and LeaseEnded to the rows of settled entries. Only the meter knows those two, and it is told of a
// Settle after the ledger. Concurrent calls share a commit.
func (l *Ledger) Amend(entries []*Entry) error {
	return fault.Down("database", l.amendments.Do(entries))
}

// amend writes in the order of the key, as a commit does.
func (l *Ledger) amend(ctx context.Context, entries []*Entry) error {
	sorted := slices.SortedFunc(slices.Values(entries), func(a, b *Entry) int { return a.compare(b.ID) })
	return l.db.Tx(ctx, func(tx *sql.Tx) error {
		for _, e := range sorted {
			_, err := tx.ExecContext(ctx, l.queries.Get("amend"), e.Workspace, e.Admitted, e.Nonce, e.Grown.Input, e.Grown.Output, e.Grown.Cost, e.LeaseEnded)
			if err != nil {
				return err
			}
		}
		return nil
	})
}
