package state

import "github.com/weir-limits/weir/server/internal/core/meter"

// Burst is the history of one policy's bursts in a scope.
type Burst struct {
	Label meter.Label
	// Ends is the end of the latest. Begun counts those of the day that ends at DayEnd.
	Ends, DayEnd, Begun int64
}

// burst returns a burst's history with Begun counting today's alone, and its place or -1.
func (r *Record) burst(label meter.Label, now int64) (Burst, int) {
	for i, b := range r.Bursts {
		if b.Label == label {
			if b.DayEnd <= now {
				b.Begun = 0
			}
			return b, i
		}
	}
	return Burst{Label: label}, -1
}

// sizeOf is a limit's size, that of an active burst included.
func (r *Record) sizeOf(limit *meter.Limit, now int64) meter.Size {
	if limit.Burst != nil {
		if b, _ := r.burst(limit.Burst.Label, now); b.Ends > now {
			return limit.Burst.Size
		}
	}
	return limit.Size
}

// next is the earliest time at which another burst may begin.
func (b *Burst) next(rule *meter.Burst) (next int64) {
	if b.Ends > 0 {
		next = b.Ends + rule.Cooldown
	}
	if b.Begun >= rule.PerDay {
		next = max(next, rule.DayEnd)
	}
	return next
}

// beginBurst returns the end of the new burst, or 0 if one is active already.
func (r *Record) beginBurst(rule *meter.Burst, now int64) int64 {
	b, i := r.burst(rule.Label, now)
	if b.Ends > now {
		return 0
	}
	if i < 0 {
		i, r.Bursts = len(r.Bursts), append(r.Bursts, b)
	}
	ends := now + rule.Duration
	r.Bursts[i] = Burst{Label: rule.Label, Ends: ends, DayEnd: rule.DayEnd, Begun: b.Begun + 1}
	return ends
}
