package redis

import (
	"strings"

	"github.com/weir-limits/weir/server/internal/core/meter"
	"github.com/weir-limits/weir/server/internal/core/meter/state"
)

// format1 reads the values of format 1, which had a field for each counter, and gathers them by scope.
type format1 struct {
	records map[string]*state.Record
	// windows and logs are by the old name, since a long log had a field of its own.
	windows map[string]oldWindow
	logs    map[string]string
	// holding has the nonces of the reservations whose slots had not been released.
	holding map[meter.Nonce]bool
	counted map[meter.ID]bool
	// latest is the latest instant met.
	latest meter.Instant
}

type oldWindow struct {
	scope string
	state.Window
	gauges []state.Gauge
	// width names the form of the log's entries, and log is empty if they are in a field of their own.
	width int
	log   string
}

func newFormat1() *format1 {
	return &format1{records: map[string]*state.Record{}, windows: map[string]oldWindow{}, logs: map[string]string{}, holding: map[meter.Nonce]bool{}, counted: map[meter.ID]bool{}}
}

func (f *format1) record(scope string) *state.Record {
	if f.records[scope] == nil {
		f.records[scope] = &state.Record{}
	}
	return f.records[scope]
}

// addCounter takes a field of the counters. Its name is a letter for its sort, and then what names the
// scope: two bytes, and two texts after their sizes. A window's name goes on with its first measure and
// its end user or address, and a burst's with its policy's owner.
func (f *format1) addCounter(name, value string) error {
	if name == "" || !strings.Contains("\x00smb", name[:1]) {
		return nil
	}
	v, rest := &cursor{rest: value}, &cursor{rest: name[1:]}
	if v.take(6); name[0] == 0 {
		f.logs[name[1:]] = v.rest
		return v.err()
	}
	rest.take(2)
	rest.take(rest.varint())
	rest.take(rest.varint())
	scope := "c" + name[1:len(name)-len(rest.rest)]
	if name[0] == 'b' {
		burst := state.Burst{Label: meter.BurstOf(rest.rest), Ends: int64(v.float()), DayEnd: int64(v.float()), Begun: int64(v.float())}
		if v.short || rest.short {
			return errCutShort
		}
		f.record(scope).Bursts = append(f.record(scope).Bursts, burst)
		return nil
	}
	counter := meter.Counter{Kind: meter.Window, Measures: [2]meter.Measure{meter.Measure(rest.varint())}, Span: map[byte]int64{'s': 1000, 'm': 60_000}[name[0]]}
	w := readOldWindow(v, counter.Label())
	if w.scope = scope + rest.rest; v.short || rest.short {
		return errCutShort
	}
	f.windows[name], f.latest = w, max(f.latest, meter.Instant(w.Last*1000))
	return nil
}

func readOldWindow(v *cursor, label meter.Label) (w oldWindow) {
	w.Label, w.Writes, w.Born, w.Last = label, 1, v.int(6), v.int(6)
	v.take(6)
	w.width = int(v.int(1))
	w.Total, w.Logged = [2]int64{v.littleFloat(), v.littleFloat()}, [2]int64{v.littleFloat(), v.littleFloat()}
	w.log = v.take(little(v.take(2)))
	for v.rest != "" {
		gauge := label.Gauge(uint8(v.int(1)), v.int(1) == 1)
		w.gauges = append(w.gauges, state.Gauge{Label: gauge, Writes: 1, Level: v.float(), Stamp: int64(v.float()), Rate: v.float()})
	}
	return w
}

// addSlot takes a member of the set of slots, which ends in its reservation's nonce.
func (f *format1) addSlot(member string) error {
	var nonce meter.Nonce
	if len(member) < len(nonce) {
		return errCutShort
	}
	copy(nonce[:], member[len(member)-len(nonce):])
	f.holding[nonce] = true
	return nil
}

// addReservation takes an open reservation, after all of the slots.
func (f *format1) addReservation(id, value string) (*open, error) {
	v, held := &cursor{rest: value}, &open{}
	copy(held.ID[:], id)
	held.At, held.Expires, held.shared = meter.Instant(v.int(7)), v.int(6), v.int(1) == 1
	copy(held.Nonce[:], v.take(8))
	slots := &cursor{rest: v.take(uint64(v.int(2)))}
	for held.Payload = []byte(v.take(uint64(v.int(2)))); slots.rest != "" && f.holding[held.Nonce]; {
		held.slots = append(held.slots, slots.take(uint64(slots.int(2))))
	}
	if v.short || slots.short {
		return nil, errCutShort
	}
	// A scan may return a field twice.
	if !f.counted[held.ID] {
		for _, scope := range held.slots {
			f.record(scope).Slots++
		}
	}
	f.counted[held.ID], f.latest = true, max(f.latest, held.At)
	return held, nil
}

// finish returns the records by scope.
func (f *format1) finish() map[string]*state.Record {
	const apart = 4
	for name, w := range f.windows {
		if w.width > apart {
			w.width, w.log = w.width-apart, f.logs[name]
		}
		for log := (&cursor{rest: w.log}); log.rest != ""; {
			entry := state.Entry{Time: log.int(2)}
			switch w.width {
			case 1:
				entry.Amounts = [2]int64{log.int(1), log.int(2)}
			case 2:
				entry.Amounts = [2]int64{log.int(2), log.int(4)}
			default:
				entry.Amounts = [2]int64{int64(log.float()), int64(log.float())}
			}
			w.Log = append(w.Log, entry)
		}
		// Format 1 dropped a long log once all of it had left the window.
		if len(w.Log) == 0 {
			w.Total, w.Logged = [2]int64{w.Total[0] - w.Logged[0], w.Total[1] - w.Logged[1]}, [2]int64{}
		}
		r := f.record(w.scope)
		r.Windows, r.Gauges = append(r.Windows, w.Window), append(r.Gauges, w.gauges...)
	}
	return f.records
}
