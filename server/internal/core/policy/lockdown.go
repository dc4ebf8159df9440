package policy

import (
	"math"
	"slices"
	"time"

	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
	"github.com/weir-limits/weir/server/internal/core/money"
)

// A lockdown is a schedule entry with a limit of 0.

// lockdownHorizon is how far ahead the end of a lockdown by a cron line is looked for.
const lockdownHorizon = 35 * 24 * time.Hour

// isZero reports whether a limit's amount is written out as 0.
func isZero(spec *weirv1.Limit) bool {
	if spec.GetType() == cost {
		amount, err := money.Parse(spec.Usd, money.Max)
		return err == nil && amount == 0 && spec.Threshold == nil
	}
	return spec != nil && spec.Threshold != nil && *spec.Threshold == 0 && spec.Usd == ""
}

// HasLockdown reports whether a policy's schedule has a limit of 0.
func HasLockdown(spec *weirv1.Policy) bool {
	return slices.ContainsFunc(spec.GetSchedule(), func(e *weirv1.ScheduleEntry) bool { return slices.ContainsFunc(e.GetLimits(), isZero) })
}

func (l *Limit) locks() bool { return l.Amount == 0 && !l.Soft }

// LocksDown reports whether the rule lets nothing through for as long as its schedule entry is active.
func (r Rule) LocksDown() bool { return r.Source == "schedule" && r.locks() }

// LockdownEnd returns the first time, from now on, at which the policy's schedule has no limit of 0.
// Times are in Unix milliseconds.
func (r *Rules) LockdownEnd(now int64) int64 {
	if known := r.lockdown.Load(); known != nil && known.Holds(now) && now-known.From < time.Hour.Milliseconds() {
		return known.Until
	}
	end := now
	for end-now < lockdownHorizon.Milliseconds() {
		valid := Interval{Until: math.MaxInt64}
		if !slices.ContainsFunc(r.scheduled(time.UnixMilli(end), &valid), (*Limit).locks) {
			break
		}
		end = valid.Until
	}
	r.lockdown.Store(&Interval{now, end})
	return end
}
