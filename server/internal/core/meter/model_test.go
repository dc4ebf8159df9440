package meter_test

import (
	"fmt"
	"slices"

	"github.com/weir-limits/weir/server/internal/core/meter"
)

// model is a naive meter. It keeps every event, and answers each question by going through them
// all. It only says whether a request fits at a time, so it shares no arithmetic on waits with the
// real meters.
type model struct {
	events map[string][]event
	// histories has what happened to each bucket since it last came into force.
	histories map[string]map[uint8][]step
	bursts    map[string][]burstEvent
	open      map[meter.ID]*booking
	late      map[meter.Nonce]bool
	// expired has the growth of reservations that expired.
	expired map[meter.Nonce]meter.Amounts
}

// named is one counter of an operation. The model keeps each by its name alone.
type named struct {
	meter.Counter
	Name, scope string
	place       meter.Place
	shape       *meter.Shape
}

func nameOf(scope string, counter *meter.Counter) string {
	return fmt.Sprint(scope, counter.Kind, counter.Measures, counter.Span, counter.End)
}

func counterAt(op *meter.Op, at meter.Place) named {
	scope := op.Scopes[at.Scope]
	return named{scope.Counters[at.Counter], nameOf(scope.Name, &scope.Counters[at.Counter]), scope.Name, at, scope.Shape}
}

func flatten(op *meter.Op) (counters []named) {
	for s, scope := range op.Scopes {
		for c := range scope.Counters {
			counters = append(counters, counterAt(op, meter.Place{Scope: s, Counter: c}))
		}
	}
	return counters
}

// event is a charge, or with negative amounts a refund, dated as its admission. A period's second amount
// is what is held open.
type event struct {
	time    int64
	amounts [2]int64
	refund  bool
}

// step changes a bucket's level, which is scaled by the span. Since the step before, the bucket has
// drained at the higher of their two rates.
type step struct {
	time, rate, change int64
}

type burstEvent struct {
	began, ends, dayEnd int64
}

type booking struct {
	nonce   meter.Nonce
	expires int64
	slots   []string
	grown   meter.Amounts
	// holds has what its growth has taken of each period.
	holds map[string]int64
}

func newModel() *model {
	return &model{map[string][]event{}, map[string]map[uint8][]step{}, map[string][]burstEvent{}, map[meter.ID]*booking{}, map[meter.Nonce]bool{}, map[meter.Nonce]meter.Amounts{}}
}

func slice(c named, time int64) int64 { return time * meter.Slices / c.Span }

// lastInSlice is the time of the last charge in the same slice as a time.
func (m *model) lastInSlice(c named, time int64) (last int64) {
	for _, e := range m.events[c.Name] {
		if !e.refund && slice(c, e.time) == slice(c, time) {
			last = max(last, e.time)
		}
	}
	return last
}

func (m *model) sum(c named, lane int, counts func(event) bool) (total int64) {
	for _, e := range m.events[c.Name] {
		if counts(e) {
			total += e.amounts[lane]
		}
	}
	return total
}

func (m *model) inWindow(c named, now int64) func(event) bool {
	return func(e event) bool { return e.time+2*c.Span > now && m.lastInSlice(c, e.time)+c.Span > now }
}

func isBucket(limit meter.Limit) bool {
	return limit.Algorithm == meter.TokenBucket || limit.Algorithm == meter.LeakyBucket
}

// history returns a bucket's steps. A bucket that has just come into force has one for each slice
// in the window.
func (m *model) history(c named, limit meter.Limit, now int64) (steps []step) {
	if known, ok := m.histories[c.Name][limit.Gauge]; ok {
		return known
	}
	for _, e := range m.events[c.Name] {
		if last := m.lastInSlice(c, e.time); m.inWindow(c, now)(e) && !slices.ContainsFunc(steps, func(s step) bool { return s.time == last }) {
			amount := m.sum(c, limit.Lane, func(other event) bool { return slice(c, other.time) == slice(c, last) })
			steps = append(steps, step{last, limit.Threshold, amount * c.Span})
		}
	}
	return append([]step{{rate: limit.Threshold}}, steps...)
}

