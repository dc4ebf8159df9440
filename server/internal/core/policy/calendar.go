package policy

import (
	"sync"
	"time"
	_ "time/tzdata" // Time zones work on a machine that has none installed.

	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
	"github.com/weir-limits/weir/server/internal/base/fault"
	"github.com/weir-limits/weir/server/internal/core/meter"
)

// zones shares each location among the policies that name it.
var zones sync.Map

// LoadZone returns the time zone that a field names.
func LoadZone(param, name string) (*time.Location, error) {
	if zone, ok := zones.Load(name); ok {
		return zone.(*time.Location), nil
	}
	zone, err := time.LoadLocation(name)
	// These names stand for the machine's own zone, on which replicas need not agree.
	if err != nil || name == "Local" || name == "localtime" {
		return nil, fault.Field(param, `must be an IANA time zone, such as "Europe/Berlin"`)
	}
	zones.Store(name, zone)
	return zone, nil
}

const (
	periodUnits = "HOUR, DAY, WEEK, MONTH or TOTAL"
	// quarterHour divides the start of every period, in every time zone.
	quarterHour = 15 * time.Minute
)

// resetDays has the highest reset_day of each unit that takes one.
var resetDays = map[weirv1.LimitUnit]int32{week: 7, month: 31}

func isPeriod(unit weirv1.LimitUnit) bool {
	return unit == hour || unit == day || unit == week || unit == month || unit == total
}

// PeriodAt returns the period of a quota or budget that holds a time.
func (r Rule) PeriodAt(at time.Time) (start, end time.Time) {
	return periodAt(at, r.Unit, r.GetResetDay(), r.Owner.zone)
}

// Zone is the time zone of a quota's or budget's periods.
func (r Rule) Zone() *time.Location { return r.Owner.zone }

// StartOfDate is the first instant in a time zone of the date that a time has in its own.
func StartOfDate(date time.Time, zone *time.Location) time.Time {
	return startOfDay(date.Year(), date.Month(), date.Day(), zone)
}

// periodAt returns the real hour, day, week or month that holds a time. resetDay may be 0.
func periodAt(now time.Time, unit weirv1.LimitUnit, resetDay int32, zone *time.Location) (start, end time.Time) {
	now = now.In(zone)
	y, m, d := now.Date()
	switch first := int(max(1, resetDay)); unit {
	case total:
		return time.UnixMilli(0), time.UnixMilli(meter.Forever)
	case hour:
		return hourAt(now)
	case week:
		d -= (int(now.Weekday()) - first + 7) % 7
		return startOfDay(y, m, d, zone), startOfDay(y, m, d+7, zone)
	case month:
		// Day 0 of a month is the last of the one before.
		firstIn := func(m time.Month) int { return min(first, time.Date(y, m+1, 0, 0, 0, 0, 0, time.UTC).Day()) }
		if d < firstIn(m) {
			m--
		}
		return startOfDay(y, m, firstIn(m), zone), startOfDay(y, m+1, firstIn(m+1), zone)
	default:
		return startOfDay(y, m, d, zone), startOfDay(y, m, d+1, zone)
	}
}

// hourAt returns the clock's hour that holds a time. A change of the clocks ends one hour and begins another.
func hourAt(now time.Time) (start, end time.Time) {
	start = now.Add(-wallClock(now).Sub(wallClock(now).Truncate(time.Hour)))
	end = start.Add(time.Hour)
	from, until := now.ZoneBounds()
	if from.After(start) {
		start = from
	}
	if until.After(now) && until.Before(end) {
		end = until
	}
	return start, end
}

// startOfDay is the first instant of a date, also where the clocks skip or repeat midnight.
func startOfDay(y int, m time.Month, d int, zone *time.Location) time.Time {
	midnight := time.Date(y, m, d, 0, 0, 0, 0, time.UTC)
	t := time.Date(y, m, d, 0, 0, 0, 0, zone)
	for wallClock(t).Before(midnight) {
		t = t.Add(quarterHour)
	}
	for !wallClock(t.Add(-quarterHour)).Before(midnight) {
		t = t.Add(-quarterHour)
	}
	return t
}

// wallClock is what the clocks in a time's zone show, labelled as UTC so that it can be stepped.
func wallClock(t time.Time) time.Time {
	_, offset := t.Zone()
	return t.Add(time.Duration(offset) * time.Second).UTC()
}
