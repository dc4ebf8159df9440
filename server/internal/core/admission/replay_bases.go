package admission

import (
	"context"
	"sync"
	"sync/atomic"

	"github.com/weir-limits/weir/server/internal/core/ledger"
	"github.com/weir-limits/weir/server/internal/core/meter"
	"github.com/weir-limits/weir/server/internal/core/policy"
)

// pastBases has what the ledger had counted when a replay began. One query serves all counters of a kind,
// since a replay meets most of them sooner or later.
type pastBases struct {
	ledger    *ledger.Ledger
	workspace string
	until     meter.Instant

	// mu guards sums, since both halves of the replay ask.
	mu   sync.Mutex
	sums map[sum]map[string]ledger.Total
	// size is the number of totals in sums.
	size atomic.Int64
}

func newPastBases(book *ledger.Ledger, workspace string, until int64) *pastBases {
	return &pastBases{ledger: book, workspace: workspace, until: meter.Instant(until), sums: map[sum]map[string]ledger.Total{}}
}

// of returns what a subject had used of a calendar counter.
func (b *pastBases) of(ctx context.Context, counter *policy.Counter, subject string) (int64, error) {
	if counter.Start >= b.until.Millis() {
		return 0, nil
	}
	q, value := sumFor(&rebuilding{baseJob: baseJob{counter: counter, subject: subject}, mark: meter.Mark{At: b.until}})
	switch {
	case q.split == ledger.Together:
		q.split, q.filter.Subtree, value = ledger.ByPath, "", q.filter.Subtree
	case q.split == ledger.ByEndUser && q.filter.Group != "":
		q.split, q.filter.Group, value = ledger.ByEndUserOfGroup, "", q.filter.Group+"/"+value
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.sums[q] == nil {
		if err := b.load(ctx, q); err != nil {
			return 0, err
		}
	}
	return min(amountIn(b.sums[q][value], counter.Measures[0]), meter.MaxAmount), nil
}

// load takes a sum. One by path is kept by group, each with its subtree.
func (b *pastBases) load(ctx context.Context, q sum) error {
	totals, err := b.ledger.Totals(ctx, q.query(b.workspace, nil))
	if err != nil {
		return err
	}
	byValue := make(map[string]ledger.Total, len(totals))
	for _, total := range totals {
		if q.split != ledger.ByPath {
			byValue[total.Value] = total
			continue
		}
		for group := range ledger.GroupsIn(total.Value) {
			subtree := byValue[group]
			subtree.Add(total)
			byValue[group] = subtree
		}
	}
	b.sums[q] = byValue
	b.size.Add(int64(len(byValue)))
	return nil
}
