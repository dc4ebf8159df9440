package redis

import (
	"encoding/binary"
	"errors"
	"fmt"

	"github.com/tinylib/msgp/msgp"

	"github.com/weir-limits/weir/server/internal/meter"
)

// decoder reads the script's flat reply. It keeps the first error, and reads zeros after it.
type decoder struct {
	rest []byte
	err  error
	// latest is the script's clock, as far as the reply has come.
	latest meter.Instant
}

func decode(reply []byte, ops []*meter.Op) error {
	var d decoder
	_, d.rest, d.err = msgp.ReadArrayHeaderBytes(reply)
	d.latest = meter.Instant(d.int())
	for _, op := range ops {
		d.result(op)
	}
	if d.err != nil {
		return fmt.Errorf("reading the meter's reply: %w", d.err)
	}
	return nil
}

func (d *decoder) result(op *meter.Op) {
	outcome := d.int()
	if outcome < 0 {
		d.plainAdmission(op, -1-outcome)
		return
	}
	op.Result = meter.Result{Outcome: meter.Outcome(outcome), Time: meter.Instant(d.int())}
	d.latest = max(d.latest, op.Time)
	switch {
	case op.Outcome == meter.OldVersion || op.Outcome == meter.WrongTime:
	case op.Outcome == meter.Unbuilt:
		op.Blocker.Counter = int(d.int())
	case op.Verb == meter.Admit:
		d.admission(op)
	case op.Verb == meter.Settle:
		d.notes(op)
	case op.Verb == meter.Renew && op.Outcome == meter.Done:
		op.Expires = d.int()
	case op.Verb == meter.Cut:
		op.Epoch = meter.Instant(d.int())
	case op.Verb == meter.Read:
		for range d.int() {
			op.Readings = append(op.Readings, meter.Reading{Place: d.place(), Room: d.room(), Used: d.int(), Touched: d.int() == 1})
		}
	}
}

// plainAdmission reads the short reply that lua/plain.lua describes.
func (d *decoder) plainAdmission(op *meter.Op, least int64) {
	const positions = 2048
	op.Result = meter.Result{Outcome: meter.Done, Time: d.latest, Expires: d.latest.Millis() + op.Lease}
	op.RequestRoom = plainRoom(op.Counters[least/positions], 0, d.int())
	op.TokenRoom = plainRoom(op.Counters[least%positions], 1, d.int())
}

func plainRoom(window meter.Counter, lane int, remaining int64) (room meter.Room) {
	for i := range window.Limits {
		if limit := &window.Limits[i]; limit.Lane == lane {
			if room = (meter.Room{Capacity: limit.Capacity, Remaining: remaining}); remaining < limit.Capacity {
				room.Reset = window.Span
			}
		}
	}
	return room
}

func (d *decoder) admission(op *meter.Op) {
	op.RequestRoom, op.TokenRoom = d.room(), d.room()
	switch op.Outcome {
	case meter.Done:
		op.Expires = op.Time.Millis() + op.Lease
		d.notes(op)
	case meter.Denied:
		op.Blocker = meter.Blocker{Place: d.place(), Capacity: d.int(), Remaining: d.int(), Wait: d.int()}
	default:
		var value string
		if d.err == nil {
			value, d.rest, d.err = msgp.ReadStringBytes(d.rest)
		}
		if d.err == nil {
			var held meter.Reservation
			held, d.err = parseReservation(string(op.ID[:]), value)
			op.Held, op.Expires = &held, held.Expires
		}
	}
}

func (d *decoder) notes(op *meter.Op) {
	for range d.int() {
		op.Notes = append(op.Notes, meter.Note{Kind: meter.NoteKind(d.int()), Place: d.place(), Value: d.int()})
	}
}

func (d *decoder) place() meter.Place {
	return meter.Place{Counter: int(d.int()), Limit: int(d.int())}
}

func (d *decoder) room() meter.Room {
	room := meter.Room{Capacity: d.int(), Remaining: max(0, d.int()), Reset: d.int()}
	if room.Capacity == 0 {
		return meter.Room{}
	}
	return room
}

func (d *decoder) int() int64 {
	var value int64
	if d.err == nil {
		value, d.rest, d.err = msgp.ReadInt64Bytes(d.rest)
	}
	return value
}

// parseReservation reads the stored form that lua/open.lua describes.
func parseReservation(id, value string) (meter.Reservation, error) {
	const expiresAt, sharedAt = 7, 13
	var r meter.Reservation
	raw := []byte(value)
	// The slots and then the payload each follow their size.
	for end, part := headerSize+len(r.Nonce), 0; part < 2; part++ {
		if len(raw) < end+2 || len(raw) < end+2+int(binary.BigEndian.Uint16(raw[end:])) {
			return r, errors.New("a stored reservation is cut short")
		}
		r.Payload = raw[end+2:][:binary.BigEndian.Uint16(raw[end:])]
		end += 2 + len(r.Payload)
	}
	copy(r.ID[:], id)
	copy(r.Nonce[:], raw[headerSize:])
	r.At = meter.Instant(bigEndian(raw[:expiresAt]))
	r.Expires = bigEndian(raw[expiresAt:sharedAt])
	return r, nil
}

func bigEndian(raw []byte) (value int64) {
	for _, b := range raw {
		value = value<<8 | int64(b)
	}
	return value
}
