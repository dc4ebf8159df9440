package analytics

import (
	"strings"
	"time"

	"github.com/weir-limits/weir/server/internal/base/fault"
	"github.com/weir-limits/weir/server/internal/core/policy"
)

var errPeriod = fault.Field("period", `must be this_month, last_month, a month such as 2026-11, a date, or two dates in order such as 2026-11-01/2026-11-15, from 1971 on`)

// ParsePeriod returns the bounds of the days that a text names, in a time zone.
func ParsePeriod(text string, zone *time.Location, now time.Time) (start, end time.Time, err error) {
	year, month, _ := now.In(zone).Date()
	// first and after are dates, and the period ends as after begins.
	var first, after time.Time
	switch from, to, two := strings.Cut(text, "/"); {
	case text == "this_month" || text == "last_month":
		if first = time.Date(year, month, 1, 0, 0, 0, 0, time.UTC); text == "last_month" {
			first = first.AddDate(0, -1, 0)
		}
		after = first.AddDate(0, 1, 0)
	case len(text) == len("2006-01"):
		first, err = time.Parse("2006-01", text)
		after = first.AddDate(0, 1, 0)
	default:
		first, err = time.Parse(time.DateOnly, from)
		if after = first; two && err == nil {
			after, err = time.Parse(time.DateOnly, to)
		}
		after = after.AddDate(0, 0, 1)
	}
	if err != nil || first.Year() < 1971 || after.Year() > 9000 {
		return start, end, errPeriod
	}
	// A zone can skip a whole day.
	if start, end = policy.StartOfDate(first, zone), policy.StartOfDate(after, zone); !start.Before(end) {
		return start, end, errPeriod
	}
	return start, end, nil
}
