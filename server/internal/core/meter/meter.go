// Package meter defines counters, reservations and the operations on them. It knows amounts and
// time, and nothing of groups, prices or schedules. docs/meter.md explains its words.
//
// The state package has the arithmetic, and the memory and redis packages keep the state. The tests
// here hold both meters to one model.
//
// Times are Unix milliseconds and durations are milliseconds, unless their type is Instant.
package meter

import (
	"context"
	"time"
)

// Meter keeps the counters and open reservations of every workspace.
type Meter interface {
	// Do applies the operations in order, each atomically, and fills in their results. After an
	// error any of them may have been applied; repeating one is safe.
	Do(ctx context.Context, workspace string, ops []*Op) error
	// Due returns some of the reservations whose lease has ended. One that is neither settled nor
	// forgotten comes again after ClaimTime.
	Due(ctx context.Context, workspace string) ([]Reservation, error)
	// Scan visits every reservation that is open throughout the call, possibly more than once.
	Scan(ctx context.Context, workspace string, visit func([]Reservation) error) error
	// Sweep drops some expired state, and reports whether another call would be worth making now.
	Sweep(ctx context.Context, workspace string) (more bool, err error)
	// Check reports why an Admit in a workspace would fail now, if it would.
	Check(ctx context.Context, workspace string) error
	// Now is the meter's clock, as well as this process knows it.
	Now() time.Time
	// NotBefore tells the meter of an instant that has passed, so that its clock never shows an
	// earlier one.
	NotBefore(Instant)
	// OnFreed names the function to call when room appears in a scope, on any replica, within
	// WaitNotice of an Admit marked Waiting. It must not block. Notices may be lost.
	OnFreed(notify func(workspace, scope string))
}

const (
	// MaxAmount bounds thresholds, amounts and period counters, so that a Lua number is exact.
	MaxAmount int64 = 9_000_000_000_000_000
	// Never is the wait of a request that no retry can fit.
	Never int64 = -1
	// Forever is the End of a Period that has none. Its label has room for it.
	Forever int64 = 4_000_000_000 * 60_000
	// SlotWait is the wait that is quoted for a slot, or for other room that a Settle may free at any moment.
	SlotWait int64 = 1000
	// ClaimTime is how long Due keeps quiet about a reservation that it has returned.
	ClaimTime int64 = 2000
	// WaitNotice is how long freed room is announced after an Admit marked Waiting.
	WaitNotice int64 = 5000
	// LateMemory is how long a late Settle is remembered, so that its repeats count once.
	LateMemory int64 = 25 * 3600 * 1000
	// MaxCooldown is the longest that a burst's cooldown may be.
	MaxCooldown int64 = 24 * 3600 * 1000
	// Slices is the number of parts that a window's log is kept in.
	Slices int64 = 60
)

// Instant is a time in Unix microseconds. The meter's clock ticks in milliseconds; it uses the
// finer digits to order admissions strictly before or after a checkpoint.
type Instant int64

// Millis rounds the instant down to the meter's clock.
func (i Instant) Millis() int64 { return int64(i) / 1000 }

// Measure indexes Amounts.
type Measure uint8

// The things that are counted.
const (
	// Nothing is the measure of an unused lane. Its amount is always zero.
	Nothing Measure = iota
	Requests
	Tokens
	InputTokens
	OutputTokens
	UncachedTokens
	Cost
	// QuotaTokens and QuotaOutput are Tokens and OutputTokens as Periods count them, since a request may
	// reserve more output there than in Windows.
	QuotaTokens
	QuotaOutput
	measures
)

// RisesWithOutput reports whether a request takes more of a Period's measure for a higher output cap.
func (m Measure) RisesWithOutput() bool { return m >= Cost }

// Amounts is what one request takes of each measure. An Admit always takes one of Requests.
type Amounts [measures]int64

// Plus adds two sets of amounts.
func (a Amounts) Plus(other Amounts) Amounts {
	for measure := range a {
		a[measure] += other[measure]
	}
	return a
}

// Minus subtracts a set of amounts.
func (a Amounts) Minus(other Amounts) Amounts {
	for measure := range a {
		a[measure] -= other[measure]
	}
	return a
}

// Step is some growth of a reservation, which is held in the Periods of the instant when it was taken.
type Step struct {
	At      Instant
	Amounts Amounts
}

// Growth is what a reservation has taken since its admission, in order.
type Growth []Step

// Sum adds up the steps.
func (g Growth) Sum() (sum Amounts) {
	for _, step := range g {
		sum = sum.Plus(step.Amounts)
	}
	return sum
}

// ID names an open reservation. A retried Admit has the same ID.
type ID [12]byte

// Nonce tells apart reservations that held the same ID at different times.
type Nonce [8]byte

// Reservation is an admitted request that has not been settled or forgotten.
type Reservation struct {
	ID      ID
	Nonce   Nonce
	At      Instant
	Expires int64
	// Payload is the caller's, and comes back unchanged.
	Payload []byte
	Growth  Growth
}
