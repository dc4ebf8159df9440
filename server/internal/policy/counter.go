package policy

import (
	"encoding/binary"
	"strings"
	"time"

	"github.com/weir-limits/weir/server/internal/meter"
)

// propagation is longer than any replica takes to learn of a change.
const propagation = 5 * time.Second

// The first byte of a name says what sort of state it is. Names are stored, so these never change.
const (
	secondTag   = 's'
	minuteTag   = 'm'
	slotsTag    = 'c'
	periodTag   = 'p'
	personalTag = 'q'
	familyTag   = 'f'
	burstTag    = 'b'
)

// windowLanes pairs the measures that share a window.
var windowLanes = map[meter.Measure][2]meter.Measure{
	meter.Requests:       {meter.Requests, meter.Tokens},
	meter.Tokens:         {meter.Requests, meter.Tokens},
	meter.InputTokens:    {meter.InputTokens, meter.OutputTokens},
	meter.OutputTokens:   {meter.InputTokens, meter.OutputTokens},
	meter.UncachedTokens: {meter.UncachedTokens, meter.Nothing},
}

// site is whose usage a counter holds.
type site struct {
	scope   *Scope
	subtree bool
	model   string
	subject Subject
	// personal says that one end user's record declares the limit.
	personal bool
	// recounted is the latest change to which calendar counters the site has.
	recounted Stamp
}

func later(a, b Stamp) Stamp {
	if b.Version > a.Version {
		return b
	}
	return a
}

// name encodes a site. Every part has a fixed size or a length before it, so that no text that
// follows can make two names alike.
func (s site) name(tag byte, parts ...int64) string {
	id := s.scope.ID
	if s.scope.Kind == GroupScope {
		id = strings.TrimPrefix(id, "grp_")
	}
	b := append(make([]byte, 0, 64), tag, s.scope.Kind[0], byte(s.subject))
	b = append(binary.AppendUvarint(b, uint64(len(id))), id...)
	b = append(binary.AppendUvarint(b, uint64(len(s.model))), s.model...)
	for _, part := range parts {
		b = binary.AppendUvarint(b, uint64(part))
	}
	return string(b)
}

// counter returns the counter that a limit reads, and adds it to the plan if it is new.
func (c *compiler) counter(at site, limit *Limit, owner *Scope) *Counter {
	counter := &Counter{Scope: at.scope, Subject: at.subject, Subtree: at.subtree, Model: at.model}
	switch lanes := windowLanes[limit.Measure]; {
	case limit.IsCalendar():
		c.shapePeriod(counter, at, limit, owner.zone)
	case limit.IsConcurrency():
		counter.Name, counter.Shape = at.name(slotsTag), &meter.Shape{Kind: meter.Slots, Measures: [2]meter.Measure{meter.Requests}}
	case limit.Unit == second:
		counter.Name, counter.Shape = at.name(secondTag, int64(lanes[0])), &meter.Shape{Kind: meter.Window, Measures: lanes, Span: 1000}
	default:
		counter.Name, counter.Shape = at.name(minuteTag, int64(lanes[0])), &meter.Shape{Kind: meter.Window, Measures: lanes, Span: 60_000}
	}
	for _, known := range c.Counters {
		if known.Name == counter.Name {
			return known
		}
	}
	c.Counters = append(c.Counters, counter)
	return counter
}

func (c *compiler) shapePeriod(counter *Counter, at site, limit *Limit, zone *time.Location) {
	const quarterHour = 15 * 60
	start, end := periodAt(c.now, limit.Unit, zone)
	c.narrow(c.now, start, end)
	tag := byte(periodTag)
	if at.personal {
		tag = personalTag
	}
	counter.Name = at.name(tag, int64(limit.Measure), start.Unix()/quarterHour, (end.Unix()-start.Unix())/quarterHour)
	counter.Start, counter.Personal = start.UnixMilli(), at.personal
	counter.Shape = &meter.Shape{
		Kind:     meter.Period,
		Measures: [2]meter.Measure{limit.Measure},
		End:      end.UnixMilli(),
		Family:   string(familyTag) + counter.Name,
		Since:    max(counter.Start, at.scope.Born.At-propagation.Milliseconds()),
	}
	if at.personal {
		counter.Family += c.endUser
	}
	if at.recounted.Version > at.scope.Born.Version && at.recounted.At+propagation.Milliseconds() > counter.Start {
		counter.Revision = at.recounted.Version
	}
}
