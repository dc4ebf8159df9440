package redis

import (
	"cmp"
	"slices"
	"strings"
	"unique"

	"github.com/cespare/xxhash/v2"

	"github.com/weir-limits/weir/server/internal/core/meter"
	"github.com/weir-limits/weir/server/internal/core/meter/state"
)

// level is one of the numbers in a record's head.
type level struct {
	label meter.Label
	// It grows by scale for each of a measure, and falls by drain each millisecond. Every limit has room
	// while it is below ceiling.
	measure               meter.Measure
	scale, drain, ceiling int64
	// revision is a period's, and rate a gauge's.
	revision, rate int64
	// open marks a period's second level, which is what its open reservations hold.
	open bool
}

// wireShape is a shape as the scripts take it.
type wireShape struct {
	// packed describes the counters. It leaves out what tends to differ between scopes, such as
	// capacities, so that a call has few distinct ones. numbers has what it leaves out.
	packed  unique.Handle[string]
	numbers string
	// stamp is a digest of both, by which a record's head says what it was made for.
	stamp int64
	// levels has those of the windows, then those of the periods, any blanks, and then the gauges.
	levels []level
	// windows has the measures of each window.
	windows [][2]meter.Measure
	// gauged says that there is a gauge, and leaky that one of them is a hard leaky bucket, which has no ceiling.
	gauged, leaky bool
	// slots says that a reservation holds one. No limit takes notice of up to mostSlots.
	slots     bool
	mostSlots int64
	// mergeWithin is the stretch of time whose requests can share a correction, or 0 if each needs its own.
	mergeWithin meter.Instant
}

// slotsOnly is the shape for a scope in which nothing but a slot is to be freed.
var slotsOnly = &meter.Shape{}

func wireOf(shape *meter.Shape) *wireShape {
	if cached, ok := shape.Encoded.Load().(*wireShape); ok {
		return cached
	}
	d := &describer{wireShape: &wireShape{mergeWithin: 1_000_000, mostSlots: meter.MaxAmount}, shape: shape}
	d.describe()
	shape.Encoded.Store(d.wireShape)
	return d.wireShape
}

// describer makes a wireShape.
type describer struct {
	*wireShape
	shape  *meter.Shape
	gauges []any
	bursts []any
}

func stored(label meter.Label) string { return string(appendLittle(nil, int64(label), 8)) }

// number returns the place of a new one of the shape's numbers.
func (d *describer) number(value int64) int {
	d.numbers += string(appendNumbers(nil, value))
	return len(d.numbers) / 8
}

// level adds the level of a counter's lane, or of one gauge on that.
func (d *describer) level(c, lane int, gauge *meter.Limit) {
	counter := &d.shape.Counters[c]
	l := level{label: counter.Label(), measure: counter.Measures[lane], scale: 1, ceiling: meter.MaxAmount, revision: counter.Revision}
	for _, limit := range counter.Limits {
		onGauge := limit.Algorithm != meter.Sliding
		if limit.Lane == lane && !limit.Soft && limit.Gate == nil && onGauge == (gauge != nil) && (!onGauge || limit.Gauge == gauge.Gauge) {
			l.ceiling = min(l.ceiling, limit.Capacity)
		}
	}
	// A gated limit is left out, so its gate must stay shut.
	for _, other := range d.shape.Counters {
		for _, limit := range other.Limits {
			if limit.Gate != nil && limit.Gate.Counter == c && !limit.Soft {
				l.ceiling = min(l.ceiling, limit.Gate.Level)
			}
		}
	}
	if gauge != nil {
		if l.label, l.rate = state.GaugeOf(counter, gauge), gauge.Threshold; gauge.Algorithm != meter.Fixed {
			// Even an amount of zero needs room for one.
			l.scale, l.drain, l.ceiling = counter.Span, gauge.Threshold, min(l.ceiling-1, never/counter.Span)*counter.Span
		}
	}
	d.levels = append(d.levels, l)
}

