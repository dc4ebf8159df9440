package redis

import (
	"encoding/binary"
	"math"

	"github.com/weir-limits/weir/server/internal/meter"
	"github.com/weir-limits/weir/server/internal/meter/state"
)

// This file has the stored forms of a scope's record and of a window's log. lua/record.lua and
// lua/window.lua write them.

// These are how many numbers each sort of run has.
const windowRun, periodRun, gaugeRun, burstRun = 8, 6, 4, 3

var runSizes = [256]int{meter.WindowLabel: windowRun, meter.PeriodLabel: periodRun, meter.GaugeLabel: gaugeRun, meter.BurstLabel: burstRun}

const logHeader, entrySize = 6, 12

// parseRecord fills a record, and reuses its lists. An empty value is an empty record.
func parseRecord(r *state.Record, value string) error {
	*r = state.Record{Windows: r.Windows[:0], Periods: r.Periods[:0], Gauges: r.Gauges[:0], Bursts: r.Bursts[:0]}
	if value == "" {
		return nil
	}
	if len(value)%8 != 0 {
		return errCutShort
	}
	r.Slots = numbers(value).int(0)
	for rest := numbers(value[8:]); rest != ""; {
		label, n := meter.Label(rest.bits(0)), rest[8:]
		size := 8 * runSizes[label.Sort()]
		if size == 0 || len(n) < size {
			return errCutShort
		}
		switch rest = n[size:]; label.Sort() {
		case meter.WindowLabel:
			r.Windows = append(r.Windows, state.Window{Label: label, Total: [2]int64{n.int(0), n.int(1)}, Logged: [2]int64{n.int(2), n.int(3)},
				Born: n.int(4), Last: n.int(5), Due: n.int(6), Writes: n.int(7)})
		case meter.PeriodLabel:
			r.Periods = append(r.Periods, state.Period{Label: label, Used: n.int(0), Touched: n.int(1) == 1,
				Checkpoint: meter.Instant(n.int(2)), Revision: n.int(3), Base: n.int(4), Version: n.int(5)})
		case meter.GaugeLabel:
			r.Gauges = append(r.Gauges, state.Gauge{Label: label, Level: n.float(0), Rate: n.float(1), Stamp: n.int(2), Writes: n.int(3)})
		case meter.BurstLabel:
			r.Bursts = append(r.Bursts, state.Burst{Label: label, Ends: n.int(0), DayEnd: n.int(1), Begun: n.int(2)})
		}
	}
	return nil
}

// packRecord is for the import, which brings no periods.
func packRecord(r *state.Record) string {
	b := appendNumbers(nil, r.Slots)
	for _, w := range r.Windows {
		b = appendNumbers(appendLittle(b, int64(w.Label), 8), w.Total[0], w.Total[1], w.Logged[0], w.Logged[1], w.Born, w.Last, w.Due, w.Writes)
	}
	for _, g := range r.Gauges {
		b = binary.LittleEndian.AppendUint64(appendLittle(b, int64(g.Label), 8), math.Float64bits(g.Level))
		b = appendNumbers(b, int64(g.Rate), g.Stamp, g.Writes)
	}
	for _, burst := range r.Bursts {
		b = appendNumbers(appendLittle(b, int64(burst.Label), 8), burst.Ends, burst.DayEnd, burst.Begun)
	}
	return string(b)
}

// appendLog adds the entries of a stored log. Their times are kept modulo 65536, and are no later than
// the window's last charge.
func appendLog(entries []state.Entry, value string, last int64) []state.Entry {
	for at := logHeader; at+entrySize <= len(value); at += entrySize {
		entry := value[at : at+entrySize]
		entries = append(entries, state.Entry{Time: last - (last-int64(little(entry[:2])))&0xffff, Amounts: [2]int64{int64(little(entry[2:7])), int64(little(entry[7:]))}})
	}
	return entries
}

func packLog(w *state.Window) string {
	b := appendLittle(nil, w.Last, logHeader)
	for _, entry := range w.Log {
		b = appendLittle(appendLittle(appendLittle(b, entry.Time, 2), entry.Amounts[0], 5), entry.Amounts[1], 5)
	}
	return string(b)
}
