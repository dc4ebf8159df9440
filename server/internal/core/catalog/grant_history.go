package catalog

import (
	"cmp"
	"slices"

	"github.com/weir-limits/weir/server/internal/core/money"
	"github.com/weir-limits/weir/server/internal/core/policy"
)

// GrantChange is the making of a grant, or with negative amounts its withdrawal.
type GrantChange struct {
	policy.Grant
	// Since is when it took effect, in Unix milliseconds.
	Since int64
}

// GrantHistory returns the changes to each holder's grants, the oldest first.
func (w *Workspace) GrantHistory() map[policy.Holder][]GrantChange {
	history := map[policy.Holder][]GrantChange{}
	for g := range valuesWithPrefix(&w.grants, "") {
		holder, room := HolderOf(g.spec), g.room
		if room.Amount = g.spec.GetAmount(); g.spec.Usd != nil {
			// setGrant has accepted it.
			room.Amount, _ = money.Parse(*g.spec.Usd, money.Max)
		}
		if g.spec.Reset_ {
			room.Reset = room.Amount
		}
		history[holder] = append(history[holder], GrantChange{room, room.At.UnixMilli()})
		if g.spec.WithdrawnAt != nil {
			room.Amount, room.Reset = -room.Amount, -room.Reset
			// A request of the same millisecond may have come first.
			history[holder] = append(history[holder], GrantChange{room, g.spec.WithdrawnAt.AsTime().UnixMilli() + 1})
		}
	}
	for _, changes := range history {
		slices.SortFunc(changes, func(a, b GrantChange) int { return cmp.Compare(a.Since, b.Since) })
	}
	return history
}
