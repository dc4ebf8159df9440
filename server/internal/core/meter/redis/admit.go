package redis

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"slices"

	"github.com/weir-limits/weir/server/internal/core/meter"
)

// planned is an operation's part of a call.
type planned struct {
	// scopes has the fields of its scopes, as a range of opFields.
	first, end int
	// reservation and late are the fields of its reservation and of its late Settle.
	reservation, late int
}

func takes(op *meter.Op) bool { return op.Verb == meter.Admit && op.Flags&meter.DryRun == 0 }

// admit does Admits or Reads. The script sees only those that may take something. Go decides the others
// from the records, at their places in the order.
func (c *call) admit(ctx context.Context, ops []*meter.Op) error {
	plans := c.planAdmits(ops)
	ops = ops[:len(plans)]
	c.seal()
	for _, f := range c.scopes {
		c.writeScope(&c.fields[f])
		c.endScope(&c.fields[f])
	}
	var slots []string
	for i, op := range ops {
		if takes(op) {
			slots = c.writeAdmit(op, plans[i], slots[:0])
		}
	}
	script := admitScript
	if c.requests == 0 {
		script = amendScript
	}
	if err := c.send(ctx, script); err != nil {
		return err
	}
	if c.status == undone {
		for _, op := range ops {
			op.Result = meter.Result{Outcome: c.Stale(op), Time: c.Instant}
		}
		return nil
	}

	refused, request := c.results, int64(0)
	c.explain(ops, func(i int, op *meter.Op) error {
		admitted := takes(op)
		if admitted {
			request++
			if len(refused) > 0 {
				if next, _ := refused[0].ToInt64(); next == request {
					admitted, refused = false, refused[1:]
				}
			}
		}
		return c.explainAdmit(op, plans[i], admitted)
	})
	return nil
}

// planAdmits adds as many operations as the call can hold, and sums them by scope.
func (c *call) planAdmits(ops []*meter.Op) []planned {
	plans, cost := make([]planned, 0, len(ops)), int64(0)
	for _, op := range ops {
		p := planned{first: len(c.opFields)}
		if op.Verb == meter.Admit {
			known := len(c.fields)
			// A retry follows its first attempt in a later call. Sums stay below what Lua counts exactly.
			p.reservation, cost = c.field(reservationName(op.ID), binOfID(op.ID)), cost+op.Amounts[meter.Cost]
			if len(plans) > 0 && (p.reservation < known || cost > meter.MaxAmount) {
				break
			}
		}
		if !c.addScopes(op.Scopes) {
			break
		}
		p.end = len(c.opFields)
		plans = append(plans, p)
		c.version, c.from, c.till = min(c.version, op.Version), max(c.from, op.From), min(c.till, op.Until)
		if op.Flags&meter.Waiting != 0 {
			c.flag("waiting")
		}
		for _, f := range c.opFields[p.first:p.end] {
			if !takes(op) {
				c.watch(f)
				continue
			}
			c.work(f).addAdmit(op)
		}
	}
	return plans
}

func (c *call) flag(name string) {
	if !slices.Contains(c.flags, name) {
		c.flags = append(c.flags, name)
	}
}

// watch has the script return all that Go needs to decide on a scope by itself.
func (c *call) watch(f int) {
	scope := c.fields[f]
	runs := c.field(runsField+scope.name, scope.bin)
	if c.fields[f].runs = runs + 1; scope.wire.slots {
		c.flag("readsSlots")
	}
}

// measures leaves out meter.Nothing. amountsSize covers a request's count of scopes, its amounts and its flags.
const (
	measures    = len(meter.Amounts{}) - 1
	amountsSize = 1 + 8*measures + 3
)

// writeAdmit writes a request: the place of its reservation, its index of leases, its lease and its body.
// After a size follows what only decide reads in lua/admit.lua.
func (c *call) writeAdmit(op *meter.Op, p planned, slots []string) []string {
	fields := c.opFields[p.first:p.end]
	for _, f := range fields {
		if c.fields[f].wire.slots {
			slots = append(slots, c.fields[f].name)
		}
	}
	b := append(append16(c.requestBytes, c.fields[p.reservation].place), byte(indexOfID(op.ID)))
	b = append16(binary.LittleEndian.AppendUint32(b, uint32(op.Lease)), 0)
	start, held := len(b), open{Reservation: meter.Reservation{Nonce: op.Nonce, Payload: op.Payload}, slots: slots}
	b = held.appendBody(b)
	binary.LittleEndian.PutUint16(b[start-2:], uint16(len(b)-start))

	b = append(append16(b, amountsSize+4*len(fields)), byte(len(fields)))
	b = append(appendNumbers(b, op.Amounts[meter.Requests:]...), flag(op.Flags&meter.WaiveCost != 0), flag(op.Flags&meter.WaiveBase != 0), flag(op.Flags&meter.Halves != 0))
	for _, f := range fields {
		b = binary.LittleEndian.AppendUint32(b, uint32(c.fields[f].position))
	}
	c.requestBytes = b
	c.requests++
	return slots
}

var errDisagree = errors.New("the script and Go disagree on an operation")

func (c *call) explainAdmit(op *meter.Op, p planned, admitted bool) error {
	records := c.recordsOf(c.opFields[p.first:p.end])
	if op.Verb == meter.Read {
		op.Outcome = c.Read(op, records)
		return nil
	}
	var held *meter.Reservation
	if existing, err := parseOpen(op.ID, c.value(p.reservation)); err != nil {
		return err
	} else if existing != nil {
		held = &existing.Reservation
	}
	if c.Admit(op, records, held) != admitted {
		return fmt.Errorf("%w: Go's outcome is %d", errDisagree, op.Outcome)
	}
	return nil
}
