package meter

import "sync/atomic"

// Counter names some state, and says how to count in it and what limits it.
type Counter struct {
	// Name begins with a byte other than zero, and is unique among the counters, families and bursts
	// of a workspace.
	Name string
	*Shape
}

// Kind is the way that a counter counts.
type Kind uint8

// The kinds of counter.
const (
	// Window keeps a log of two measures over the last Span. Every algorithm writes the log, so
	// that a switch of algorithm starts from real usage.
	Window Kind = iota + 1
	// Period sums one measure until End.
	Period
	// Slots counts reservations whose lease is live.
	Slots
)

// Shape is the configuration of a counter. It must not change once it has been used.
type Shape struct {
	Kind Kind
	// Measures has one entry for each lane. Only a Window uses the second.
	Measures [2]Measure
	// Limits may be empty, for a counter that only counts.
	Limits []Limit

	// Span is the length of a Window, at most a minute.
	Span int64

	// End is when a Period ends.
	End int64
	// Family names the Period counters that are rebuilt together, such as those of every end user
	// under one limit.
	Family string
	// Since is the earliest time at which a request can have belonged to the Period. If the meter
	// has not been counting for that long, the family must be rebuilt before it admits.
	Since int64
	// Revision, if above zero, is the configuration version from which the family has been counted.
	// It must be rebuilt once for each.
	Revision int64

	// Encoded caches an implementation's wire form of the shape.
	Encoded atomic.Pointer[string]
}

// Algorithm is how a limit reads a Window.
type Algorithm uint8

// The algorithms. Limits on Period and Slots counters use Sliding, which means a plain sum.
const (
	Sliding Algorithm = iota
	TokenBucket
	LeakyBucket
	Fixed
)

// Size is how much a limit lets through.
type Size struct {
	// Threshold is the amount for each Span, and so the rate at which a bucket drains.
	Threshold int64
	// Capacity is the most that the counter may hold. Only a token bucket's exceeds its threshold.
	Capacity int64
}

// Limit bounds one lane of a counter.
type Limit struct {
	Size
	Lane      int
	Algorithm Algorithm
	// Gauge tells apart the levels that buckets and fixed windows keep on one counter. Limits that
	// share one must share a lane, an algorithm and a size.
	Gauge uint8
	// Soft makes the limit note a breach in place of denying.
	Soft bool
	// Watch, if above zero, is the usage from which Admit and Settle add a note.
	Watch int64
	// Gate, if set, makes the limit apply only while a Period counter is full enough.
	Gate *Gate
	// Burst, if set, lets a hard limit on a Window grow for a while.
	Burst *Burst
}

// Gate is a condition on another counter of the same operation.
type Gate struct {
	Counter string
	Level   int64
}

// Burst is a larger size that a limit takes on when it would deny. Limits with the same Name begin
// and end a burst together.
type Burst struct {
	Size
	Name     string
	Duration int64
	Cooldown int64
	PerDay   int64
	// DayEnd is when the count of bursts starts again.
	DayEnd int64
}
