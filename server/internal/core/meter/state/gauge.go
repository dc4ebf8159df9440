package state

import (
	"math"
	"slices"

	"github.com/weir-limits/weir/server/internal/core/meter"
)

// Gauge is the level that a bucket or a fixed window keeps beside a window's log. A bucket's level is
// scaled by the span, so that a millisecond drains a whole number. It is a float, with each product
// rounded explicitly, so that it matches Lua's at any size.
type Gauge struct {
	Label meter.Label
	// Level was right at Stamp, when the threshold was Rate.
	Level, Rate float64
	Stamp       int64
	// Writes is its window's. If they differ, the window has been used without this gauge.
	Writes int64
}

// GaugeOf is the label of a limit's gauge. A sliding limit has none.
func GaugeOf(counter *meter.Counter, limit *meter.Limit) meter.Label {
	return counter.Label().Gauge(limit.Gauge, limit.Algorithm == meter.Fixed)
}

// FirstOnGauge reports whether a counter's limit has a gauge that no earlier limit shares.
func FirstOnGauge(counter *meter.Counter, l int) bool {
	limit := &counter.Limits[l]
	return limit.Algorithm != meter.Sliding && !slices.ContainsFunc(counter.Limits[:l], func(earlier meter.Limit) bool {
		return earlier.Algorithm != meter.Sliding && earlier.Gauge == limit.Gauge
	})
}

func scale(limit *meter.Limit, span int64) float64 {
	if limit.Algorithm == meter.Fixed {
		return 1
	}
	return float64(span)
}

// gauge returns a limit's gauge, and its place in the record or -1. One that has not kept up with its
// window is made from the log, as if its algorithm had been in force all along.
func (r *Record) gauge(counter *meter.Counter, limit *meter.Limit) (Gauge, int) {
	w, g := r.window(counter), Gauge{Label: GaugeOf(counter, limit), Rate: float64(limit.Threshold)}
	i := slices.IndexFunc(r.Gauges, func(known Gauge) bool { return known.Label == g.Label })
	if i >= 0 && r.Gauges[i].Writes == w.Writes {
		return r.Gauges[i], i
	}
	for _, entry := range append(slices.Clip(w.Log), w.present()) {
		g.Level, _ = g.at(limit, counter.Span, limit.Threshold, entry.Time)
		g.Level, g.Stamp = g.Level+float64(float64(entry.Amounts[limit.Lane])*scale(limit, counter.Span)), entry.Time
	}
	return g, i
}

// at returns the level at a time, and the rate at which it drains. A bucket drains at the higher of
// its old and new rates until it is next written.
func (g *Gauge) at(limit *meter.Limit, span, threshold, now int64) (level, rate float64) {
	if limit.Algorithm == meter.Fixed {
		if g.Stamp/span < now/span {
			return 0, 0
		}
		return g.Level, 0
	}
	rate = max(g.Rate, float64(threshold))
	return max(0, g.Level-float64(float64(max(0, now-g.Stamp))*rate)), rate
}

// moveGauges brings a window's gauges to now and changes them. It must run before the window changes.
func (r *Record) moveGauges(counter *meter.Counter, now int64, w *Window, change func(*Gauge, *meter.Limit)) {
	for l := range counter.Limits {
		if !FirstOnGauge(counter, l) {
			continue
		}
		limit := &counter.Limits[l]
		g, i := r.gauge(counter, limit)
		if i < 0 {
			i, r.Gauges = len(r.Gauges), append(r.Gauges, g)
		}
		threshold := r.sizeOf(limit, now).Threshold
		g.Level, _ = g.at(limit, counter.Span, threshold, now)
		r.Gauges[i] = Gauge{Label: g.Label, Level: g.Level, Rate: float64(threshold), Stamp: now, Writes: w.Writes + 1}
		change(&r.Gauges[i], limit)
	}
	w.Writes++
}

// refund lowers a gauge that is at its Stamp. What others have taken since the admission stays in a
// bucket, so that a refill is never refunded again.
func (g *Gauge) refund(limit *meter.Limit, span, amount, others, admitted int64) {
	if limit.Algorithm != meter.Fixed {
		g.Level = max(g.Level-float64(float64(amount)*float64(span)), min(g.Level, float64(max(0, others))*float64(span)))
	} else if admitted/span == g.Stamp/span {
		g.Level = max(0, g.Level-float64(amount))
	}
}

// probeGauge is probe for a bucket or a fixed window.
func (r *Record) probeGauge(counter *meter.Counter, limit *meter.Limit, size meter.Size, need, now int64) (p probe) {
	g, _ := r.gauge(counter, limit)
	level, rate := g.at(limit, counter.Span, size.Threshold, now)
	if limit.Algorithm == meter.Fixed {
		p = probe{used: int64(level), room: size.Capacity - int64(level), reset: counter.Span - now%counter.Span}
		if need > p.room {
			p.wait = p.reset
		}
		return p
	}
	span := float64(counter.Span)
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
