package ledger

import (
	"context"
	"strings"

	"github.com/weir-limits/weir/server/internal/fault"
)

// Latest returns the latest time of admission in any workspace, in Unix microseconds, or 0.
func (l *Ledger) Latest(ctx context.Context) (latest int64, err error) {
	statement := strings.ReplaceAll(l.queries.Get("workspaces")+"\n"+l.queries.Get("latest"), "{table}", "ledger")
	err = l.db.Read.QueryRowContext(ctx, statement).Scan(&latest)
	return latest, fault.Down("database", err)
}
