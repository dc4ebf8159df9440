package redis

import (
	"encoding/binary"
	"math"

	"github.com/weir-limits/weir/server/internal/core/meter"
	"github.com/weir-limits/weir/server/internal/core/meter/state"
)

// This file has the stored form of a scope's record, which lua/head.lua and lua/record.lua describe.

// These are the places of a head's numbers.
const (
	slotsAt, lastAt, admitsAt, drainedAt, levelsAt = 0, 1, 2, 3, 7

	leastLevels = 4
	headSize    = 8 * (levelsAt + leastLevels)
)

// runSizes has how many numbers each sort of run has. A window's are followed by its log.
var runSizes = [256]int{meter.WindowLabel: 8, meter.PeriodLabel: 7, meter.GaugeLabel: 4, meter.BurstLabel: 3}

const entrySize = 12

// parseRecord fills an empty record from its runs, and from its head unless that is empty. The entries of
// its logs are appended to entries.
func parseRecord(r *state.Record, head, runs string, entries *[]state.Entry) error {
	v, h, level := &cursor{rest: runs}, numbers(head), levelsAt
	if head != "" && (len(head) < headSize || runs == "") {
		return errCutShort
	}
	own := int(little(v.take(min(1, uint64(len(runs)))))) * int(flag(head != ""))
	if head != "" {
		r.Slots = h.int(slotsAt)
	}
	for ; v.rest != ""; own-- {
		label := meter.Label(little(v.take(8)))
		n := numbers(v.take(uint64(8 * runSizes[label.Sort()])))
		if label.Sort() == meter.GaugeLabel {
			level = max(level, levelsAt+leastLevels)
		}
		if levels := [...]int{meter.WindowLabel: 2, meter.PeriodLabel: 2, meter.GaugeLabel: 1, meter.BurstLabel: 0}; n == "" || own > 0 && len(head) < 8*(level+levels[label.Sort()]) {
			return errCutShort
		}
		switch label.Sort() {
		case meter.WindowLabel:
			w := state.Window{Label: label, Total: [2]int64{n.int(0), n.int(1)}, Logged: [2]int64{n.int(2), n.int(3)}, Born: n.int(4), Last: n.int(5), Due: n.int(6), Writes: n.int(7)}
			if own > 0 {
				levels := [2]int64{h.int(level), h.int(level + 1)}
				w.Writes, w.Last, level = w.Writes+int64(flag(levels != w.Total)), h.int(lastAt), level+2
				w.Total = [2]int64{max(levels[0], w.Logged[0]), max(levels[1], w.Logged[1])}
			}
			w.Log = readLog(v.take(little(v.take(2))), w.Last, entries)
			r.Windows = append(r.Windows, w)
		case meter.PeriodLabel:
			p := state.Period{Label: label, Used: n.int(0), Touched: n.int(1) == 1, Checkpoint: meter.Instant(n.int(2)), Revision: n.int(3), Base: n.int(4), Version: n.int(5), Open: n.int(6)}
			if own > 0 {
				p.Touched = p.Touched || h.int(admitsAt) > 0 || h.int(level) != p.Used || h.int(level+1) != p.Open
				p.Used, p.Open, level = max(h.int(level), p.Base), max(h.int(level+1), 0), level+2
			}
			r.Periods = append(r.Periods, p)
		case meter.GaugeLabel:
			g := state.Gauge{Label: label, Level: n.float(0), Rate: n.float(1), Stamp: n.int(2), Writes: n.int(3)}
			if own > 0 {
				g.Level, g.Stamp, level = h.float(level), h.int(drainedAt), level+1
				for _, w := range r.Windows {
					if w.Label == label.Window() {
						g.Writes = w.Writes
					}
				}
			}
			r.Gauges = append(r.Gauges, g)
		case meter.BurstLabel:
			r.Bursts = append(r.Bursts, state.Burst{Label: label, Ends: n.int(0), DayEnd: n.int(1), Begun: n.int(2)})
		}
	}
	return v.err()
}

// readLog reads entries, whose times are kept modulo 65536 and are no later than the window's last charge.
func readLog(log string, last int64, entries *[]state.Entry) []state.Entry {
	start := len(*entries)
	for ; len(log) >= entrySize; log = log[entrySize:] {
		*entries = append(*entries, state.Entry{Time: last - (last-int64(little(log[:2])))&0xffff, Amounts: [2]int64{int64(little(log[2:7])), int64(little(log[7:entrySize]))}})
	}
	return (*entries)[start:len(*entries):len(*entries)]
}

// fromHead fills an empty record from a head that holds for the shape. That is all that is needed of a
// scope in which every request has fitted.
func (w *wireShape) fromHead(r *state.Record, head string, epoch meter.Instant) error {
	if len(head) != 8*(levelsAt+len(w.levels)) {
		return errCutShort
	}
	h := numbers(head)
	r.Slots = h.int(slotsAt)
	for i := 0; i < len(w.levels); i++ {
		switch l := &w.levels[i]; l.label.Sort() {
		case meter.WindowLabel:
			r.Windows = append(r.Windows, state.Window{Label: l.label, Total: [2]int64{h.int(levelsAt + i), h.int(levelsAt + i + 1)}, Last: h.int(lastAt), Due: never})
			i++
		case meter.PeriodLabel:
			r.Periods = append(r.Periods, state.Period{Label: l.label, Used: h.int(levelsAt + i), Open: max(h.int(levelsAt+i+1), 0), Checkpoint: epoch, Revision: l.revision})
			i++
		case meter.GaugeLabel:
			r.Gauges = append(r.Gauges, state.Gauge{Label: l.label, Level: h.float(levelsAt + i), Rate: float64(l.rate), Stamp: h.int(drainedAt)})
		}
	}
	return nil
}

// packRecord is for the import, which brings no periods. The head holds for no time.
func packRecord(r *state.Record) (head, runs string) {
	b := []byte{0}
	for _, w := range r.Windows {
		b = appendNumbers(appendLittle(b, int64(w.Label), 8), w.Total[0], w.Total[1], w.Logged[0], w.Logged[1], w.Born, w.Last, w.Due, w.Writes)
		b = append16(b, entrySize*len(w.Log))
		for _, entry := range w.Log {
			b = appendLittle(appendLittle(appendLittle(b, entry.Time, 2), entry.Amounts[0], 5), entry.Amounts[1], 5)
		}
	}
	for _, g := range r.Gauges {
		b = binary.LittleEndian.AppendUint64(appendLittle(b, int64(g.Label), 8), math.Float64bits(g.Level))
		b = appendNumbers(b, int64(g.Rate), g.Stamp, g.Writes)
	}
	for _, burst := range r.Bursts {
		b = appendNumbers(appendLittle(b, int64(burst.Label), 8), burst.Ends, burst.DayEnd, burst.Begun)
	}
	return string(append(appendNumbers(nil, r.Slots), make([]byte, headSize-8)...)), string(b)
}