func (d *describer) describe() {
	var windows, periods, limits, levels, labels []any
	whole, rollsUntil := table{}, int64(never)
	for c := range d.shape.Counters {
		counter, gauges := &d.shape.Counters[c], map[uint8]table{}
		switch counter.Kind {
		case meter.Window:
			windows = append(windows, d.window(c, gauges))
		case meter.Period:
			d.level(c, 0, nil)
			d.levels = append(d.levels, level{label: counter.Label(), measure: counter.Measures[0], scale: 1, ceiling: meter.MaxAmount, open: true})
			rollsUntil = min(rollsUntil, counter.End)
			periods = append(periods, table{"label": stored(counter.Label()), "measure": int(counter.Measures[0]),
				"starts": counter.Start, "ends": counter.End, "since": d.number(counter.Since), "revision": d.number(counter.Revision)})
		case meter.Slots:
			for _, limit := range counter.Limits {
				if d.mostSlots = min(d.mostSlots, limit.Capacity); limit.Watch > 0 {
					d.mostSlots = min(d.mostSlots, limit.Watch-1)
				}
			}
			d.slots, whole["slots"] = true, d.number(d.mostSlots)
		}
		for i := range counter.Limits {
			if burst := counter.Limits[i].Burst; burst != nil && !slices.Contains(d.bursts, any(stored(burst.Label))) {
				d.bursts = append(d.bursts, stored(burst.Label))
			}
			if counter.Limits[i].Algorithm == meter.Fixed {
				rollsUntil = 0
			}
			if limit := &counter.Limits[i]; !limit.Soft {
				limits = append(limits, d.limit(counter, limit, gauges[limit.Gauge]))
			}
		}
	}
	slices.SortStableFunc(d.levels, func(a, b level) int { return cmp.Compare(a.label.Sort(), b.label.Sort()) })
	// A run finds its levels by its place, so the runs are listed from the levels. Bursts have none.
	for _, l := range d.levels {
		labels = append(labels, stored(l.label))
	}
	for steady := len(d.levels) - len(d.gauges); steady < leastLevels; steady++ {
		d.levels = slices.Insert(d.levels, steady, level{ceiling: 1})
	}
	for _, l := range d.levels {
		levels = append(levels, table{"measure": int(l.measure), "scale": l.scale})
	}
	labels = append(slices.Compact(labels), d.bursts...)
	whole["windows"], whole["periods"], whole["gauges"], whole["bursts"] = windows, periods, d.gauges, d.bursts
	whole["limits"], whole["levels"], whole["labels"] = limits, levels, labels
	whole["rollsUntil"] = rollsUntil
	whole["givenSize"], whole["correctionSize"] = len(d.numbers), 17+48*len(windows)+24*len(periods)
	whole["given"] = "<" + strings.Repeat("d", len(d.numbers)/8)
	d.packed = unique.Make(string(whole.pack()))
	// The script adds the epoch to it, and the sum must be exact.
	d.stamp = int64(xxhash.Sum64String(d.packed.Value()+d.numbers) >> 13)
}

// window describes a window, and puts its gauges in a map by their numbers.
func (d *describer) window(c int, gauges map[uint8]table) table {
	counter := &d.shape.Counters[c]
	d.windows = append(d.windows, counter.Measures)
	d.level(c, 0, nil)
	d.level(c, 1, nil)
	if counter.Span < 60_000 {
		d.mergeWithin = min(d.mergeWithin, 1000)
	}
	var list []any
	for i := range counter.Limits {
		if state.FirstOnGauge(counter, i) {
			limit := &counter.Limits[i]
			d.level(c, limit.Lane, limit)
			gauges[limit.Gauge] = d.gauge(counter, limit)
			list, d.gauges = append(list, gauges[limit.Gauge]), append(d.gauges, gauges[limit.Gauge])
		}
	}
	return table{"label": stored(counter.Label()), "span": counter.Span,
		"measureA": int(counter.Measures[0]), "measureB": int(counter.Measures[1]), "gauges": list}
}

func (d *describer) gauge(counter *meter.Counter, limit *meter.Limit) table {
	gauge := table{"label": stored(state.GaugeOf(counter, limit)), "window": stored(counter.Label()), "lane": limit.Lane,
		"scale": counter.Span, "threshold": d.number(limit.Threshold)}
	if limit.Algorithm == meter.Fixed {
		gauge["fixed"], gauge["span"], gauge["scale"] = true, counter.Span, 1
	}
	if limit.Burst != nil {
		gauge["burst"] = table{"label": stored(limit.Burst.Label), "threshold": limit.Burst.Threshold}
	}
	d.gauged, d.leaky, d.mergeWithin = true, d.leaky || limit.Algorithm == meter.LeakyBucket && !limit.Soft && limit.Gate == nil, 0
	return gauge
}

func (d *describer) limit(counter *meter.Counter, limit *meter.Limit, gauge table) table {
	described := table{"measure": int(counter.Measures[limit.Lane]), "capacity": d.number(limit.Capacity)}
	if limit.Algorithm != meter.Sliding {
		described["gauge"], described["threshold"], described["leaky"] = gauge, gauge["threshold"], limit.Algorithm == meter.LeakyBucket
	} else if counter.Kind != meter.Slots {
		// A run's first numbers, after its label, are what its lanes hold.
		described["label"], described["place"] = stored(counter.Label()), 2+limit.Lane
	}
	if gate := limit.Gate; gate != nil {
		period := &d.shape.Counters[gate.Counter]
		described["gate"] = table{"label": stored(period.Label()), "measure": int(period.Measures[0]), "level": gate.Level}
	}
	if burst := limit.Burst; burst != nil {
		described["burst"] = table{"label": stored(burst.Label), "threshold": burst.Threshold, "capacity": burst.Capacity,
			"duration": burst.Duration, "cooldown": burst.Cooldown, "perDay": burst.PerDay, "dayEnd": burst.DayEnd}
	}
	return described
}
