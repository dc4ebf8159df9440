package admission

import (
	"github.com/weir-limits/weir/server/internal/core/ledger"
	"github.com/weir-limits/weir/server/internal/core/meter"
)

// amend tells the ledger what the meter has found in settling some reservations: that one had grown, or that its
// lease had ended before the reaper came. Only advice and replays need that, so a failure fails no Settle.
func (s *Service) amend(ws *workspaceState, endings []*ending) {
	var entries []*ledger.Entry
	for _, e := range endings {
		entry, op := &e.entry, &e.op
		if entry.Status != ledger.Settled || op.Outcome != meter.Done {
			continue
		}
		if op.Grown != nil {
			entry.Grown = ledger.Growth{Input: op.Grown[meter.InputTokens], Output: op.Grown[meter.QuotaOutput], Cost: op.Grown[meter.Cost]}
		}
		if !entry.Late && op.Expires < entry.Ended {
			entry.LeaseEnded = op.Expires
		}
		if op.Grown != nil || entry.LeaseEnded != 0 {
			entries = append(entries, entry)
		}
	}
	if err := s.Ledger.Amend(entries); err != nil {
		s.Log.Warn("Cannot record that reservations grew or outlived their leases, so advice and simulations will miss it", "workspace", ws.id, "error", err)
	}
}
