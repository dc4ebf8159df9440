package simulate

import (
	"cmp"
	"context"
	"slices"

	"github.com/weir-limits/weir/server/internal/core/ledger"
)

// inOrder is the ledger's InOrder, with the open requests that the ledger lacks. Those are listed first, so that
// one which ends meanwhile is in both, and not in neither.
func (r *run) inOrder(ctx context.Context, from int64, visit func([]ledger.Entry) error) error {
	open, all := r.admission.OpenForReplay(ctx, r.Today.ID, from, r.Until)
	r.lacksOpen = !all
	slices.SortFunc(open, byAdmission)
	err := r.admission.Ledger.InOrder(ctx, r.Today.ID, from, r.Until, func(page []ledger.Entry) error {
		rows := page
		for ; len(open) > 0 && len(rows) > 0 && byAdmission(open[0], rows[len(rows)-1]) <= 0; open = open[1:] {
			if _, found := slices.BinarySearchFunc(rows, open[0], byAdmission); !found {
				page = append(page, open[0])
			}
		}
		if len(page) > len(rows) {
			slices.SortFunc(page, byAdmission)
		}
		return visit(page)
	})
	if err != nil || len(open) == 0 {
		return err
	}
	return visit(open)
}

func byAdmission(a, b ledger.Entry) int {
	return cmp.Or(cmp.Compare(a.Admitted, b.Admitted), cmp.Compare(a.Nonce, b.Nonce))
}
