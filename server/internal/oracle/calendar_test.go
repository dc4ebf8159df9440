package oracle

import (
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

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

type date struct {
	year  int
	month time.Month
	day   int
}

// period names the day or month of a time.
func period(at int64, unit pb.LimitUnit, zone string) date {
	year, month, day := local(at, zone).Date()
	return units[unit].period(date{year, month, day})
}

// periodEnd walks to the next period. Every zone's days begin on a quarter of an hour.
func periodEnd(at int64, unit pb.LimitUnit, zone string) int64 {
	name := period(at, unit, zone)
	for _, stride := range []int64{12 * hour, 15 * minute} {
		for period(at+stride, unit, zone) == name {
			at += stride
		}
	}
	return at - at%(15*minute) + 15*minute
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
