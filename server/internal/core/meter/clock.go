package meter

import (
	"sync"
	"time"
)

// MaxLead is the furthest that the meter's time may run ahead of its source. Past that, what the
// meter holds is taken to come from a wrong clock, and is dropped as if it had been lost.
const MaxLead Instant = 25 * 3600 * 1_000_000

// Floor keeps time from going back. It runs on from the latest instant that it has been shown, 1%
// slower than its source. So it stays just behind a healthy clock, and after a step back it carries
// time forward until that clock has caught up. Its zero value is ready to use.
type Floor struct {
	mu sync.Mutex
	// latest is the latest instant shown. It has since run on for some time, as of the reading.
	latest  Instant
	since   time.Duration
	reading time.Time
}

// Raise shows the floor an instant that has passed, at a reading of its source, and returns the
// earliest instant that it can be now.
func (f *Floor) Raise(passed Instant, reading time.Time) Instant {
	f.mu.Lock()
	defer f.mu.Unlock()
	if elapsed := reading.Sub(f.reading); f.latest > 0 && elapsed > 0 {
		f.since += elapsed - elapsed/100
	}
	f.reading = reading
	earliest := max(f.latest, Instant(f.latest.Millis()+f.since.Milliseconds())*1000)
	if passed > earliest || earliest-passed > MaxLead && passed > 0 {
		f.latest, f.since, earliest = passed, 0, passed
	}
	return earliest
}

// At is Raise with nothing new to show.
func (f *Floor) At(reading time.Time) Instant { return f.Raise(0, reading) }

// InstantOf rounds a time down to the meter's clock.
func InstantOf(t time.Time) Instant { return Instant(t.UnixMilli() * 1000) }
