package admission

import (
	"math"
	"time"

	"github.com/weir-limits/weir/server/internal/core/catalog"
	"github.com/weir-limits/weir/server/internal/core/policy"
)

// pastGrants has each holder's grants as they stood at a rerun's time, which only moves forward.
type pastGrants map[policy.Holder]*grantsSoFar

type grantsSoFar struct {
	sums    *policy.Grants
	pending []catalog.GrantChange
}

func pastGrantsOf(w *catalog.Workspace) pastGrants {
	past := pastGrants{}
	for holder, changes := range w.GrantHistory() {
		past[holder] = &grantsSoFar{&policy.Grants{Holder: holder}, changes}
	}
	return past
}

// compile is policy.Compile with the grants that had been made by then, and its plan ends at the next change to
// them. A holder that it does not know keeps today's grants, so outside a replay p is nil.
func (p pastGrants) compile(chain policy.Chain, model string, now int64) *policy.Plan {
	today, until := chain.Grants, int64(math.MaxInt64)
	chain.Grants = nil
	for _, grants := range today {
		if g := p[grants.Holder]; g != nil {
			for ; len(g.pending) > 0 && g.pending[0].Since <= now; g.pending = g.pending[1:] {
				g.sums = g.sums.With(g.pending[0].Grant)
			}
			if grants = g.sums; len(g.pending) > 0 {
				until = min(until, g.pending[0].Since)
			}
		}
		chain.Grants = append(chain.Grants, grants)
	}
	plan := policy.Compile(&chain, model, time.UnixMilli(now))
	plan.Until = min(plan.Until, until)
	return plan
}
