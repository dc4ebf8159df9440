package redis

import (
	"context"
	"encoding/binary"
	"strconv"

	"github.com/weir-limits/weir/server/internal/meter"
	"github.com/weir-limits/weir/server/internal/meter/state"
)

// sighting is what an earlier call found of an operation's reservation and of its late Settle.
type sighting struct {
	reservation, late string
	// at is when, on the meter's clock.
	at int64
}

// sightings has those of the operations that are to be sent again.
type sightings map[*meter.Op]sighting

// amendments is what a call does to its reservations.
type amendments struct {
	corrections []correction
	deleted     [bins][]string
	unfiled     [indexes][]string
	slots       []string
}

// amend does Settles, Forgets, Releases or Renews.
//
// Nearly every Settle and Forget finds its reservation as it was admitted, so the first call acts on
// that guess. A Release and a Renew rewrite theirs, so the first call only looks. Either way the reply
// shows what is there, and the next call acts on that.
func (c *call) amend(ctx context.Context, ops []*meter.Op, seen *sightings) error {
	plans := c.planAmendments(ops)
	ops = ops[:len(plans)]
	acts := true
	for _, op := range ops {
		_, sighted := (*seen)[op]
		acts = acts && (sighted || op.Verb == meter.Settle && op.SettledAt == 0 || op.Verb == meter.Forget)
	}
	if acts {
		c.writeAmendments(ops, plans, *seen)
	} else {
		for _, f := range c.opFields {
			c.watch(f)
		}
	}
	if err := c.send(ctx, amendScript); err != nil {
		return err
	}
	// The script has stopped before it came to any scope.
	if c.version < c.LeastVersion {
		for _, op := range ops {
			if op.Version < c.LeastVersion {
				op.Result = meter.Result{Outcome: meter.OldVersion, Time: c.Instant}
			}
		}
		return nil
	}
	applied := acts && c.status == done
	c.explain(ops, func(i int, op *meter.Op) error {
		found := sighting{reservation: c.value(plans[i].reservation), at: c.Instant.Millis()}
		if plans[i].late > 0 {
			found.late = c.value(plans[i].late)
		}
		if err := c.explainAmendment(op, plans[i], found, (*seen)[op].at); err != nil {
			return err
		}
		if applied && op.Outcome != meter.Done {
			return errDisagree
		}
		if !applied && op.Outcome == meter.Done {
			if *seen == nil {
				*seen = sightings{}
			}
			op.Outcome, (*seen)[op] = 0, found
		}
		return nil
	})
	if applied && c.Instant.Millis() < c.announceUntil && len(c.scopes) > 0 {
		c.announce(ctx)
	}
	return nil
}

func (c *call) planAmendments(ops []*meter.Op) []planned {
	plans := make([]planned, 0, len(ops))
	for _, op := range ops {
		known, scopes := len(c.fields), op.Scopes
		if op.Verb != meter.Settle {
			scopes = nil
		}
		p := planned{first: len(c.opFields), reservation: c.field(reservationName(op.ID), binOfID(op.ID))}
		if p.reservation < known || !c.addScopes(scopes) {
			break
		}
		if p.end = len(c.opFields); op.Verb == meter.Settle {
			c.version = min(c.version, op.Version)
		}
		if op.Flags&meter.Late != 0 {
			p.late = c.field(lateField+string(op.ID[:])+string(op.Nonce[:]), binOfID(op.ID))
		}
		plans = append(plans, p)
	}
	return plans
}

// mine returns an operation's reservation, if a value is that.
func mine(op *meter.Op, value string) (*open, error) {
	held, err := parseOpen(op.ID, value)
	if held == nil || held.Nonce != op.Nonce {
		return nil, err
	}
	return held, nil
}

