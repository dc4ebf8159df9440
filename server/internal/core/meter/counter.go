package meter

import (
	"hash/fnv"
	"sync/atomic"
)

// Scope is whose usage is counted: a group, a key, one end user of a group, and so on. The meter
// keeps one record for it, whatever counters it has.
type Scope struct {
	// Name is unique in the workspace, and begins with a letter.
	Name string
	*Shape
}

// Shape is the configuration of a scope. It must not change once it has been used.
type Shape struct {
	Counters []Counter
	// Family is set if the shape serves many scopes, such as every end user of a group. It is the name
	// of a scope that no request meets, whose checkpoints the others take until they have their own.
	Family string

	// Encoded caches an implementation's wire form of the shape.
	Encoded atomic.Value
}

// HasSlots reports whether a reservation holds a slot in the scope.
func (s *Shape) HasSlots() bool {
	for i := range s.Counters {
		if s.Counters[i].Kind == Slots {
			return true
		}
	}
	return false
}

// Kind is the way that a counter counts.
type Kind uint8

// The kinds of counter.
const (
	// Window keeps a log of two measures over the last Span. Every algorithm writes the log, so
	// that a switch of algorithm starts from real usage.
	Window Kind = iota + 1
	// Period sums one measure from Start until End.
	Period
	// Slots counts reservations whose lease is live.
	Slots
)

// Counter is one thing that a scope counts, and the limits on it.
type Counter struct {
	Kind Kind
	// Measures has one entry for each lane. Only a Window uses the second.
	Measures [2]Measure
	// Limits may be empty, for a counter that only counts.
	Limits []Limit

	// Span is the length of a Window: a second or a minute.
	Span int64

	// Start and End bound a Period. Both are whole minutes.
	Start, End int64
	// Personal sets apart a Period that one scope of a family has for itself.
	Personal bool
	// Since is the earliest time at which a request can have belonged to the Period. If the meter
	// has not been counting for that long, the Period must be rebuilt before it admits.
	Since int64
	// Revision, if above zero, is the configuration version from which the Period has been counted.
	// It must be rebuilt once for each.
	Revision int64
}

// Label tells apart the things that a scope's record holds. Labels are stored, so they never change.
// The low byte is the sort of thing, the next three say which one, and the rest is the minute at
// which it is of no more use, or 0.
type Label uint64

// The sorts of label.
const (
	WindowLabel Label = iota + 1
	PeriodLabel
	GaugeLabel
	BurstLabel
)

// Sort is one of the sorts of label.
func (l Label) Sort() Label { return l & 0xff }

// Ends is when a Period's label is of no more use, and 0 for the others.
func (l Label) Ends() int64 { return int64(l>>32) * 60_000 }

// Window is the label of the window that a gauge belongs to.
func (l Label) Window() Label { return l&0xffff00 | WindowLabel }

// Span is that of a Window's label.
func (l Label) Span() int64 { return int64(l>>16&0xff) * 1000 }

// Label names a Window or a Period.
func (c *Counter) Label() Label {
	which := Label(c.Measures[0])
	if c.Kind == Window {
		return WindowLabel | which<<8 | Label(c.Span/1000)<<16
	}
	if c.Personal {
		which |= 0x80
	}
	return PeriodLabel | which<<8 | Label(min((c.End-c.Start)/60_000, 0xffff))<<16 | Label(c.End/60_000)<<32
}

// Gauge names the level that a bucket or a fixed window keeps beside the window with this label.
func (l Label) Gauge(number uint8, fixed bool) Label {
	if fixed {
		number |= 0x80
	}
	return l&^0xff | GaugeLabel | Label(number)<<24
}

// BurstOf names the bursts of the policy that has an id.
func BurstOf(owner string) Label {
	sum := fnv.New32a()
	_, _ = sum.Write([]byte(owner))
	return BurstLabel | Label(sum.Sum32()&0xffffff00)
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
	// Gauge, below 128, tells apart the levels that buckets and fixed windows keep on one counter.
	// Limits that share one must share a lane, an algorithm and a size.
	Gauge uint8
	// Soft makes the limit note a breach in place of denying.
	Soft bool
	// Watch, if above zero, is the usage from which Admit and Settle add a note.
	Watch int64
	// Gate, if set, makes the limit apply only while a Period is full enough.
	Gate *Gate
	// Burst, if set, lets a hard limit on a Window grow for a while.
	Burst *Burst
}

// Gate is a condition on a Period of the same scope.
type Gate struct {
	// Counter is the Period's place in the shape.
	Counter int
	Level   int64
}

// Burst is a larger size that a limit takes on when it would deny. A scope's limits with the same
// Label begin and end a burst together.
type Burst struct {
	Size
	Label    Label
	Duration int64
	Cooldown int64
	PerDay   int64
	// DayEnd is when the count of bursts starts again.
	DayEnd int64
}
