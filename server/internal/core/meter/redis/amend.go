package redis

import (
	"context"
	"encoding/binary"
	"slices"
	"strconv"

	"github.com/weir-limits/weir/server/internal/core/meter"
	"github.com/weir-limits/weir/server/internal/core/meter/state"
)

// sighting is what an earlier call found of an operation's reservation and of its late Settle.
type sighting struct {
	reservation, late string
	// at is when, on the meter's clock.
	at int64
	// change and growth are what a Grow would do to the periods, and leave in the reservation.
	change state.Change
	growth meter.Growth
}

// hold is what a sighting tells a Settle. held is its reservation, or nil.
func (s *sighting) hold(held *open) (hold state.Hold) {
	if held != nil {
		hold.Open, hold.Shared, hold.Growth, hold.Expires = true, held.shared, held.Growth, held.Expires
	}
	if mark := (cursor{rest: s.late}); s.late != "" && mark.littleFloat() > s.at {
		hold.SettledLate = mark.rest == ""
		hold.Expired = mark.amounts()
	}
	return hold
}

// sightings has those of the operations that are to be sent again.
type sightings map[*meter.Op]sighting

// front returns the first operations that have been sighted, or all if the first has not.
func (s sightings) front(ops []*meter.Op) []*meter.Op {
	if end := slices.IndexFunc(ops, func(op *meter.Op) bool { _, sighted := s[op]; return !sighted }); end > 0 {
		return ops[:end]
	}
	return ops
}

// amendments is what a call does to its reservations.
type amendments struct {
	corrections []correction
	deleted     [bins][]string
	unfiled     [indexes][]string
	slots       []string
}

// amend does Settles, Forgets, Releases, Renews or Grows.
//
// Nearly every Settle and Forget finds its reservation as it was admitted, so the first call acts on
// that guess. The others rewrite theirs, so the first call only looks. Either way the reply
// shows what is there, and the next call acts on that.
func (c *call) amend(ctx context.Context, ops []*meter.Op, seen *sightings) error {
	if ops[0].Verb == meter.Grow {
		ops = seen.front(ops)
	}
	plans := c.planAmendments(ops)
	ops = ops[:len(plans)]
	acts := true
	for _, op := range ops {
		_, sighted := (*seen)[op]
		acts = acts && (sighted || op.Verb == meter.Settle && op.SettledAt == 0 || op.Verb == meter.Forget)
	}
	if !acts || ops[0].Verb == meter.Grow {
		for _, f := range c.opFields {
			c.watch(f)
		}
	}
	if acts {
		c.writeAmendments(ops, plans, *seen)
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
	applied, pending := acts && c.status == done, false
	c.explain(ops, func(i int, op *meter.Op) error {
		found := sighting{reservation: c.value(plans[i].reservation), at: c.Instant.Millis()}
		if plans[i].late > 0 {
			found.late = c.value(plans[i].late)
		}
		if err := c.explainAmendment(op, plans[i], &found, (*seen)[op].at); err != nil {
			return err
		}
		if applied && op.Outcome != meter.Done {
			return errDisagree
		}
		if !applied && op.Outcome == meter.Done {
			if *seen == nil {
				*seen = sightings{}
			}
			op.Outcome, (*seen)[op], pending = 0, found, true
		} else if pending && op.Outcome == meter.Denied {
			// The room that it lacks may never be taken, so it is decided once those before it have been.
			op.Outcome = 0
			delete(*seen, op)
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
		hasScopes := op.Verb == meter.Settle || op.Verb == meter.Grow
		if !hasScopes {
			scopes = nil
		}
		p := planned{first: len(c.opFields), reservation: c.field(reservationName(op.ID), binOfID(op.ID))}
		if p.reservation < known || !c.addScopes(scopes) {
			break
		}
		if p.end = len(c.opFields); hasScopes {
			c.version = min(c.version, op.Version)
		}
		if op.Flags&meter.Late != 0 {
			p.late = c.field(lateName(op), binOfID(op.ID))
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
		held, _ := mine(op, found.reservation)
		if !sighted && op.Flags&meter.Late == 0 {
			held = &open{slots: a.guessSlots(c, plans[i])}
		}
		var changes []state.Change
		if op.Verb == meter.Grow {
			changes, held.Growth = []state.Change{found.change}, found.growth
		} else if sighted {
			changes = new(found.hold(held)).Changes(op)
		}
		for s, f := range c.opFields[plans[i].first:plans[i].end] {
			if op.Verb == meter.Settle {
				a.correct(c.work(f), op, s, !sighted && isOrdinary(op), held != nil)
			}
			for i := range changes {
				a.add(c.work(f), correction{op: op, scope: s, at: changes[i].At, change: &changes[i]})
			}
		}
		if held != nil {
			c.change(a, op, held, plans[i], found.at)
		}
		if plans[i].late > 0 {
			c.markLate(op)
		} else if op.Flags&meter.Expired != 0 && changes != nil {
			c.markLate(op, changes[0].Used[:]...)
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
	if op.Verb == meter.Grow {
		c.from, c.till = max(c.from, op.From), min(c.till, op.Until, held.Expires)
		c.command("HSET", c.binKeys[bin], name, held.pack())
		return
	}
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
func (c *call) explainAmendment(op *meter.Op, p planned, found *sighting, looked int64) error {
	held, err := mine(op, found.reservation)
	switch {
	case err != nil:
		return err
	case op.Verb == meter.Settle:
		c.Settle(op, c.recordsOf(c.opFields[p.first:p.end]), found.hold(held))
	case op.Verb == meter.Grow && held == nil:
		c.Grow(op, c.recordsOf(c.opFields[p.first:p.end]), nil)
	case op.Verb == meter.Grow:
		if found.change = c.Grow(op, c.recordsOf(c.opFields[p.first:p.end]), &held.Reservation); op.Outcome == meter.Done {
			found.growth = op.Held.Growth
		}
	case held == nil || op.Verb == meter.Renew && held.Expires <= found.at:
		op.Outcome = meter.Absent
	case op.Verb == meter.Renew:
		op.Outcome, op.Held, op.Expires = meter.Done, &held.Reservation, max(held.Expires, looked+op.Lease)
	default:
		op.Outcome = meter.Done
	}
	return nil
}
