package redis

import (
	"encoding/binary"
	"errors"
	"maps"
	"math"
	"slices"

	"github.com/tinylib/msgp/msgp"
)

// This file reads and writes the kinds of value that Lua's struct and cmsgpack libraries do.

var errCutShort = errors.New("a value in Redis is cut short, or is not of this format")

// little reads an unsigned number of up to eight bytes.
func little(raw string) (value uint64) {
	for i := len(raw) - 1; i >= 0; i-- {
		value = value<<8 | uint64(raw[i])
	}
	return value
}

func appendLittle(b []byte, value int64, size int) []byte {
	return binary.LittleEndian.AppendUint64(b, uint64(value))[:len(b)+size]
}

// numbers is a series of doubles.
type numbers string

func (n numbers) bits(i int) uint64 {
	b := n[8*i : 8*i+8]
	return uint64(b[0]) | uint64(b[1])<<8 | uint64(b[2])<<16 | uint64(b[3])<<24 | uint64(b[4])<<32 | uint64(b[5])<<40 | uint64(b[6])<<48 | uint64(b[7])<<56
}

func (n numbers) float(i int) float64 { return math.Float64frombits(n.bits(i)) }
func (n numbers) int(i int) int64     { return int64(n.float(i)) }

func appendNumbers(b []byte, values ...int64) []byte {
	for _, value := range values {
		b = binary.LittleEndian.AppendUint64(b, math.Float64bits(float64(value)))
	}
	return b
}

func big(raw string) (value uint64) {
	for i := range len(raw) {
		value = value<<8 | uint64(raw[i])
	}
	return value
}

// cursor takes a value apart. Past the end it reads zeros and sets short.
type cursor struct {
	rest  string
	short bool
}

func (c *cursor) take(size uint64) string {
	if size > uint64(len(c.rest)) {
		c.rest, c.short = "", true
		return ""
	}
	part := c.rest[:size]
	c.rest = c.rest[size:]
	return part
}

func (c *cursor) int(size uint64) int64 { return int64(big(c.take(size))) }
func (c *cursor) float() float64        { return math.Float64frombits(big(c.take(8))) }
func (c *cursor) littleFloat() int64    { return int64(math.Float64frombits(little(c.take(8)))) }

func (c *cursor) varint() uint64 {
	value, size := binary.Uvarint([]byte(c.rest[:min(len(c.rest), binary.MaxVarintLen64)]))
	if c.take(uint64(max(size, 0))); size <= 0 {
		c.short = true
	}
	return value
}

func (c *cursor) err() error {
	if c.short {
		return errCutShort
	}
	return nil
}

// table is a Lua table with named fields.
type table map[string]any

// pack writes MessagePack, the same for equal tables.
func (t table) pack() []byte { return appendValue(nil, t) }

func appendValue(b []byte, value any) []byte {
	switch v := value.(type) {
	case table:
		b = msgp.AppendMapHeader(b, uint32(len(v)))
		for _, name := range slices.Sorted(maps.Keys(v)) {
			b = appendValue(msgp.AppendString(b, name), v[name])
		}
		return b
	case []any:
		b = msgp.AppendArrayHeader(b, uint32(len(v)))
		for _, item := range v {
			b = appendValue(b, item)
		}
		return b
	}
	b, err := msgp.AppendIntf(b, value)
	if err != nil {
		panic(err)
	}
	return b
}
