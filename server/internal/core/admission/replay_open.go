package admission

import (
	"context"

	"github.com/weir-limits/weir/server/internal/core/ledger"
	"github.com/weir-limits/weir/server/internal/core/meter"
)

// OpenForReplay returns the requests with an open reservation that were admitted from one time until another, in
// Unix microseconds, and reports whether those are all. Each holds its reservation until its lease ends. One whose
// lease has ended has used all of it, as the ledger is about to say.
func (s *Service) OpenForReplay(ctx context.Context, workspace string, from, until int64) (open []ledger.Entry, all bool) {
	now := s.Meter.Now().UnixMilli()
	all, err := s.eachOpen(ctx, workspace, func(e *ending, expires int64) {
		entry := &e.entry
		if entry.Admitted < from || entry.Admitted >= until {
			return
		}
		if entry.Ended = expires; expires <= now {
			entry.Status = ledger.Expired
			entry.Tokens, entry.Cost = e.held()
		} else {
			entry.Status, entry.Spare.Fitted, entry.Spare.Unpaced = ledger.Open, e.fitted, e.unpaced+e.growth[meter.QuotaOutput]
			entry.SetReserved(e.held())
		}
		open = append(open, *entry)
	})
	return open, all && err == nil
}
