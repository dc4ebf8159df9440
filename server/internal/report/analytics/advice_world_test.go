package analytics_test

import (
	"cmp"
	"fmt"
	"math"
	"math/rand/v2"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/weir-limits/weir/server/internal/core/ledger"
	"github.com/weir-limits/weir/server/internal/core/money"
	. "github.com/weir-limits/weir/server/internal/test/servertest"
)

// world is two trees with nine days of generated traffic. In the independent one, "heir" and "grandchild" inherit the
// limits of "plan", and "rebel" has its own. In the cascading one, "team" is under "org". Both tops have a tier, which
// the end user "vip" is in.
type world struct {
	*Weir
	random            *rand.Rand
	zone              *time.Location
	weekDay, monthDay int
	ids, paths        map[string]string
	requests          []request
	// generous is the most output that a request reserves.
	generous int64
}

type request struct {
	ledger.Entry
	group string
}

var (
	zones      = []string{"Asia/Kathmandu", "America/New_York", "Australia/Lord_Howe", "Pacific/Kiritimati", "UTC", "Asia/Kolkata"}
	algorithms = []string{"SLIDING_WINDOW", "TOKEN_BUCKET", "FIXED_WINDOW"}
)

func newWorld(w *Weir, seed uint64) *world {
	o := &world{Weir: w, random: rand.New(rand.NewPCG(seed, 17)), ids: map[string]string{}, paths: map[string]string{}}
	o.zone, _ = time.LoadLocation(zones[seed%uint64(len(zones))])
	o.weekDay, o.monthDay = 1+o.random.IntN(7), 1+o.random.IntN(28)
	o.generous = []int64{200_000, 4000, 1000}[seed%3]
	// The traffic spans the day on which New York's clocks go forward.
	w.Clock.Set("2026-03-12T00:00:00Z")
	w.Clock.Advance(time.Duration(o.random.Int64N(int64(48 * time.Hour))))
	const large = 1_000_000_000
	limits := List(Limit("REQUEST", "SECOND", large), TPM(large), Slots(large), Limit("OUTPUT_TOKEN", "HOUR", large), Limit("REQUEST", "DAY", large),
		Limit("TOKEN", "WEEK", large, M{"reset_day": o.weekDay}), Budget("MONTH", "900000", M{"reset_day": o.monthDay}))
	personal := List(RPM(large), Limit("TOKEN", "DAY", large), Slots(large))
	settings := M{"time_zone": o.zone.String(), "algorithm": algorithms[o.random.IntN(len(algorithms))], "end_user_limits": personal,
		"ip_limits": List(RPM(large)), "tiers": M{"paid": M{"limits": personal}}}
	limited := []M{Policy(limits, settings), {"models": List(M{"slug": "*", "rate_limits": List(Limit("INPUT_TOKEN", "MINUTE", large))})}}
	o.add("plan", "", limited...)
	o.add("heir", "plan")
	o.add("grandchild", "heir")
	o.add("rebel", "plan", limited...)
	o.add("org", "", append(limited, Cascading)...)
	o.add("team", "org")
	for _, top := range []string{"plan", "org"} {
		w.Write(http.MethodPut, Groups+"/"+o.ids[top]+"/end_users/vip", M{"tier": "paid"})
	}
	o.generate()
	return o
}

func (o *world) add(name, parent string, fields ...M) {
	fields = append([]M{{"models": List(M{"slug": "*"})}}, fields...)
	if parent != "" {
		fields = append(fields, Under(o.ids[parent]))
	}
	o.ids[name] = o.Group(fields...)
	o.paths[name] = cmp.Or(o.paths[parent], "/") + o.ids[name] + "/"
}

