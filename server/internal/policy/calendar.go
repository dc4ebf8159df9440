package policy

import (
	"sync"
	"time"
	_ "time/tzdata" // Time zones work on a machine that has none installed.

	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
	"github.com/weir-limits/weir/server/internal/fault"
)

// zones shares each location among the policies that name it.
var zones sync.Map

func loadZone(name string) (*time.Location, error) {
	if zone, ok := zones.Load(name); ok {
		return zone.(*time.Location), nil
	}
	zone, err := time.LoadLocation(name)
	// These names stand for the machine's own zone, on which replicas need not agree.
	if err != nil || name == "Local" || name == "localtime" {
		return nil, fault.Field("policy.time_zone", `must be an IANA time zone, such as "Europe/Berlin"`)
	}
	zones.Store(name, zone)
	return zone, nil
}

// PeriodAt returns the day or month of a calendar limit that holds a time.
func (r Rule) PeriodAt(at time.Time) (start, end time.Time) {
	return periodAt(at, r.Unit, r.Owner.zone)
}

// periodAt returns the real day or month that holds a time.
func periodAt(now time.Time, unit weirv1.LimitUnit, zone *time.Location) (start, end time.Time) {
	y, m, d := now.In(zone).Date()
	if unit == month {
		return startOfDay(y, m, 1, zone), startOfDay(y, m+1, 1, zone)
	}
	return startOfDay(y, m, d, zone), startOfDay(y, m, d+1, zone)
}

// startOfDay is the first instant of a date, also where the clocks skip or repeat midnight.
func startOfDay(y int, m time.Month, d int, zone *time.Location) time.Time {
	const step = 15 * time.Minute
	midnight := time.Date(y, m, d, 0, 0, 0, 0, time.UTC)
	t := time.Date(y, m, d, 0, 0, 0, 0, zone)
	for wallClock(t).Before(midnight) {
		t = t.Add(step)
	}
	for !wallClock(t.Add(-step)).Before(midnight) {
		t = t.Add(-step)
	}
	return t
}

// wallClock is what the clocks in a time's zone show, labelled as UTC so that it can be stepped.
func wallClock(t time.Time) time.Time {
	_, offset := t.Zone()
	return t.Add(time.Duration(offset) * time.Second).UTC()
}
