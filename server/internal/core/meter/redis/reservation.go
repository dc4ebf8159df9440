package redis

import (
	"encoding/binary"

	"github.com/cespare/xxhash/v2"

	"github.com/weir-limits/weir/server/internal/core/meter"
)

// A stored reservation is the end of its lease and its instant, as doubles, and then its body: the
// nonce, a digest of its slots and growth, whether a retry has been given it, the slots, the growth, and
// the caller's payload. The first three parts of the body are its tag, which is all that a Settle needs
// to be sure of.
const (
	tagAt    = 16
	digestAt = tagAt + 8
	sharedAt = digestAt + 8
	tagEnd   = sharedAt + 1
)

// open is a stored reservation.
type open struct {
	meter.Reservation
	shared bool
	// slots names the scopes in which it holds a slot.
	slots []string
}

func reservationName(id meter.ID) string { return reservationField + string(id[:]) }

// appendSlots writes the size of a list of scopes, and each name after its size.
func appendSlots(b []byte, slots []string) []byte {
	start := len(b)
	b = append(b, 0, 0)
	for _, name := range slots {
		b = append(binary.LittleEndian.AppendUint16(b, uint16(len(name))), name...)
	}
	binary.LittleEndian.PutUint16(b[start:], uint16(len(b)-start-2))
	return b
}

// appendBody writes all of a reservation but its two times.
func (o *open) appendBody(b []byte) []byte {
	b = append(b, o.Nonce[:]...)
	digest := len(b)
	b = appendSlots(append(appendNumbers(b, 0), flag(o.shared)), o.slots)
	b = append16(b, len(o.Growth))
	for _, step := range o.Growth {
		b = appendNumbers(appendNumbers(b, int64(step.At)), step.Amounts[:]...)
	}
	binary.LittleEndian.PutUint64(b[digest:], xxhash.Sum64(b[digest+tagEnd-digestAt:]))
	return append(b, o.Payload...)
}

func (o *open) pack() string {
	return string(o.appendBody(appendNumbers(nil, o.Expires, int64(o.At))))
}

func flag(set bool) byte {
	if set {
		return 1
	}
	return 0
}

// parseOpen returns nil for an empty value.
func parseOpen(id meter.ID, value string) (*open, error) {
	if value == "" {
		return nil, nil
	}
	if len(value) < tagEnd {
		return nil, errCutShort
	}
	o := &open{Reservation: meter.Reservation{ID: id, Expires: numbers(value).int(0), At: meter.Instant(numbers(value).int(1))}, shared: value[sharedAt] == 1}
	copy(o.Nonce[:], value[tagAt:])
	rest := &cursor{rest: value[tagEnd:]}
	slots := &cursor{rest: rest.take(little(rest.take(2)))}
	for slots.rest != "" {
		o.slots = append(o.slots, slots.take(little(slots.take(2))))
	}
	for steps := little(rest.take(2)); steps > 0 && !rest.short; steps-- {
		o.Growth = append(o.Growth, meter.Step{At: meter.Instant(rest.littleFloat()), Amounts: rest.amounts()})
	}
	if o.Payload = []byte(rest.rest); rest.short || slots.short {
		return nil, errCutShort
	}
	return o, nil
}

func (c *cursor) amounts() (amounts meter.Amounts) {
	for measure := range amounts {
		amounts[measure] = c.littleFloat()
	}
	return amounts
}

// A late mark is the time until which it matters. By itself it says that a late Settle has been applied.
// Followed by amounts, it says that the reservation expired with that growth.
const lateMarkSize = 8

func lateName(op *meter.Op) string { return lateField + string(op.ID[:]) + string(op.Nonce[:]) }

func (c *call) markLate(op *meter.Op, growth ...int64) {
	mark := appendNumbers(appendNumbers(nil, c.workspace.Now().UnixMilli()+meter.LateMemory), growth...)
	c.command("HSET", c.binKeys[binOfID(op.ID)], lateName(op), string(mark))
}
