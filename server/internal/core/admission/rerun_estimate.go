package admission

import (
	"cmp"
	"context"

	"github.com/weir-limits/weir/server/internal/core/ledger"
	"github.com/weir-limits/weir/server/internal/core/meter"
	"github.com/weir-limits/weir/server/internal/core/money"
)

// estimate is what a replay takes a request to have reserved.
type estimate uint8

// A request reserves what the ledger says, which for a row of format 1 is what it used. If that does not fit a limit
// which is known to have admitted it, it must have reserved less, and the next of these is tried.
const (
	asRecorded estimate = iota
	inputAlone
	nothingAtAll
)

// reserve returns what a prepared retrial's estimate takes.
func (r *rerun) reserve(t *retrial) meter.Amounts {
	c, cost := t.past, t.verdict.Cost
	switch {
	case c.estimate == nothingAtAll:
		return amountsOf(money.Tokens{}, 0)
	case c.estimate == inputAlone:
		input := money.Tokens{Input: c.Tokens.Input, CachedInput: c.Tokens.CachedInput}
		if price := t.route.price; price != nil {
			cost = min(cost, costAt(price, input, nil, c.Tier, nil))
		}
		return amountsOf(input, cost)
	case c.Spare == ledger.Spare{}:
		return amountsOf(c.Tokens, cost)
	}
	recorded, reservedCost := c.Reserved()
	tokens, paced, price := recorded, recorded.Output-c.Spare.Unpaced, cmp.Or(t.route.price, noPrice)
	if r == r.today && t.first == nil {
		c.byDefault = paced > 0 && paced == t.route.DefaultOutput
	}
	if c.byDefault {
		paced = t.route.OutputEstimate(t.op.Scopes, tokens, price.For(tokens.Input, c.Tier))
		tokens.Output = paced
	}
	if c.Spare.Fitted {
		// A quota would lower the cap before it denied the request.
		tokens.Output = min(recorded.Output, c.Tokens.Output)
	}
	if tokens != recorded || cost != c.Cost || c.CostGiven || c.Status == ledger.Open {
		reservedCost = costAt(price, tokens, nil, c.Tier, nil)
	}
	return lessUnpaced(amountsOf(tokens, reservedCost), tokens.Output-paced)
}

// reestimate moves to the next estimate after today's configuration has blocked a request, and reports
// whether it has. If none fits, it goes back to the first.
func (r *rerun) reestimate(ctx context.Context, t *retrial, b *block) (bool, error) {
	c := t.past
	if r != r.today || t.sure || t.first != nil {
		return false, nil
	}
	if c.estimate == asRecorded {
		if b.rule.Measure == meter.Requests {
			return false, nil
		}
		if known, err := r.wasInForce(ctx, b, c.Entry); !known || err != nil {
			return false, err
		}
	}
	if c.estimate++; c.estimate > nothingAtAll {
		c.estimate, t.sure = asRecorded, true
	}
	return true, nil
}
