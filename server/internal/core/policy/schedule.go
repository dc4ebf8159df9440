package policy

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/robfig/cron/v3"

	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
	"github.com/weir-limits/weir/server/internal/base/fault"
)

const maxScheduleEntries = 100

// scheduleEntry has either a cron line, or the times from and until, until excluded.
type scheduleEntry struct {
	cron        *cron.SpecSchedule
	from, until time.Time
	limits      []*Limit
}

func parseSchedule(specs []*weirv1.ScheduleEntry, zone *time.Location) ([]scheduleEntry, error) {
	if len(specs) > maxScheduleEntries {
		return nil, fault.Field("policy.schedule", "must have at most %d entries", maxScheduleEntries)
	}
	entries := make([]scheduleEntry, len(specs))
	for i, spec := range specs {
		path := fmt.Sprintf("policy.schedule[%d]", i)
		err := entries[i].parseTimes(path, spec, zone)
		if err == nil {
			entries[i].limits, err = parseLimits(path+".limits", spec.GetLimits(), true)
		}
		if err != nil {
			return nil, err
		}
	}
	return entries, nil
}

func (e *scheduleEntry) parseTimes(path string, spec *weirv1.ScheduleEntry, zone *time.Location) (err error) {
	dated := spec.GetFrom() != "" || spec.GetUntil() != ""
	if dated == (spec.GetCron() != "") {
		return fault.Field(path, "needs either cron, or from and until")
	}
	if !dated {
		if e.cron, err = parseCron(spec.Cron); err != nil {
			return fault.Field(path+".cron", "is not a five-field cron line that can fire: %v", err)
		}
		return nil
	}
	if e.from, err = parseMoment(path+".from", spec.From, 0, zone); err != nil {
		return err
	}
	if e.until, err = parseMoment(path+".until", spec.Until, 1, zone); err != nil {
		return err
	}
	if !e.until.After(e.from) {
		return fault.Field(path+".until", "must not be before from")
	}
	return nil
}

// parseMoment reads a timestamp, or a date, which it moves on by some days.
func parseMoment(path, text string, days int, zone *time.Location) (time.Time, error) {
	if date, err := time.Parse(time.DateOnly, text); err == nil {
		return startOfDay(date.Year(), date.Month(), date.Day()+days, zone), nil
	}
	for _, layout := range []string{time.RFC3339, "2006-01-02T15:04:05", "2006-01-02T15:04", time.DateTime, "2006-01-02 15:04"} {
		if t, err := time.ParseInLocation(layout, text, zone); err == nil {
			return t.Truncate(time.Millisecond), nil
		}
	}
	return time.Time{}, fault.Field(path, `must be a date such as "2026-12-24", or a timestamp such as "2026-12-24T18:00:00Z"`)
}

var cronParser = cron.NewParser(cron.Minute | cron.Hour | cron.Dom | cron.Month | cron.Dow)

func parseCron(line string) (*cron.SpecSchedule, error) {
	fields := strings.Fields(line)
	if len(fields) != 5 || strings.Contains(line, "=") {
		return nil, errors.New("it needs a minute, an hour, a day, a month and a weekday")
	}
	// The parser knows Sunday only as 0, and people also write 7.
	weekdays := strings.Split(fields[4], ",")
	for i, part := range weekdays {
		if first, isRange := strings.CutSuffix(part, "-7"); part == "7" || first == "7" {
			weekdays[i] = "0"
		} else if isRange {
			weekdays[i] = first + "-6,0"
		}
	}
	fields[4] = strings.Join(weekdays, ",")
	parsed, err := cronParser.Parse(strings.Join(fields, " "))
	if err != nil {
		return nil, err
	}
	spec := parsed.(*cron.SpecSchedule)
	spec.Location = time.UTC
	if spec.Minute == 0 || spec.Hour == 0 || spec.Next(time.Date(2024, 1, 1, 0, 0, 0, 0, time.UTC)).IsZero() {
		return nil, errors.New("no time matches it")
	}
	return spec, nil
}

// fires reports whether a cron line matches a minute of the wall clock.
func fires(spec *cron.SpecSchedule, wall time.Time) bool {
	const star = 1 << 63
	has := func(set uint64, n int) bool { return set&(1<<n) != 0 }
	date, weekday := has(spec.Dom, wall.Day()), has(spec.Dow, int(wall.Weekday()))
	// As in cron itself, a line that restricts both the date and the weekday matches on either.
	onDay := date && weekday || (spec.Dom|spec.Dow)&star == 0 && (date || weekday)
	return onDay && has(spec.Month, int(wall.Month())) && has(spec.Hour, wall.Hour()) && has(spec.Minute, wall.Minute())
}

// cronActive reports whether a cron entry applies at a time. A line whose minute is 0 applies for whole hours. If it
// names several hours in a row, the last is the time at which it ends, so "0 9-17 * * *" is from 9:00 until 17:00.
func cronActive(spec *cron.SpecSchedule, wall time.Time) bool {
	if onTheHour := spec.Minute == 1; !onTheHour {
		return fires(spec, wall)
	}
	hour := wall.Truncate(time.Hour)
	return fires(spec, hour) && (fires(spec, hour.Add(time.Hour)) || !fires(spec, hour.Add(-time.Hour)))
}

// scheduled returns the limits of the active entry, and narrows valid to when that stays true.
func (r *Rules) scheduled(now time.Time, valid *Interval) []*Limit {
	for _, entry := range r.schedule {
		if entry.cron != nil {
			valid.narrow(now, now.Truncate(time.Minute), now.Truncate(time.Minute).Add(time.Minute))
		} else {
			valid.narrow(now, entry.from, entry.until)
		}
	}
	i := slices.IndexFunc(r.schedule, func(e scheduleEntry) bool { return e.cron == nil && !now.Before(e.from) && now.Before(e.until) })
	if i < 0 {
		i = slices.IndexFunc(r.schedule, func(e scheduleEntry) bool { return e.cron != nil && cronActive(e.cron, wallClock(now.In(r.zone))) })
	}
	if i < 0 {
		return nil
	}
	return r.schedule[i].limits
}

// Interval is a stretch of Unix milliseconds, Until excluded.
type Interval struct {
	From, Until int64
}

// Holds reports whether a time lies in the interval.
func (v Interval) Holds(millis int64) bool { return millis >= v.From && millis < v.Until }

// narrow shrinks the interval around now, so that it spans none of the edges.
func (v *Interval) narrow(now time.Time, edges ...time.Time) {
	for _, edge := range edges {
		if edge.After(now) {
			v.Until = min(v.Until, edge.UnixMilli())
		} else {
			v.From = max(v.From, edge.UnixMilli())
		}
	}
}
