package policy

import (
	"cmp"
	"encoding/binary"
	"hash/crc32"
	"slices"
	"strings"
	"time"

	"github.com/weir-limits/weir/server/internal/core/meter"
)

// propagation is longer than any replica takes to learn of a change.
const propagation = 5 * time.Second

// The first byte of a name says what it names. Names are stored, so these never change.
const (
	scopeTag  = 'c'
	familyTag = 'f'
	// These name counters, for alerts. A scope's slots have the scope's own name.
	secondTag   = 's'
	minuteTag   = 'm'
	periodTag   = 'p'
	personalTag = 'q'
)

// perGroupBit is added to the subject in a name that has a group after its model.
const perGroupBit = 0x80

// windowLanes pairs the measures that share a window.
var windowLanes = map[meter.Measure][2]meter.Measure{
	meter.Requests:       {meter.Requests, meter.Tokens},
	meter.Tokens:         {meter.Requests, meter.Tokens},
	meter.InputTokens:    {meter.InputTokens, meter.OutputTokens},
	meter.OutputTokens:   {meter.InputTokens, meter.OutputTokens},
	meter.UncachedTokens: {meter.UncachedTokens, meter.Nothing},
}

// periodMeasures has the measures that a period counts under another name.
var periodMeasures = map[meter.Measure]meter.Measure{meter.Tokens: meter.QuotaTokens, meter.OutputTokens: meter.QuotaOutput}

// site identifies whose usage some counters hold: a scope, perhaps on one model, perhaps for each end user or
// address. The compiler makes one Site for each.
type site struct {
	scope   *Scope
	subtree bool
	model   string
	subject Subject
	// family is set if model is a pattern, and familyOwner if the site is for one ancestor's family alone.
	family      Family
	familyOwner string
	// perGroup says that only the requests of one group's own keys count.
	perGroup bool
	group    string
	// personal says that one end user's record declares the limit.
	personal bool
	// recounted is the latest change to which calendar counters the site has.
	recounted Stamp
}

// of is the site of the limits in one end user's record.
func (s site) of(record *Record) site {
	s.personal, s.recounted = true, later(s.recounted, record.Recounted)
	return s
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
	model := s.modelName()
	b = append(binary.AppendUvarint(b, uint64(len(model))), model...)
	if s.perGroup {
		group := strings.TrimPrefix(s.group, "grp_")
		b[2] |= perGroupBit
		b = append(binary.AppendUvarint(b, uint64(len(group))), group...)
	}
	for _, part := range parts {
		b = binary.AppendUvarint(b, uint64(part))
	}
	return string(b)
}

const markSize = 2

// mark is a short digest of a counter's name.
func (c *Counter) mark() string {
	return string(binary.BigEndian.AppendUint32(nil, crc32.ChecksumIEEE([]byte(c.Name)))[:markSize])
}

// site returns the plan's site, and adds it if it is new.
func (c *compiler) site(at site) *Site {
	name := at.name(scopeTag)
	i := slices.IndexFunc(c.Sites, func(known *Site) bool { return known.Name == name })
	if i < 0 {
		i, c.Sites = len(c.Sites), append(c.Sites, &Site{Scope: meter.Scope{Name: name, Shape: &meter.Shape{}}, Subject: at.subject})
	}
	return c.Sites[i]
}

// counter returns the counter that a limit reads, and adds it to the plan if it is new.
func (c *compiler) counter(at site, limit *Limit, owner *Scope) *Counter {
	in := c.site(at)
	counter := &Counter{Scope: at.scope, Subject: at.subject, Subtree: at.subtree, Model: at.model, Family: at.family, PerGroup: at.perGroup, Group: at.group, Index: len(in.Counters)}
	switch lanes := windowLanes[limit.Measure]; {
	case limit.IsCalendar():
		c.shapePeriod(counter, at, limit, owner.zone)
		counter.Granted, counter.Reset = c.grantedOn(counter, limit)
	case limit.IsConcurrency():
		counter.Name, counter.Counter = in.Name, meter.Counter{Kind: meter.Slots, Measures: [2]meter.Measure{meter.Requests}}
	case limit.Unit == second:
		counter.Name, counter.Counter = at.name(secondTag, int64(lanes[0])), meter.Counter{Kind: meter.Window, Measures: lanes, Span: 1000}
	default:
		counter.Name, counter.Counter = at.name(minuteTag, int64(lanes[0])), meter.Counter{Kind: meter.Window, Measures: lanes, Span: 60_000}
	}
	for _, known := range in.Counters {
		if known.Name == counter.Name {
			known.Revision = max(known.Revision, counter.Revision)
			return known
		}
	}
	in.Counters = append(in.Counters, counter)
	return counter
}

func (c *compiler) shapePeriod(counter *Counter, at site, limit *Limit, zone *time.Location) {
	const quarter = int64(quarterHour / time.Second)
	start, end := periodAt(c.now, limit.Unit, limit.GetResetDay(), zone)
	c.narrow(c.now, start, end)
	tag := byte(periodTag)
	if at.personal {
		tag = personalTag
	}
	counter.Name = at.name(tag, int64(limit.Measure), start.Unix()/quarter, (end.Unix()-start.Unix())/quarter)
	counter.Counter = meter.Counter{
		Kind:     meter.Period,
		Measures: [2]meter.Measure{cmp.Or(periodMeasures[limit.Measure], limit.Measure)},
		Start:    start.UnixMilli(),
		End:      end.UnixMilli(),
		Personal: at.personal,
		Since:    max(start.UnixMilli(), at.scope.Born.At-propagation.Milliseconds()),
	}
	if at.recounted.Version > at.scope.Born.Version && at.recounted.At+propagation.Milliseconds() > counter.Start {
		counter.Revision = at.recounted.Version
	}
}
