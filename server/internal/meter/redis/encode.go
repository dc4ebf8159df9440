package redis

import (
	"encoding/binary"

	"github.com/tinylib/msgp/msgp"

	"github.com/weir-limits/weir/server/internal/meter"
)

const (
	// A script call is bounded so that Redis stays responsive, and Lua's unpack within its stack.
	maxOps      = 256
	maxCounters = 1500
	// unlimited stands for a missing limit on a plain window.
	unlimited = 1 << 60
	// headerSize is what the script puts before a reservation's body.
	headerSize = 14
	// longestListed is Redis's default hash-max-listpack-value.
	longestListed = 64
)

// encoder builds the argument of one script call. lua/state.lua describes the format.
type encoder struct {
	counters   map[string]int
	ids        map[meter.ID]int
	shapeOf    []string
	names      []byte
	idBytes    []byte
	shapes     []byte
	ops        []byte
	opItems    int
	body, call []byte
	// runCountAt is where in ops the length of the present run is, or 0 outside a run.
	run        run
	runCountAt int
}

func newEncoder() *encoder {
	return &encoder{counters: map[string]int{}, ids: map[meter.ID]int{}}
}

// encode takes as many operations from the front as one call can hold, and says how many.
func (e *encoder) encode(now int64, channel, workspace string, ops []*meter.Op) ([]byte, int) {
	clear(e.counters)
	clear(e.ids)
	e.shapeOf, e.names, e.idBytes, e.shapes, e.ops, e.opItems = e.shapeOf[:0], e.names[:0], e.idBytes[:0], e.shapes[:0], e.ops[:0], 0
	taken := 0
	e.runCountAt = 0
	for taken < min(len(ops), maxOps) && e.add(ops[taken], taken == 0) {
		taken++
	}
	b := msgp.AppendArrayHeader(e.call[:0], uint32(6+4*len(e.shapeOf)+len(e.ids)+e.opItems))
	b = msgp.AppendInt64(b, now)
	b = msgp.AppendString(msgp.AppendString(b, channel), workspace)
	b = appendInts(b, int64(len(e.shapeOf)), int64(len(e.ids)))
	b = msgp.AppendString(b, "")
	e.call = append(append(append(append(b, e.names...), e.idBytes...), e.shapes...), e.ops...)
	return e.call, taken
}

// add appends an operation, unless it must begin a call of its own: a call holds one shape for
// each counter, and the shape changes with the configuration.
func (e *encoder) add(op *meter.Op, first bool) bool {
	if !first && len(e.shapeOf)+len(op.Counters) > maxCounters {
		return false
	}
	var room [16]int
	numbers, general := room[:0], false
	for _, counter := range op.Counters {
		shape := encodeShape(counter.Shape, op.Verb == meter.Read)
		number, known := e.counters[counter.Name]
		if !known {
			e.shapeOf = append(e.shapeOf, shape)
			number = len(e.shapeOf)
			e.counters[counter.Name] = number
			e.names = msgp.AppendString(e.names, counter.Name)
			e.shapes = append(e.shapes, shape...)
		} else if e.shapeOf[number-1] != shape {
			return false
		}
		numbers, general = append(numbers, number), general || isGeneral(shape)
	}

	if op.Verb != meter.Admit {
		e.ints(int64(op.Verb))
		e.runCountAt = 0
	}
	switch op.Verb {
	case meter.Admit:
		e.joinRun(run{op.Version, op.From, op.Until, op.Lease, op.Flags, general})
		e.ints(e.id(op.ID))
		e.bytes(e.reservationBody(op))
		e.ints(sent(&op.Amounts, general)...)
	case meter.Settle:
		e.ints(op.Version, int64(op.Flags), e.id(op.ID))
		e.bytes(op.Nonce[:])
		e.ints(int64(op.At), int64(len(sent(&op.Amounts, general))))
		e.ints(sent(&op.Amounts, general)...)
		e.ints(sent(&op.Actual, general)...)
	case meter.Read:
		e.ints(op.Version, op.From, op.Until)
	case meter.Renew, meter.Release, meter.Forget:
		e.ints(e.id(op.ID))
		e.bytes(op.Nonce[:])
		e.ints(op.Lease)
		return true
	case meter.Cut, meter.SetBase, meter.Ready:
		e.ints(int64(numbers[0]), int64(op.At), op.Base, op.BaseVersion)
		return true
	case meter.Reset:
		return true
	}
	e.ints(int64(len(numbers)))
	for _, number := range numbers {
		e.ints(int64(number))
	}
	return true
}

// sent returns the amounts that the script needs. Plain windows count only requests and tokens.
func sent(amounts *meter.Amounts, general bool) []int64 {
	if general {
		return amounts[meter.Requests:]
	}
	return amounts[meter.Requests : meter.Tokens+1]
}

// run is what consecutive Admits can have in common, and so send once.
type run struct {
	version, from, until, lease int64
	flags                       meter.Flags
	general                     bool
}

