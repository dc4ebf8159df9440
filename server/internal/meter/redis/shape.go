package redis

import (
	"encoding/binary"
	"fmt"
	"maps"
	"strings"
	"unique"

	"github.com/weir-limits/weir/server/internal/meter"
	"github.com/weir-limits/weir/server/internal/meter/state"
)

// In a script, a scope is a list. lua/record.lua fills its first places. Then come the numbers that
// the script's verb needs, the place of the family's field, and the shape's own numbers.
const (
	firstGiven  = 6
	verbNumbers = 6
	familyPlace = firstGiven + verbNumbers
)

// wireShape is a shape as the scripts take it.
type wireShape struct {
	// packed describes the counters. It leaves out what tends to differ between scopes, such as
	// capacities, so that a call has few distinct ones to unpack.
	packed unique.Handle[string]
	// numbers has what packed leaves out.
	numbers string
	// logs has the start of the name of each window's log.
	logs  []string
	slots bool
	// mergeWithin is the stretch of time, in microseconds, whose requests can share a correction, or 0
	// if each needs its own.
	mergeWithin meter.Instant
}

// slotsOnly is the shape for a scope in which nothing but a slot is to be freed.
var slotsOnly = &meter.Shape{}

func wireOf(shape *meter.Shape) *wireShape {
	if cached, ok := shape.Encoded.Load().(*wireShape); ok {
		return cached
	}
	wire := newLayout().describe(shape)
	shape.Encoded.Store(wire)
	return wire
}

// layout gives places to the runs of a record, and to a shape's numbers.
type layout struct {
	format, blank       string
	next                int
	labels, labelPlaces []any
	places              map[meter.Label]int
	numbers             []byte
}

func newLayout() *layout {
	return &layout{format: "<d", blank: strings.Repeat("\x00", 8), next: 2, places: map[meter.Label]int{}}
}

// run returns the place of the first number of a label's run.
func (l *layout) run(label meter.Label) int {
	if _, placed := l.places[label]; !placed {
		text, size := string(binary.LittleEndian.AppendUint64(nil, uint64(label))), runSizes[label.Sort()]
		l.labels, l.labelPlaces = append(l.labels, text), append(l.labelPlaces, l.next)
		l.format, l.blank = l.format+"c8"+strings.Repeat("d", size), l.blank+text+strings.Repeat("\x00", 8*size)
		l.places[label], l.next = l.next+1, l.next+1+size
	}
	return l.places[label]
}

// number returns the place of a new number of the shape.
func (l *layout) number(value int64) int {
	l.numbers = appendNumbers(l.numbers, value)
	return familyPlace + len(l.numbers)/8
}

// amountPlace is where a scope's list has its sum of a measure.
func amountPlace(measure meter.Measure) int { return firstGiven + int(measure-meter.Requests) }

func logPrefix(window meter.Label) string {
	return logField + string([]byte{byte(window >> 8), byte(window >> 16)})
}

func (l *layout) describe(shape *meter.Shape) *wireShape {
	wire, whole := &wireShape{mergeWithin: 1_000_000}, table{}
	windows, periods, limits := []any{}, []any{}, []any{}
	for c := range shape.Counters {
		counter, gauges := &shape.Counters[c], map[uint8]table{}
		switch counter.Kind {
		case meter.Window:
			windows, wire.logs = append(windows, l.window(counter, gauges)), append(wire.logs, logPrefix(counter.Label()))
			if len(gauges) > 0 {
				wire.mergeWithin = 0
			} else if counter.Span < 60_000 {
				wire.mergeWithin = min(wire.mergeWithin, 1000)
			}
		case meter.Period:
			periods = append(periods, table{"at": l.run(counter.Label()), "measure": amountPlace(counter.Measures[0]),
				"starts": counter.Start, "ends": counter.End, "since": l.number(counter.Since), "revision": l.number(counter.Revision)})
		case meter.Slots:
			wire.slots, whole["slots"] = true, l.number(slotsThatMatter(counter))
		}
		for i := range counter.Limits {
			if limit := &counter.Limits[i]; !limit.Soft {
				limits = append(limits, l.limit(shape, counter, limit, gauges[limit.Gauge]))
			}
		}
	}
	if shape.Family != "" {
		whole["family"] = familyPlace
	}
	maps.Copy(whole, table{"windows": windows, "periods": periods, "limits": limits, "labels": l.labels, "labelPlaces": l.labelPlaces,
		"format": l.format, "blank": l.blank, "given": fmt.Sprint("<", strings.Repeat("d", verbNumbers), "I2", strings.Repeat("d", len(l.numbers)/8))})
	wire.packed, wire.numbers = unique.Make(string(whole.pack())), string(l.numbers)
	return wire
}

// slotsThatMatter is the most slots that a scope can hold without any limit taking notice.
func slotsThatMatter(counter *meter.Counter) int64 {
	most := meter.MaxAmount
	for _, limit := range counter.Limits {
		if most = min(most, limit.Capacity); limit.Watch > 0 {
			most = min(most, limit.Watch-1)
		}
	}
	return most
}

// window describes a window, and puts its gauges in a map by their numbers.
func (l *layout) window(counter *meter.Counter, gauges map[uint8]table) table {
	window := table{"at": l.run(counter.Label()), "span": counter.Span, "logPrefix": logPrefix(counter.Label()), "measureA": amountPlace(counter.Measures[0])}
	if counter.Measures[1] != meter.Nothing {
		window["measureB"] = amountPlace(counter.Measures[1])
	}
	list := []any{}
	for i := range counter.Limits {
		if !state.FirstOnGauge(counter, i) {
			continue
		}
		limit := &counter.Limits[i]
		gauge := table{"at": l.run(state.GaugeOf(counter, limit)), "lane": limit.Lane, "scale": counter.Span, "threshold": l.number(limit.Threshold)}
		if limit.Algorithm == meter.Fixed {
			gauge["fixed"], gauge["span"], gauge["scale"] = true, counter.Span, 1
		}
		if limit.Burst != nil {
			gauge["burst"] = table{"at": l.run(limit.Burst.Label), "threshold": limit.Burst.Threshold}
		}
		gauges[limit.Gauge], list = gauge, append(list, gauge)
	}
	window["gauges"] = list
	return window
}

func (l *layout) limit(shape *meter.Shape, counter *meter.Counter, limit *meter.Limit, gauge table) table {
	described := table{"measure": amountPlace(counter.Measures[limit.Lane]), "capacity": l.number(limit.Capacity)}
	switch {
	case counter.Kind == meter.Slots:
		described["used"] = 1
	case limit.Algorithm == meter.Sliding:
		described["used"] = l.run(counter.Label()) + limit.Lane
	default:
		described["gauge"], described["threshold"], described["leaky"] = gauge, gauge["threshold"], limit.Algorithm == meter.LeakyBucket
	}
	if gate := limit.Gate; gate != nil {
		period := &shape.Counters[gate.Counter]
		described["gate"] = table{"used": l.run(period.Label()), "measure": amountPlace(period.Measures[0]), "level": gate.Level}
	}
	if burst := limit.Burst; burst != nil {
		described["burst"] = table{"at": l.run(burst.Label), "threshold": burst.Threshold, "capacity": burst.Capacity,
			"duration": burst.Duration, "cooldown": burst.Cooldown, "perDay": burst.PerDay, "dayEnd": burst.DayEnd}
	}
	return described
}
