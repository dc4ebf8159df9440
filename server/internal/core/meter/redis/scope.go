package redis

import (
	"cmp"
	"encoding/binary"

	"github.com/tinylib/msgp/msgp"

	"github.com/weir-limits/weir/server/internal/core/meter"
)

// sums is what a call does to a scope, as far as a record's head can take it.
type sums struct {
	amounts meter.Amounts
	// aside is, for Admits, the room that they must leave, and for Settles, what they held open.
	aside           meter.Amounts
	requests, slots int
	// earliest is the first admission among Settles, and charges says that all of the windows are charged.
	earliest meter.Instant
	// recentTill is when the first slice that a refund belongs to ends, or 0 if there is no refund.
	recentTill int64
	charges    bool
	// needsRuns says that the head cannot stand in for the counters themselves.
	needsRuns bool
}

func (f *field) addAdmit(op *meter.Op) {
	for measure, amount := range op.Amounts {
		f.amounts[measure] += amount
	}
	for measure := meter.Cost; op.Flags&meter.Halves != 0 && int(measure) < len(f.aside); measure++ {
		f.aside[measure] = max(f.aside[measure], op.Amounts[measure])
	}
	f.requests, f.slots, f.earliest, f.charges = f.requests+1, f.slots+int(flag(f.wire.slots)), never, true
	f.needsRuns = f.needsRuns || f.wire.leaky
	// A head has one time for the last charge of all windows.
	for _, lanes := range f.wire.windows {
		f.needsRuns = f.needsRuns || op.Amounts[lanes[0]]+op.Amounts[lanes[1]] == 0
	}
}

// writeScope writes what charge reads in lua/head.lua, and then the shape's numbers. The caller may add
// more, and must then call endScope.
func (c *call) writeScope(f *field) {
	if f.wire == nil {
		f.wire = wireOf(slotsOnly)
	}
	mostSlots := meter.MaxAmount
	if f.requests > 0 {
		mostSlots = f.wire.mostSlots
	}
	if f.needsRuns {
		mostSlots = -1
	}
	f.position = len(c.scopeBytes) + 1
	b := appendNumbers(append(append16(c.scopeBytes, f.place), 0, 0, 0, 0), f.wire.stamp)
	b = append(appendNumbers(append16(append16(b, f.requests), f.slots), mostSlots, int64(f.earliest), cmp.Or(f.recentTill, never)), flag(f.charges))

	for i := range f.wire.levels {
		l := &f.wire.levels[i]
		if b = appendNumbers(b, f.adds(l), f.ceiling(l)); i >= leastLevels {
			b = appendNumbers(b, l.drain)
		}
	}
	f.givenAt, c.scopeBytes = len(b)+1, append(b, f.wire.numbers...)
}

func (f *field) adds(l *level) int64 {
	if l.open && f.requests == 0 {
		return -f.aside[l.measure]
	}
	return f.amounts[l.measure] * l.scale
}

// ceiling lets a Settle pass any limit.
func (f *field) ceiling(l *level) int64 {
	if f.requests == 0 {
		return meter.MaxAmount
	}
	return l.ceiling - f.aside[l.measure]
}

// endScope writes what only open reads in lua/record.lua, and notes at the scope's start where it ends.
func (c *call) endScope(f *field) {
	shape, known := c.shapes[f.wire.packed]
	if !known {
		shape = len(c.shapes) + 1
		c.shapes[f.wire.packed], c.shapeBytes = shape, msgp.AppendString(c.shapeBytes, f.wire.packed.Value())
	}
	family := 0
	if f.family > 0 {
		family = c.fields[f.family-1].place
	}
	c.scopeBytes = append16(append(append16(binary.LittleEndian.AppendUint32(c.scopeBytes, uint32(f.givenAt)), shape), c.binNumber[f.bin]), family)
	binary.LittleEndian.PutUint32(c.scopeBytes[f.position+1:], uint32(len(c.scopeBytes)+1))
}