// joinRun counts an Admit in the present run, or begins another.
func (e *encoder) joinRun(r run) {
	const uint16Mark = 0xcd
	if e.runCountAt == 0 || r != e.run {
		e.ints(int64(meter.Admit), r.version, r.from, r.until, int64(r.flags), r.lease)
		e.ops, e.opItems = append(msgp.AppendBool(e.ops, r.general), uint16Mark, 0, 0), e.opItems+2
		e.run, e.runCountAt = r, len(e.ops)-2
	}
	count := e.ops[e.runCountAt:]
	binary.BigEndian.PutUint16(count, binary.BigEndian.Uint16(count)+1)
}

func (e *encoder) ints(values ...int64) {
	e.ops, e.opItems = appendInts(e.ops, values...), e.opItems+len(values)
}

func (e *encoder) bytes(value []byte) {
	e.ops, e.opItems = msgp.AppendStringFromBytes(e.ops, value), e.opItems+1
}

func (e *encoder) id(id meter.ID) int64 {
	number, known := e.ids[id]
	if !known {
		number = len(e.ids) + 1
		e.ids[id] = number
		e.idBytes = msgp.AppendStringFromBytes(e.idBytes, id[:])
	}
	return int64(number)
}

// reservationBody is a stored reservation from its nonce on. The script adds the header.
func (e *encoder) reservationBody(op *meter.Op) []byte {
	b := append(append(e.body[:0], op.Nonce[:]...), 0, 0)
	slots := len(b)
	for _, counter := range op.Counters {
		if counter.Kind == meter.Slots {
			b = append(binary.BigEndian.AppendUint16(b, uint16(len(counter.Name))), counter.Name...)
		}
	}
	binary.BigEndian.PutUint16(b[slots-2:], uint16(len(b)-slots))
	b = append(binary.BigEndian.AppendUint16(b, uint16(len(op.Payload))), op.Payload...)
	// Redis keeps a hash of short values in a list, which every look-up would scan.
	e.body = append(b, make([]byte, max(0, longestListed+1-headerSize-len(b)))...)
	return e.body
}

// encodeShape returns a counter's three items: a plain window's span and two capacities, or else a
// list that describes it in full and two zeros.
func encodeShape(shape *meter.Shape, general bool) string {
	if general {
		return string(appendGeneral(nil, shape))
	}
	if cached := shape.Encoded.Load(); cached != nil {
		return *cached
	}
	var encoded string
	if capacities, ok := plain(shape); ok {
		encoded = string(appendInts(nil, shape.Span, capacities[0], capacities[1]))
	} else {
		encoded = string(appendGeneral(nil, shape))
	}
	shape.Encoded.Store(&encoded)
	return encoded
}

// generalMark is the first byte of a MessagePack list of nine items.
const generalMark = 0x99

func isGeneral(encoded string) bool { return encoded[0] == generalMark }

func plain(shape *meter.Shape) (capacities [2]int64, ok bool) {
	capacities = [2]int64{unlimited, unlimited}
	if shape.Kind != meter.Window || shape.Measures != [2]meter.Measure{meter.Requests, meter.Tokens} {
		return capacities, false
	}
	lane := -1
	for _, limit := range shape.Limits {
		if limit.Lane <= lane || limit.Algorithm != meter.Sliding || limit.Soft || limit.Watch > 0 || limit.Gate != nil || limit.Burst != nil {
			return capacities, false
		}
		lane = limit.Lane
		capacities[lane] = limit.Capacity
	}
	return capacities, true
}

func appendGeneral(b []byte, shape *meter.Shape) []byte {
	b = appendInts(append(b, generalMark), int64(shape.Kind), int64(shape.Measures[0]), int64(shape.Measures[1]), shape.Span, shape.End)
	b = appendInts(msgp.AppendString(b, shape.Family), shape.Since, shape.Revision)
	b = msgp.AppendArrayHeader(b, uint32(len(shape.Limits)))
	for _, limit := range shape.Limits {
		b = appendInts(msgp.AppendArrayHeader(b, 9), limit.Threshold, limit.Capacity, int64(limit.Lane), int64(limit.Algorithm), int64(limit.Gauge))
		b = appendInts(msgp.AppendBool(b, limit.Soft), limit.Watch)
		if gate := limit.Gate; gate != nil {
			b = appendInts(msgp.AppendString(msgp.AppendArrayHeader(b, 2), gate.Counter), gate.Level)
		} else {
			b = msgp.AppendBool(b, false)
		}
		if burst := limit.Burst; burst != nil {
			b = appendInts(msgp.AppendArrayHeader(b, 7), burst.Threshold, burst.Capacity)
			b = appendInts(msgp.AppendString(b, burst.Name), burst.Duration, burst.Cooldown, burst.PerDay, burst.DayEnd)
		} else {
			b = msgp.AppendBool(b, false)
		}
	}
	return appendInts(b, 0, 0)
}

func appendInts(b []byte, values ...int64) []byte {
	for _, value := range values {
		b = msgp.AppendInt64(b, value)
	}
	return b
}
