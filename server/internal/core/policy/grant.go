package policy

import (
	"slices"
	"time"

	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
	"github.com/weir-limits/weir/server/internal/core/meter"
)

// Holder is whose counters some grants are on.
type Holder struct {
	Kind    ScopeKind
	ID      string
	EndUser string
}

// Grant is room on one of a holder's quotas or budgets, in the period that has a time.
type Grant struct {
	Model string
	Type  weirv1.LimitType
	Unit  weirv1.LimitUnit
	At    time.Time
	// Amount is in the limit's own terms, and Reset is the part of it that resets have given.
	Amount, Reset int64
}

// Grants is all that one holder has been granted. It does not change once it is made.
type Grants struct {
	Holder
	// sums has an entry for each limit and quarter of an hour, since no period begins within one.
	sums []Grant
}

// With returns the grants with one more, whose amounts are negative if it is being taken away.
func (g *Grants) With(grant Grant) *Grants {
	if grant.At = grant.At.Truncate(quarterHour); grant.Unit == total {
		grant.At = time.UnixMilli(0)
	}
	sums := slices.Clone(g.sums)
	i := slices.IndexFunc(sums, func(sum Grant) bool { return sum.sameLimit(grant) && sum.At.Equal(grant.At) })
	if i < 0 {
		return &Grants{g.Holder, append(sums, grant)}
	}
	sums[i].Amount, sums[i].Reset = sums[i].Amount+grant.Amount, sums[i].Reset+grant.Reset
	return &Grants{g.Holder, sums}
}

func (g *Grant) sameLimit(other Grant) bool {
	return g.Model == other.Model && g.Type == other.Type && g.Unit == other.Unit
}

// On sums the grants on a limit, in the period of its counter.
func (g *Grants) On(counter *Counter, limit *Limit) (amount, reset int64) {
	for _, sum := range g.sums {
		if at := sum.At.UnixMilli(); sum.sameLimit(Grant{Model: counter.Model, Type: limit.Type, Unit: limit.Unit}) && at >= counter.Start && at < counter.End {
			amount, reset = min(meter.MaxAmount, amount+sum.Amount), min(meter.MaxAmount, reset+sum.Reset)
		}
	}
	return amount, reset
}

// IsHeldBy reports whether a holder's grants apply to the counter. None applies to a counter that an ancestor or a
// user keeps for the end users of another group.
func (c *Counter) IsHeldBy(holder Holder) bool {
	if c.Kind != meter.Period || c.Scope.Kind != holder.Kind || c.Scope.ID != holder.ID || c.PerGroup && c.Group != holder.ID {
		return false
	}
	return c.Subject == Everyone && holder.EndUser == "" || c.Subject == EachEndUser && holder.EndUser != ""
}

// grantedOn returns the room that the chain's grants add to a limit, and the part of it from resets.
func (c *compiler) grantedOn(counter *Counter, limit *Limit) (amount, reset int64) {
	for _, grants := range c.grants {
		if counter.IsHeldBy(grants.Holder) {
			return grants.On(counter, limit)
		}
	}
	return 0, 0
}

// SizeOf is a limit's amount with the counter's grants.
func (c *Counter) SizeOf(limit *Limit) int64 { return min(meter.MaxAmount, limit.Amount+c.Granted) }

// LevelAt is the usage at which a counter reaches a percentage of a size. A reset is stored as a grant, so what
// has been reset is left out of both the size and the usage.
func (c *Counter) LevelAt(size int64, percent int32) int64 {
	reset := min(c.Reset, size)
	return reset + percentOf(size-reset, percent)
}

// percentOf returns a percentage of an amount, rounded up. It does not overflow.
func percentOf(amount int64, percent int32) int64 {
	return amount/100*int64(percent) + (amount%100*int64(percent)+99)/100
}
