package oracle

import (
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	"google.golang.org/protobuf/types/known/timestamppb"

	pb "github.com/weir-limits/weir/gen/weir/v1"
)

var locations sync.Map

// local is a time as a zone's clocks show it.
func local(at int64, zone string) time.Time {
	found, ok := locations.Load(zone)
	if !ok {
		location, err := time.LoadLocation(zone)
		if err != nil {
			panic(failf("bad step", "%v", err))
		}
		found, _ = locations.LoadOrStore(zone, location)
	}
	return time.UnixMilli(at).In(found.(*time.Location))
}

// A date names a period. An hour also has its zone's offset, since the clocks can show it twice.
type date struct {
	year              int
	month             time.Month
	day, hour, offset int
}

func dayOf(t time.Time, _ int) date { return date{year: t.Year(), month: t.Month(), day: t.Day()} }

func hourOf(t time.Time, _ int) date {
	_, offset := t.Zone()
	return date{t.Year(), t.Month(), t.Day(), t.Hour(), offset}
}

func weekOf(t time.Time, resetDay int) date {
	t = time.Date(t.Year(), t.Month(), t.Day(), 0, 0, 0, 0, time.UTC)
	for int(t.Weekday()) != resetDay%7 {
		t = t.AddDate(0, 0, -1)
	}
	return dayOf(t, 0)
}

func monthOf(t time.Time, resetDay int) date {
	t = time.Date(t.Year(), t.Month(), t.Day(), 0, 0, 0, 0, time.UTC)
	if isLast := t.AddDate(0, 0, 1).Day() == 1; t.Day() < resetDay && !isLast {
		t = t.AddDate(0, 0, -t.Day())
	}
	return date{year: t.Year(), month: t.Month()}
}

// A calendar says where a quota's periods begin.
type calendar struct {
	unit     pb.LimitUnit
	zone     string
	resetDay int32
}

func (r rule) calendar() calendar {
	return calendar{r.unit, r.owner.policy.GetTimeZone(), r.limit.GetResetDay()}
}

// period names the period of a time.
func (c calendar) period(at int64) date {
	return units[c.unit].period(local(at, c.zone), int(max(1, c.resetDay)))
}

// end walks to the next period. Every zone's hours begin on a quarter of an hour.
func (c calendar) end(at int64) int64 {
	if c.unit == forGood {
		return never
	}
	name := c.period(at)
	for _, stride := range []int64{12 * hour, 15 * minute} {
		for c.period(at+stride) == name {
			at += stride
		}
	}
	return at - at%(15*minute) + 15*minute
}

func timeOrNever(at *timestamppb.Timestamp) int64 {
	if at == nil {
		return never
	}
	return at.AsTime().UnixMilli()
}

// moveTo sets the time, and notes which edges of the calendar a history under way has crossed.
func (w *world) moveTo(at int64) {
	before := w.now
	if w.now = at; at == before || len(w.requests) == 0 {
		return
	}
	for _, zone := range w.zonesInUse() {
		from, to := local(before, zone), local(at, zone)
		w.seen.addIf(from.Day() != to.Day(), "crossed a midnight")
		w.seen.addIf(from.Month() != to.Month(), "crossed a month's end")
		w.seen.addIf(from.IsDST() != to.IsDST(), "crossed a change of daylight saving")
	}
}

func (w *world) zonesInUse() (zones []string) {
	for id, k := range w.keys {
		for _, slug := range slugs {
			for _, h := range w.holders(path{key: id, group: k.GroupId, user: k.GetUserId(), model: slug}) {
				if h.policy != nil && !k.revoked {
					zones = append(zones, h.policy.TimeZone)
				}
			}
		}
	}
	slices.Sort(zones)
	return slices.Compact(zones)
}

// scheduledLimits returns the limits of the policy's active entry.
func scheduledLimits(policy *pb.Policy, at int64) []*pb.Limit {
	now := local(at, policy.GetTimeZone())
	for _, entry := range policy.GetSchedule() {
		if entry.Cron == "" && compareMoment(now, entry.From, 0) >= 0 && compareMoment(now, entry.Until, 1) <= 0 {
			return entry.Limits
		}
	}
	for _, entry := range policy.GetSchedule() {
		if entry.Cron != "" && cronActive(strings.Fields(entry.Cron), now) {
			return entry.Limits
		}
	}
	return nil
}

// compareMoment compares a time with a date, or with a timestamp less some milliseconds.
func compareMoment(now time.Time, moment string, less int64) int {
	if at, err := time.Parse(time.RFC3339, moment); err == nil {
		return int(now.UnixMilli() - (at.UnixMilli() - less))
	}
	return strings.Compare(now.Format(time.DateOnly), moment)
}

func cronActive(fields []string, now time.Time) bool {
	fires := func(hoursOn, minute int) bool {
		wall := time.Date(now.Year(), now.Month(), now.Day(), now.Hour()+hoursOn, minute, 0, 0, time.UTC)
		for i, value := range []int{minute, wall.Hour(), wall.Day(), int(wall.Month()), int(wall.Weekday())} {
			if !cronHas(fields[i], value) {
				return false
			}
		}
		return true
	}
	if fields[0] != "0" {
		return fires(0, now.Minute())
	}
	// The last firing of a run ends it, unless it is also the first.
	return fires(0, 0) && (fires(1, 0) || !fires(-1, 0))
}

// cronHas reads the forms that are drawn: "*", and lists of numbers and ranges.
func cronHas(field string, value int) bool {
	return field == "*" || slices.ContainsFunc(strings.Split(field, ","), func(part string) bool {
		ends := strings.Split(part, "-")
		first, _ := strconv.Atoi(ends[0])
		last, _ := strconv.Atoi(ends[len(ends)-1])
		return first <= value && value <= last
	})
}
