package ledger

import "github.com/weir-limits/weir/server/internal/core/money"

// Spare is what a request had reserved at its admission, less what it used. An amount is negative if it used more.
// A row that is not settled has none, and nor has one that format 1 wrote.
type Spare struct {
	Input, Output, CachedInput, Cost int64
	// Fitted says that the reserved output was a cap which Weir may lower. Unpaced is the part of that cap which
	// quotas reserved and rate limits did not.
	Fitted  bool
	Unpaced int64
}

// Growth is what Renew added to a settled request's reservation. Only quotas and budgets held it.
type Growth struct{ Input, Output, Cost int64 }

// Reserved returns what quotas held for the request when it was admitted.
func (e *Entry) Reserved() (tokens money.Tokens, cost int64) {
	used, spare := &e.Tokens, &e.Spare
	return money.Tokens{Input: used.Input + spare.Input, Output: used.Output + spare.Output, CachedInput: used.CachedInput + spare.CachedInput}, e.Cost + spare.Cost
}

// SetReserved stores a reservation in an entry that has its outcome.
func (e *Entry) SetReserved(tokens money.Tokens, cost int64) {
	used, spare := &e.Tokens, &e.Spare
	spare.Input, spare.Output, spare.CachedInput, spare.Cost = tokens.Input-used.Input, tokens.Output-used.Output, tokens.CachedInput-used.CachedInput, cost-e.Cost
}

// spareColumns returns the values of the parameters that follow those of columns.
func (e *Entry) spareColumns() [6]int64 {
	s := &e.Spare
	return [...]int64{s.Cost, s.Input, s.Output, s.CachedInput, s.Unpaced, oneIf(s.Fitted)}
}

func oneIf(set bool) int64 {
	if set {
		return 1
	}
	return 0
}