func (c *call) writeAmendments(ops []*meter.Op, plans []planned, seen sightings) {
	a := &amendments{corrections: make([]correction, 0, len(c.fields))}
	for i, op := range ops {
		found, sighted := seen[op]
		for s, f := range c.opFields[plans[i].first:plans[i].end] {
			a.correct(c.work(f), op, s, !sighted && isOrdinary(op))
		}
		if held, _ := mine(op, found.reservation); held != nil {
			c.change(a, op, held, plans[i], found.at)
		} else if !sighted && op.Flags&meter.Late == 0 {
			c.change(a, op, &open{slots: a.guessSlots(c, plans[i])}, plans[i], 0)
		}
		if late := plans[i].late; late > 0 {
			c.command("HSET", c.binKeys[c.fields[late].bin], c.fields[late].name, string(appendNumbers(nil, c.workspace.Now().UnixMilli()+meter.LateMemory)))
		}
	}
	c.seal()
	for i, op := range ops {
		found, sighted := seen[op]
		if sighted || op.Flags&meter.Late != 0 {
			c.expect(plans[i].reservation, found.reservation)
		} else {
			guess := open{Reservation: meter.Reservation{Nonce: op.Nonce}, slots: a.guessSlots(c, plans[i])}
			c.spare = guess.appendBody(c.spare[:0])
			end := sharedAt + int(flag(op.Flags&meter.Unshared != 0))
			c.expectPart(plans[i].reservation, tagAt+1, end, string(c.spare[:end-tagAt]))
		}
		if plans[i].late > 0 {
			c.expect(plans[i].late, found.late)
		}
	}
	for _, f := range c.scopes {
		scope := &c.fields[f]
		a.sum(scope)
		c.writeScope(scope)
		for next := scope.corrections[0]; next > 0; next = a.corrections[next-1].next {
			c.scopeBytes = a.corrections[next-1].append(c.scopeBytes)
		}
		c.endScope(scope)
	}
	for bin, names := range a.deleted {
		if names != nil {
			c.command("HDEL", c.binKeys[bin], names...)
		}
	}
	for index, names := range a.unfiled {
		if names != nil {
			c.command("ZREM", c.indexKeys[index], names...)
		}
	}
}

// guessSlots names the scopes in which a reservation would hold slots if it were admitted now.
func (a *amendments) guessSlots(c *call, p planned) []string {
	a.slots = a.slots[:0]
	for _, f := range c.opFields[p.first:p.end] {
		if c.fields[f].wire.slots {
			a.slots = append(a.slots, c.fields[f].name)
		}
	}
	return a.slots
}

// change does to an open reservation what the operation's verb says.
func (c *call) change(a *amendments, op *meter.Op, held *open, p planned, now int64) {
	name, bin, index := c.fields[p.reservation].name, binOfID(op.ID), indexOfID(op.ID)
	if op.Verb == meter.Renew {
		c.till = min(c.till, held.Expires)
		held.Expires = max(held.Expires, now+op.Lease)
		c.command("HSET", c.binKeys[bin], name, held.pack())
		c.command("ZADD", c.indexKeys[index], strconv.FormatInt(held.Expires, 10), name)
		return
	}
	for _, scope := range held.slots {
		c.work(c.scopeField(scope)).slots--
	}
	if op.Verb != meter.Release {
		a.deleted[bin], a.unfiled[index] = append(a.deleted[bin], name), append(a.unfiled[index], name)
		return
	}
	held.slots = nil
	c.command("HSET", c.binKeys[bin], name, held.pack())
	if held.Expires <= now {
		c.command("ZADD", c.indexKeys[index], "LT", released, name)
	}
}

// expect makes the call do nothing unless a field holds a value, which is empty if it is missing.
func (c *call) expect(f int, value string) { c.expectPart(f, 1, -1, value) }

// expectPart is expect for the bytes between two places, as Lua counts them.
func (c *call) expectPart(f, first, last int, value string) {
	b := append16(append16(append16(c.requestBytes, c.fields[f].place), first), last)
	c.requestBytes = append(binary.LittleEndian.AppendUint32(b, uint32(len(value))), value...)
}

// explainAmendment gives an operation the outcome that it has on what the script found. A Renew counts
// from the time of the call that looked.
func (c *call) explainAmendment(op *meter.Op, p planned, found sighting, looked int64) error {
	held, err := mine(op, found.reservation)
	switch {
	case err != nil:
		return err
	case op.Verb == meter.Settle:
		hold := state.Hold{Open: held != nil, Shared: held != nil && held.shared, SettledLate: len(found.late) == 8 && numbers(found.late).int(0) > found.at}
		c.Settle(op, c.recordsOf(c.opFields[p.first:p.end]), hold)
	case held == nil || op.Verb == meter.Renew && held.Expires <= found.at:
		op.Outcome = meter.Absent
	case op.Verb == meter.Renew:
		op.Outcome, op.Expires = meter.Done, max(held.Expires, looked+op.Lease)
	default:
		op.Outcome = meter.Done
	}
	return nil
}