func level(steps []step, now, rate int64) (level int64) {
	steps = append(slices.Clip(steps), step{time: now, rate: rate})
	for i, s := range steps[1:] {
		if level > 0 {
			level = max(0, level-(s.time-steps[i].time)*max(s.rate, steps[i].rate))
		}
		level += s.change
	}
	return level
}

// forget drops a window that has nothing left in it.
func (m *model) forget(c named, now int64) {
	alive := c.Kind != meter.Window || slices.ContainsFunc(m.events[c.Name], m.inWindow(c, now))
	for _, steps := range m.histories[c.Name] {
		alive = alive || level(steps, now, 0) > 0
	}
	if !alive {
		delete(m.events, c.Name)
		delete(m.histories, c.Name)
	}
}

// room is how much fits under a limit of some size at a time from now on, if nothing else happens.
func (m *model) room(c named, limit meter.Limit, size meter.Size, now, at int64) int64 {
	var used int64
	switch {
	case c.Kind == meter.Slots:
		for _, b := range m.open {
			if b.expires > at && slices.Contains(b.slots, c.Name) {
				used++
			}
		}
	case c.Kind == meter.Period:
		used = m.sum(c, 0, func(event) bool { return at < c.End })
	case limit.Algorithm == meter.Sliding:
		used = m.sum(c, limit.Lane, m.inWindow(c, at))
	case limit.Algorithm == meter.Fixed:
		used = m.sum(c, limit.Lane, func(e event) bool { return e.time/c.Span == at/c.Span })
	default:
		used = (level(m.history(c, limit, now), at, size.Threshold) + c.Span - 1) / c.Span
		if limit.Algorithm == meter.LeakyBucket && used > 0 {
			return 0
		}
	}
	return max(0, size.Capacity-used)
}

func (m *model) bursting(c named, limit meter.Limit, at int64) bool {
	return limit.Burst != nil && slices.ContainsFunc(m.bursts[c.scope], func(b burstEvent) bool { return at < b.ends })
}

func (m *model) mayBurst(c named, limit meter.Limit, at int64) bool {
	if limit.Burst == nil {
		return false
	}
	today := int64(0)
	for _, b := range m.bursts[c.scope] {
		if at < b.ends+limit.Burst.Cooldown {
			return false
		}
		if at < b.dayEnd {
			today++
		}
	}
	return today < limit.Burst.PerDay
}

func (m *model) size(c named, limit meter.Limit, now int64) meter.Size {
	if m.bursting(c, limit, now) {
		return limit.Burst.Size
	}
	return limit.Size
}

// fits reports whether an amount fits at a time, and whether that takes a new burst.
func (m *model) fits(c named, limit meter.Limit, amount, now, at int64) (fits, bursts bool) {
	if m.room(c, limit, m.size(c, limit, at), now, at) >= max(1, amount) {
		return true, false
	}
	bursts = m.mayBurst(c, limit, at) && m.room(c, limit, limit.Burst.Size, now, at) >= max(1, amount)
	return bursts, bursts
}

func (m *model) applies(c named, limit meter.Limit) bool {
	if limit.Gate == nil {
		return true
	}
	return m.sum(named{Name: nameOf(c.scope, &c.shape.Counters[limit.Gate.Counter])}, 0, func(event) bool { return true }) >= limit.Gate.Level
}

// write records a change to a window. change gives what it does to each bucket.
func (m *model) write(c named, e event, now int64, change func(limit meter.Limit, level int64) int64) {
	kept := map[uint8][]step{}
	for _, limit := range c.Limits {
		if isBucket(limit) {
			steps, rate := m.history(c, limit, now), m.size(c, limit, now).Threshold
			kept[limit.Gauge] = append(slices.Clip(steps), step{now, rate, change(limit, level(steps, now, rate))})
		}
	}
	m.events[c.Name], m.histories[c.Name] = append(m.events[c.Name], e), kept
}

