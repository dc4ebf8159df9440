package policy

import (
	"testing"
	"time"

	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
)

func at(t testing.TB, text string) time.Time {
	parsed, err := time.Parse(time.RFC3339, text)
	if err != nil {
		t.Fatal(err)
	}
	return parsed
}

func TestDaysFollowTheZonesClocks(t *testing.T) {
	for _, c := range []struct{ zone, now, start, length string }{
		{"America/New_York", "2026-03-08T12:00:00Z", "2026-03-08T05:00:00Z", "23h"},
		{"America/New_York", "2026-11-01T12:00:00Z", "2026-11-01T04:00:00Z", "25h"},
		{"Asia/Kathmandu", "2026-01-01T00:00:00Z", "2025-12-31T18:15:00Z", "24h"},
		{"Australia/Lord_Howe", "2026-04-05T00:00:00Z", "2026-04-04T13:00:00Z", "24h30m"},
		// Havana skips midnight in March and has it twice in November.
		{"America/Havana", "2026-03-08T12:00:00Z", "2026-03-08T05:00:00Z", "23h"},
		{"America/Havana", "2026-11-01T05:30:00Z", "2026-11-01T04:00:00Z", "25h"},
	} {
		zone, _ := LoadZone("time_zone", c.zone)
		length, _ := time.ParseDuration(c.length)
		if start, end := periodAt(at(t, c.now), day, 0, zone); !start.Equal(at(t, c.start)) || end.Sub(start) != length {
			t.Errorf("%s at %s: from %s for %s", c.zone, c.now, start.UTC(), end.Sub(start))
		}
	}
}

func TestPeriodsTileTime(t *testing.T) {
	for _, name := range []string{"America/Santiago", "America/Havana", "Asia/Beirut", "Africa/Cairo", "Pacific/Chatham", "America/Nuuk", "Australia/Lord_Howe"} {
		zone, _ := LoadZone("time_zone", name)
		for unit, resetDay := range map[weirv1.LimitUnit]int32{hour: 0, day: 0, week: 7, month: 30} {
			_, now := periodAt(at(t, "2026-01-01T00:00:00Z"), unit, resetDay, zone)
			for now.Year() < 2028 {
				start, end := periodAt(now, unit, resetDay, zone)
				if last, _ := periodAt(end.Add(-time.Millisecond), unit, resetDay, zone); !start.Equal(now) || !last.Equal(now) {
					t.Fatalf("%s: the period from %s is also said to begin at %s and %s", name, now, start, last)
				}
				now = end
			}
		}
	}
}

func TestCronLinesNameHoursOrMinutes(t *testing.T) {
	// The 14th is a Wednesday.
	for line, times := range map[string]map[string]bool{
		"0 8-17 * * 1-5":    {"14T07:59": false, "14T08:00": true, "14T16:59": true, "14T17:00": false, "17T09:00": false},
		"0 8 * * *":         {"14T08:00": true, "14T08:59": true, "14T09:00": false},
		"0 22-23,0-6 * * *": {"14T21:59": false, "14T23:30": true, "15T00:30": true, "15T05:59": true, "15T06:00": false},
		"0 8,12-14 * * *":   {"14T08:30": true, "14T09:30": false, "14T13:59": true, "14T14:00": false},
		"0 * * * *":         {"14T23:59": true},
		"* 8-17 * * *":      {"14T17:59": true, "14T18:00": false},
		"15-29 9 * * wed":   {"14T09:14": false, "14T09:29": true, "15T09:20": false},
		"* * * * 6-7":       {"16T12:00": false, "17T12:00": true, "18T12:00": true},
		"* * 15 * 7":        {"14T12:00": false, "15T12:00": true, "18T12:00": true},
	} {
		spec, err := parseCron(line)
		if err != nil {
			t.Fatalf("%s: %v", line, err)
		}
		for when, want := range times {
			if got := cronActive(spec, at(t, "2026-01-"+when+":00Z")); got != want {
				t.Errorf("%q on %s: active is %t", line, when, got)
			}
		}
	}
}

// FuzzSchedule checks that a schedule is refused or else gives a plan that holds for as long as it
// says.
func FuzzSchedule(f *testing.F) {
	f.Add("0 8-17 * * 1-5", "", "", "Europe/Berlin", int64(0))
	f.Add("*/7 1,2 31 feb-mar 7-7", "", "", "", int64(99999))
	f.Add("", "2026-01-01", "2026-01-01T09:30", "Asia/Tokyo", int64(5))
	f.Add("TZ=x * * * *", "0000-00-00", "", "../UTC", int64(-1))
	f.Add(", , , , ,", "", "", "", int64(0))
	f.Fuzz(func(t *testing.T, line, from, until, zone string, seconds int64) {
		limit := &weirv1.Limit{Type: weirv1.LimitType_LIMIT_TYPE_REQUEST, Unit: minute, Threshold: new(int64(1))}
		rules, err := ParseRules(&weirv1.Policy{TimeZone: zone, Schedule: []*weirv1.ScheduleEntry{{Cron: line, From: from, Until: until, Limits: []*weirv1.Limit{limit}}}})
		if err != nil {
			return
		}
		chain, now := &Chain{Key: &Scope{Kind: KeyScope, ID: "k", Rules: rules}}, at(t, "2026-01-01T00:00:00Z").Add(time.Duration(seconds%1e8)*time.Second)
		plan := Compile(chain, "m", now)
		for _, edge := range []int64{plan.From, min(plan.Until, 1<<45) - 1} {
			if other := Compile(chain, "m", time.UnixMilli(edge)); !plan.Holds(now.UnixMilli()) || len(other.Sites[0].Counters[0].Limits) != len(plan.Sites[0].Counters[0].Limits) {
				t.Fatalf("the plan at %s does not hold throughout %+v", now, plan.Interval)
			}
		}
	})
}
