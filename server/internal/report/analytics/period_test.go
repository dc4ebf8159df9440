package analytics

import (
	"testing"
	"time"
)

func TestAPeriodIsWholeDaysOfItsZone(t *testing.T) {
	// In Auckland this is already February.
	now := time.Date(2026, 1, 31, 12, 0, 0, 0, time.UTC)
	for _, c := range [][4]string{
		{"this_month", "UTC", "2026-01-01T00:00:00Z", "2026-02-01T00:00:00Z"},
		{"last_month", "UTC", "2025-12-01T00:00:00Z", "2026-01-01T00:00:00Z"},
		{"this_month", "Pacific/Auckland", "2026-01-31T11:00:00Z", "2026-02-28T11:00:00Z"},
		{"last_month", "Pacific/Auckland", "2025-12-31T11:00:00Z", "2026-01-31T11:00:00Z"},
		{"2026-03", "Europe/Berlin", "2026-02-28T23:00:00Z", "2026-03-31T22:00:00Z"},
		{"2026-01-05", "Asia/Kathmandu", "2026-01-04T18:15:00Z", "2026-01-05T18:15:00Z"},
		// Santiago's clocks skip this midnight.
		{"2026-09-06/2026-09-07", "America/Santiago", "2026-09-06T04:00:00Z", "2026-09-08T03:00:00Z"},
	} {
		zone, err := time.LoadLocation(c[1])
		must(t, err)
		start, end, err := ParsePeriod(c[0], zone, now)
		if got := [4]string{c[0], c[1], start.UTC().Format(time.RFC3339), end.UTC().Format(time.RFC3339)}; got != c || err != nil {
			t.Errorf("got %v, %v, want %v", got, err, c)
		}
	}
	for _, text := range []string{"", "january", "2026-13", "2026-02-30", "2026-01-05/", "2026-01-05/2026-01-04", "1969-12", "9999-12-31", "2026-01/2026-02"} {
		if start, end, err := ParsePeriod(text, time.UTC, now); err == nil {
			t.Errorf("%q is %v to %v", text, start, end)
		}
	}
}

func FuzzParsePeriod(f *testing.F) {
	for _, seed := range []string{"last_month", "2026-11", "2011-12-30", "2026-11-01/2026-11-15"} {
		f.Add(seed)
	}
	// Samoa skipped 30 December 2011.
	zone, err := time.LoadLocation("Pacific/Apia")
	must(f, err)
	f.Fuzz(func(t *testing.T, text string) {
		if start, end, err := ParsePeriod(text, zone, noon); err == nil && (start.Unix() < 0 || !start.Before(end)) {
			t.Errorf("%q is %v to %v", text, start, end)
		}
	})
}