func (m *model) charge(c named, amounts [2]int64, now int64) {
	if amounts != [2]int64{} && c.Kind != meter.Slots {
		m.write(c, event{time: now, amounts: amounts}, now, func(limit meter.Limit, _ int64) int64 { return amounts[limit.Lane] * c.Span })
	}
}

// refund gives back what an admission's slice still holds. A bucket keeps what has been taken from
// it since, by others.
func (m *model) refund(c named, amounts, reserved [2]int64, admitted, now int64) {
	events := m.events[c.Name]
	if amounts == [2]int64{} || len(events) == 0 || admitted < events[0].time || !m.inWindow(c, now)(event{time: admitted}) {
		return
	}
	back := event{time: admitted, refund: true}
	for lane := range amounts {
		back.amounts[lane] = -min(amounts[lane], m.sum(c, lane, func(e event) bool { return slice(c, e.time) == slice(c, admitted) }))
	}
	if back.amounts == [2]int64{} {
		return
	}
	m.write(c, back, now, func(limit meter.Limit, level int64) int64 {
		others := m.sum(c, limit.Lane, func(e event) bool { return slice(c, e.time) >= slice(c, admitted) }) - reserved[limit.Lane]
		return -min(-back.amounts[limit.Lane]*c.Span, max(0, level-max(0, others)*c.Span))
	})
}

func lanes(c named, amounts meter.Amounts) [2]int64 {
	return [2]int64{amounts[c.Measures[0]], amounts[c.Measures[1]]}
}

func (m *model) find(op *meter.Op) *booking {
	if b := m.open[op.ID]; b != nil && b.nonce == op.Nonce {
		return b
	}
	return nil
}

func (m *model) settle(op *meter.Op, now int64) meter.Outcome {
	firstLate := op.Flags&meter.Late != 0 && !m.late[op.Nonce]
	m.late[op.Nonce] = m.late[op.Nonce] || firstLate
	b := m.find(op)
	if b != nil {
		delete(m.open, op.ID)
	} else if !firstLate {
		return meter.Absent
	}
	if b != nil && op.Flags&meter.Expired != 0 {
		m.expired[op.Nonce] = b.grown
	}
	for _, c := range flatten(op) {
		reserved, actual := lanes(c, op.Amounts), lanes(c, op.Actual)
		switch c.Kind {
		case meter.Period:
			change := [2]int64{actual[0] - reserved[0] - m.expired[op.Nonce][c.Measures[0]]}
			if b != nil {
				change = [2]int64{actual[0] - reserved[0] + m.expired[op.Nonce][c.Measures[0]], -reserved[0]}
				m.charge(c, [2]int64{-b.holds[c.Name], -b.holds[c.Name]}, now)
			}
			if op.At.Millis() >= c.Start {
				m.charge(c, change, now)
			}
		case meter.Window:
			m.refund(c, [2]int64{max(0, reserved[0]-actual[0]), max(0, reserved[1]-actual[1])}, reserved, op.At.Millis(), now)
			m.charge(c, [2]int64{max(0, actual[0]-reserved[0]), max(0, actual[1]-reserved[1])}, now)
		}
	}
	return meter.Done
}

// grow returns the outcome, and the limits that have no room.
func (m *model) grow(op *meter.Op, now int64) (_ meter.Outcome, full []meter.Place) {
	b := m.find(op)
	if b == nil || b.expires <= now {
		return meter.Absent, nil
	} else if b.grown != op.Amounts {
		return meter.Repeated, nil
	}
	periods := slices.DeleteFunc(flatten(op), func(c named) bool { return c.Kind != meter.Period })
	for _, c := range periods {
		if need(op, c, c.Limits[0]) > m.room(c, c.Limits[0], c.Limits[0].Size, now, now) {
			full = append(full, c.place)
		}
	}
	if len(full) > 0 {
		return meter.Denied, full
	}
	for _, c := range periods {
		rise := need(op, c, c.Limits[0])
		m.charge(c, [2]int64{rise, rise}, now)
		b.holds[c.Name] += rise
	}
	b.grown = op.Actual
	return meter.Done, nil
}