// generate makes traffic with a daily and a weekly rhythm, and with bursts that lie across the ends of minutes and hours.
func (o *world) generate() {
	now := o.Clock.Now()
	start := now.Add(-9 * 24 * time.Hour).Truncate(time.Hour)
	for _, group := range []string{"plan", "heir", "grandchild", "rebel", "org", "team"} {
		busy := 0.2 + o.random.Float64()
		for hour := start; hour.Add(time.Hour).Before(now); hour = hour.Add(time.Hour) {
			local := hour.In(o.zone)
			rate := busy * (1 + 0.9*math.Cos(float64(local.Hour()-15)*math.Pi/12))
			if local.Weekday()%6 == 0 {
				rate /= 4
			}
			for due := rate - o.random.ExpFloat64(); due > 0; due -= o.random.ExpFloat64() {
				o.request(group, hour.Add(time.Duration(o.random.Int64N(int64(time.Hour)))), []string{"", "ann", "bo", "vip"}[o.random.IntN(4)])
			}
		}
		// The largest bursts are those that must not size the limits of the tops.
		for _, endUser := range []string{"ann", "bo", "vip"} {
			size := 4 + o.random.IntN(12)
			if endUser == "vip" || group == "rebel" {
				size += 20
			}
			at := start.Add(time.Duration(60+o.random.IntN(8*24*2)*30) * time.Minute)
			spread := []time.Duration{time.Second, 90 * time.Second, 20 * time.Minute}[o.random.IntN(3)]
			for range size {
				o.request(group, at.Add(time.Duration(o.random.Int64N(int64(spread)))-spread/2), endUser)
			}
		}
	}
	slices.SortFunc(o.requests, func(a, b request) int { return cmp.Compare(a.Admitted, b.Admitted) })
	entries := make([]*ledger.Entry, len(o.requests))
	for i := range entries {
		entries[i] = &o.requests[i].Entry
	}
	if err := o.Servers[0].API.Ledger.Record(entries); err != nil {
		o.T.Fatal(err)
	}
}

func (o *world) request(group string, at time.Time, endUser string) {
	lasts := time.Duration(1+o.random.IntN(20_000)) * time.Millisecond
	if o.random.IntN(8) == 0 {
		lasts = time.Duration(o.random.IntN(5*60)+1) * time.Minute
	}
	tokens := money.Tokens{Input: 1 + o.random.Int64N(2000), Output: o.random.Int64N(500)}
	// Some reserve what they use, some less, and some far more.
	reserved := tokens
	if way := o.random.IntN(4); way == 0 {
		reserved = money.Tokens{Input: tokens.Input / 4}
	} else if way == 1 {
		reserved = money.Tokens{Input: 2 * tokens.Input, Output: o.random.Int64N(o.generous)}
	}
	o.requests = append(o.requests, request{group: group, Entry: ledger.Entry{
		ID:      ledger.ID{Workspace: "default", Admitted: at.UnixMicro(), Nonce: int64(len(o.requests))},
		Outcome: ledger.Outcome{Status: ledger.Settled, Ended: at.Add(lasts).UnixMilli(), Tokens: tokens, Cost: tokens.Total() * 1_000_000},
		Group:   o.ids[group], GroupPath: o.paths[group], EndUser: endUser, IP: fmt.Sprint("192.0.2.", o.random.IntN(2)), Model: fmt.Sprint("model-", o.random.IntN(2)),
	}})
	o.requests[len(o.requests)-1].SetReserved(reserved, reserved.Total()*1_000_000)
}

// counters parts the requests that a top's limit binds into their counters. The record of "vip" is on the top, so
// the top's tier binds them even in "rebel".
func (o *world) counters(top, layer, model, tier string) map[string][]request {
	all := map[string][]request{}
	for _, r := range o.requests {
		name := map[string]string{"end_user": r.EndUser, "ip": r.IP, "group": "all"}[layer]
		switch {
		case !strings.HasPrefix(r.GroupPath, o.paths[top]) || r.group == "rebel" && tier == "" || name == "" || (name == "vip") != (tier == "paid"):
			continue
		case model == "*":
			name += " " + r.Model
		case model != "" && model != r.Model:
			continue
		}
		if top == "plan" {
			name += " " + r.group
		}
		all[name] = append(all[name], r)
	}
	return all
}

// period names the period or the window of the clock that a time is in.
func (o *world) period(unit string, at int64) string {
	local := time.UnixMicro(at).In(o.zone)
	date := time.Date(local.Year(), local.Month(), local.Day(), 0, 0, 0, 0, time.UTC)
	switch unit {
	case "SECOND":
		return fmt.Sprint(at / ledger.Second)
	case "MINUTE":
		return fmt.Sprint(at / ledger.Minute)
	case "HOUR":
		return local.Format("2006-01-02 15 -0700")
	}
	for unit == "WEEK" && int(date.Weekday()) != o.weekDay%7 || unit == "MONTH" && date.Day() != o.monthDay {
		date = date.AddDate(0, 0, -1)
	}
	return date.String()
}
