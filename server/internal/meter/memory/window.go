package memory

import (
	"math"
	"slices"

	"github.com/weir-limits/weir/server/internal/meter"
)

// window is a log with an entry for each slice of time that saw usage.
type window struct {
	expiry
	span, born int64
	// last is the time of the latest charge.
	last    int64
	total   [2]int64
	entries []entry
	gauges  []gauge
	// stored says that the window is in its table.
	stored bool
}

// entry leaves the window one span after its slice's last charge.
type entry struct {
	time    int64
	amounts [2]int64
}

// gauge is the level that a bucket or a fixed window keeps beside the log. A bucket's level is
// scaled by the span, so that a millisecond drains a whole number. It is a float, with each product
// rounded explicitly, so that it matches the Lua meter at any size.
type gauge struct {
	id          uint8
	fixed       bool
	lane        int
	level, rate float64
	stamp       int64
}

func (w *window) sliceOf(time int64) int64 { return time * meter.Slices / w.span }

func (s *space) window(counter meter.Counter) *window {
	w, ok := s.windows.get(counter.Name, s.now)
	if !ok {
		return &window{span: counter.Span, born: s.now}
	}
	for len(w.entries) > 0 && w.entries[0].time+w.span <= s.now {
		w.total[0] -= w.entries[0].amounts[0]
		w.total[1] -= w.entries[0].amounts[1]
		w.entries = w.entries[1:]
	}
	return w
}

// store keeps a window that has changed, with its new gauges.
func (s *space) store(name string, w *window, gauges []gauge) {
	w.gauges, w.expiry = gauges, expiry(w.last+w.span)
	for _, g := range gauges {
		if !g.fixed {
			w.expiry = max(w.expiry, expiry(min(float64(g.stamp)+math.Ceil(g.level/g.rate), 1<<47)))
		}
	}
	if !w.stored {
		w.stored = true
		s.windows.put(name, w)
	}
}

// gauge returns a limit's gauge. One that the last write did not keep is made from the log, as if
// its algorithm had been in force all along.
func (w *window) gauge(limit *meter.Limit) gauge {
	fixed := limit.Algorithm == meter.Fixed
	for _, g := range w.gauges {
		if g.id == limit.Gauge && g.fixed == fixed {
			return g
		}
	}
	g := gauge{id: limit.Gauge, fixed: fixed, lane: limit.Lane, rate: float64(limit.Threshold)}
	for _, e := range w.entries {
		g.level, _ = g.at(e.time, w.span, limit.Threshold)
		g.stamp = e.time
		g.add(e.amounts[limit.Lane], w.span)
	}
	return g
}

// at returns the level at a time, and the rate at which it drains. A bucket drains at the higher of
// its old and new rates until it is next written.
func (g *gauge) at(now, span, threshold int64) (level, rate float64) {
	if g.fixed {
		if g.stamp/span >= now/span {
			return g.level, 0
		}
		return 0, 0
	}
	rate = max(g.rate, float64(threshold))
	return max(0, g.level-float64(float64(max(0, now-g.stamp))*rate)), rate
}

func (g *gauge) add(amount, span int64) {
	if g.fixed {
		span = 1
	}
	g.level += float64(float64(amount) * float64(span))
}

func (w *window) probe(now int64, limit *meter.Limit, size meter.Size, need int64) (p probe) {
	if limit.Algorithm == meter.Sliding {
		p.used = w.total[limit.Lane]
		p.room = size.Capacity - p.used
		if p.used > 0 {
			p.reset = w.last + w.span - now
		}
		for i, excess := 0, need-p.room; excess > 0; i++ {
			excess -= w.entries[i].amounts[limit.Lane]
			p.wait = w.entries[i].time + w.span - now
		}
		return p
	}
	g := w.gauge(limit)
	level, rate := g.at(now, w.span, size.Threshold)
	if g.fixed {
		p = probe{used: int64(level), room: size.Capacity - int64(level), reset: w.span - now%w.span}
		if need > p.room {
			p.wait = p.reset
		}
		return p
	}
	span := float64(w.span)
	p.used, p.reset = int64(math.Ceil(level/span)), int64(math.Ceil(level/rate))
	switch {
	case limit.Algorithm == meter.TokenBucket:
		p.room = size.Capacity - p.used
		p.wait = int64(max(0, math.Ceil((level-float64(float64(size.Capacity-need)*span))/rate)))
	case level > 0:
		p.wait = p.reset
	default:
		p.room = size.Capacity
	}
	return p
}

// advance returns the gauges of a counter's limits, brought to now. It must run before the log
// changes.
func (s *space) advance(w *window, shape *meter.Shape) (gauges []gauge) {
	for i := range shape.Limits {
		limit := &shape.Limits[i]
		if limit.Algorithm == meter.Sliding || slices.ContainsFunc(gauges, func(g gauge) bool { return g.id == limit.Gauge }) {
			continue
		}
		g, threshold := w.gauge(limit), s.sizeOf(limit).Threshold
		g.level, _ = g.at(s.now, w.span, threshold)
		g.stamp, g.rate = s.now, float64(threshold)
		gauges = append(gauges, g)
	}
	return gauges
}

func (w *window) charge(now int64, amounts [2]int64, gauges []gauge) {
	if len(w.entries) == 0 || w.sliceOf(w.last) < w.sliceOf(now) {
		w.entries = append(w.entries, entry{})
	}
	e := &w.entries[len(w.entries)-1]
	e.time, w.last = now, now
	for lane, amount := range amounts {
		e.amounts[lane] += amount
		w.total[lane] += amount
	}
	for i := range gauges {
		gauges[i].add(amounts[gauges[i].lane], w.span)
	}
}

// refund takes amounts out of the slice in which reserved was admitted, and reports whether that
// slice is still in the window.
func (w *window) refund(now, admitted int64, amounts, reserved [2]int64, gauges []gauge) bool {
	var since [2]int64
	i := len(w.entries) - 1
	for ; i >= 0 && w.sliceOf(w.entries[i].time) >= w.sliceOf(admitted); i-- {
		since[0] += w.entries[i].amounts[0]
		since[1] += w.entries[i].amounts[1]
	}
	if i++; admitted < w.born || i == len(w.entries) || w.sliceOf(w.entries[i].time) != w.sliceOf(admitted) {
		return false
	}
	e := &w.entries[i]
	for lane := range amounts {
		amounts[lane] = min(amounts[lane], e.amounts[lane])
		e.amounts[lane] -= amounts[lane]
		w.total[lane] -= amounts[lane]
	}
	span := float64(w.span)
	for i := range gauges {
		g := &gauges[i]
		refund, others := float64(amounts[g.lane]), float64(max(0, since[g.lane]-reserved[g.lane]))
		if !g.fixed {
			// What others have taken since the admission stays, so a refill is never refunded again.
			g.level = max(g.level-float64(refund*span), min(g.level, others*span))
		} else if admitted/w.span == now/w.span {
			g.level = max(0, g.level-refund)
		}
	}
	return true
}
