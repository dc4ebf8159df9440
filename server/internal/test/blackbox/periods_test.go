package blackbox

import (
	"net/http"
	"testing"
	"time"

	"github.com/weir-limits/weir/server/internal/server"
	. "github.com/weir-limits/weir/server/internal/test/servertest"
)

func TestEachUnitResetsByTheCalendarOfItsZone(t *testing.T) {
	Both(t, func(_ *testing.T, w *Weir) {
		cases := []struct {
			limit         M
			counter, ends string
		}{
			{Limit("REQUEST", "HOUR", 1), "rph", "2031-02-12T12:30:00Z"},
			{Limit("REQUEST", "WEEK", 1, M{"reset_day": 5}), "rpw", "2031-02-13T18:30:00Z"},
			{Limit("REQUEST", "WEEK", 1), "rpw", "2031-02-16T18:30:00Z"},
			{Limit("REQUEST", "MONTH", 1, M{"reset_day": 31}), "rpmo", "2031-02-27T18:30:00Z"},
			{Limit("REQUEST", "MONTH", 1, M{"reset_day": 3}), "rpmo", "2031-03-02T18:30:00Z"},
		}
		w.Clock.Set("2031-02-12T12:00:00Z")
		keys := make([]string, len(cases))
		for i, c := range cases {
			group := w.Group(Policy(List(c.limit), M{"time_zone": "Asia/Kolkata"}))
			keys[i] = w.Key(group)
			w.Settle(w.Reserve(keys[i], 1), 1)
			counters(w.Client, "group_id="+group).Has("items.0.counter", c.counter, "items.0.reset_at", c.ends)
		}
		w.Restart()
		for i, c := range cases {
			w.Clock.Set(c.ends)
			w.Clock.Advance(-time.Second)
			w.Admit(keys[i], 1).Is(http.StatusTooManyRequests, "error.code", c.counter+"_limit", "error.retry_after_seconds", 1)
			w.Clock.Advance(time.Second)
			w.Reserve(keys[i], 1)
		}
	})
}

func TestAnotherResetDayCountsItsOwnPeriodFromTheLedger(t *testing.T) {
	Both(t, func(_ *testing.T, w *Weir) {
		w.Clock.Set("2031-02-02T12:00:00Z")
		group := w.Group(Policy(List(Limit("TOKEN", "MONTH", 100))))
		key := w.Key(group)
		spend(w.Client, key, 10)
		w.Clock.Set("2031-02-04T12:00:00Z")
		spend(w.Client, key, 5)
		for _, c := range [][2]int{{3, 5}, {20, 15}, {1, 15}} {
			w.Patch(group, Policy(List(Limit("TOKEN", "MONTH", 100, M{"reset_day": c[0]}))))
			counters(w.Client, "group_id="+group).Has("items.0.used", c[1])
		}
	})
}

func TestAResetDayMustFitItsUnit(t *testing.T) {
	t.Parallel()
	w := Embedded(t)
	for unit, day := range map[string]int{"WEEK": 8, "MONTH": 0, "DAY": 1, "TOTAL": 1} {
		w.Do("POST", "/v1/gateway/groups", GroupBody(Policy(List(Limit("TOKEN", unit, 1, M{"reset_day": day}))))).
			Is(http.StatusBadRequest, "error.param", "policy.limits[0].reset_day")
	}
	w.Do("POST", "/v1/gateway/groups", GroupBody(Policy(List(Budget("MONTH", "0"))))).Is(http.StatusBadRequest, "error.param", "policy.limits[0].usd")
}

func TestATotalOutlivesTheLedgersRetention(t *testing.T) {
	const day = 24 * time.Hour
	Both(t, func(t *testing.T, w *Weir) {
		lifetime := List(Limit("TOKEN", "TOTAL", 100))
		root := w.Group(Cascading, Policy(lifetime, M{"end_user_limits": lifetime}))
		key := w.Key(w.Group(Under(root)))
		for round, user := range []string{"ann", "bob", "ann"} {
			spend(w.Client, key, 30, M{"end_user": user})
			w.Clock.Advance(45 * day)
			Eventually(t, "the pruning", func() bool {
				w.Clock.Advance(time.Minute)
				return w.Number("SELECT count(*) FROM ledger_horizons WHERE level = 98 AND start_us > $1", w.Clock.Now().Add(-42*day).UnixMicro()) == 1
			})
			w.Restart()
			counters(w.Client, "group_id="+root+"&end_user=ann").Has("items.0.used", 30*(round+1), "items.1.used", 30*(round/2+1))
		}
		if events := w.Get("/v1/gateway/events").Get("items.#").Int(); events != 0 {
			t.Errorf("%d billing events are left", events)
		}
		w.Admit(key, 11).Is(http.StatusTooManyRequests, "error.code", "t_total_limit", "error.retry_after_seconds", nil)
		w.Admit(key, 10).Is(http.StatusOK, "tokens.reset_seconds", 0)
	}, func(config *server.Config) { config.LedgerRetention = 40 * day })
}