// need is the room that an Admit or a Grow needs under a limit.
func need(op *meter.Op, c named, limit meter.Limit) int64 {
	switch measure := c.Measures[limit.Lane]; {
	case op.Verb == meter.Grow:
		return op.Actual[measure] - op.Amounts[measure]
	case op.Flags&meter.Halves != 0 && slices.Contains([]meter.Measure{meter.Cost, meter.QuotaTokens, meter.QuotaOutput}, measure):
		return 2 * op.Amounts[measure]
	default:
		return op.Amounts[measure]
	}
}

// onlyHeld reports whether an operation is quoted a short wait under a full limit.
func (m *model) onlyHeld(op *meter.Op, c named) bool {
	all, measure := func(event) bool { return true }, c.Measures[0]
	refundable := measure == meter.Cost || op.Flags&meter.Fitted != 0 && (measure == meter.QuotaTokens || measure == meter.QuotaOutput)
	var own int64
	if op.Verb == meter.Grow {
		if own = m.find(op).holds[c.Name]; op.At.Millis() >= c.Start {
			own += op.Admitted[measure]
		}
	}
	return c.Kind == meter.Period && refundable && m.sum(c, 0, all)-m.sum(c, 1, all)+own+max(1, need(op, c, c.Limits[0])) <= c.Limits[0].Capacity
}

// amend does Renew, Release and Forget.
func (m *model) amend(op *meter.Op, now int64) meter.Outcome {
	switch b := m.find(op); {
	case b == nil || op.Verb == meter.Renew && b.expires <= now:
		return meter.Absent
	case op.Verb == meter.Renew:
		b.expires = max(b.expires, now+op.Lease)
	case op.Verb == meter.Release:
		b.slots = nil
	default:
		delete(m.open, op.ID)
	}
	return meter.Done
}

// admit returns the outcome, and the limits that have no room.
func (m *model) admit(op *meter.Op, now int64) (_ meter.Outcome, full []meter.Place) {
	if b := m.open[op.ID]; b != nil && b.expires > now {
		return meter.Repeated, nil
	} else if b != nil {
		return meter.Lapsed, nil
	}
	var bursting []meter.Place
	for _, counter := range flatten(op) {
		for l, limit := range counter.Limits {
			counter.place.Limit = l
			measure := counter.Measures[limit.Lane]
			if limit.Soft || !m.applies(counter, limit) || measure == meter.Cost && op.Flags&meter.WaiveCost != 0 {
				continue
			}
			if fits, bursts := m.fits(counter, limit, need(op, counter, limit), now, now); !fits {
				full = append(full, counter.place)
			} else if bursts {
				bursting = append(bursting, counter.place)
			}
		}
	}
	if len(full) > 0 {
		return meter.Denied, full
	}
	if op.Flags&meter.DryRun != 0 {
		return meter.Done, nil
	}
	for _, place := range bursting {
		c := counterAt(op, place)
		if b := c.Limits[place.Limit].Burst; !m.bursting(c, c.Limits[place.Limit], now) {
			m.bursts[c.scope] = append(m.bursts[c.scope], burstEvent{now, now + b.Duration, b.DayEnd})
		}
	}
	m.open[op.ID] = &booking{nonce: op.Nonce, expires: now + op.Lease, holds: map[string]int64{}}
	for _, c := range flatten(op) {
		amounts := lanes(c, op.Amounts)
		if c.Kind == meter.Period {
			amounts[1] = amounts[0]
		}
		if m.charge(c, amounts, now); c.Kind == meter.Slots {
			m.open[op.ID].slots = append(m.open[op.ID].slots, c.Name)
		}
	}
	return meter.Done, nil
}
