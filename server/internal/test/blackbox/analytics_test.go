package blackbox

import (
	"fmt"
	"net/url"
	"strings"
	"testing"
	"time"

	"github.com/weir-limits/weir/server/internal/server"
	. "github.com/weir-limits/weir/server/internal/test/servertest"
)

const reports = "/v1/rate-limits/"

// awaitEvents waits until the events of the last day number so many.
func awaitEvents(w *Weir, want int64) {
	w.T.Helper()
	Eventually(w.T, fmt.Sprint(want, " events are stored"), func() bool {
		var got int64
		for _, count := range w.Get(reports + "events?limit=1000").Get("items.#.count").Array() {
			got += count.Int()
		}
		return got == want
	})
}

func TestTimeseriesShowsTrafficDenialsAndUtilization(t *testing.T) {
	Both(t, func(t *testing.T, w *Weir) {
		w.Price(Model, "1.5", "0")
		root := w.Group(Cascading, Policy(List(RPM(4), Limit("TOKEN", "DAY", 1000))))
		child := w.Group(Under(root))
		key := w.Key(child)
		spend(w.Client, w.Key(w.Group()), 7)
		for i := range 4 {
			spend(w.On(i), key, 100)
		}
		equal(t, "passed", w.Passes(4, key, 1), 0)
		w.Clock.Advance(2 * time.Minute)
		spend(w.B, key, 50)
		awaitEvents(w, 4)

		path := reports + "timeseries?start_time=2026-01-14T12:00:00Z&end_time=2026-01-14T12:03:00Z&group_id=" + root
		check := func() {
			w.B.Get(path+"&step_seconds=60").Has(
				"points.#.traffic.requests", []int{4, 0, 1}, "points.#.traffic.tokens", []int{400, 0, 50},
				"points.#.traffic.cost_usd", []string{"0.0006", "0", "0.000075"}, "points.#.traffic.hit_rate", []float64{0.5, 0, 0},
				"points.#.utilization", []float64{1, 0.4, 0.45}, "points.2.start_time", "2026-01-14T12:02:00Z",
				"total.denials", 4, "total.cost_usd", "0.000675", "denials_by_limit", List(M{"layer": "group", "counter": "rpm", "denials": 4}))
		}
		check()
		w.Get(path+"&counter=tpd").Has("total.denials", 0, "total.requests", 5, "points.#.utilization", []float64{0.4, 0.4, 0.45})
		w.Get(reports+"timeseries").Has("step_seconds", 900, "total.requests", 6)
		rpc(w.Client, "AnalyticsService/GetTimeseries", M{"key": prefixOf(key)}).Is(200, "total.costUsd", "0.000675")

		Eventually(t, "the ledger is folded", func() bool {
			w.Clock.Advance(time.Minute)
			return w.Number("SELECT count(*) FROM ledger_rollups WHERE level = 14") > 0
		})
		check()
	})
}

func TestEventsOfEveryKindAreFoldedFilteredAndPaged(t *testing.T) {
	Both(t, func(t *testing.T, w *Weir) {
		const odd = `<b>=1+1</b> "{filter}" \ 名`
		burst := M{"burst": M{"multiplier": 2, "duration_seconds": 600, "triggers_per_day": 1}}
		strict, bursting, soft := w.Group(Policy(List(RPM(1)))), w.Group(Policy(List(RPM(1)), burst)), w.Group(Policy(List(RPM(1, M{"soft": true}))))
		falling := w.Group(M{"models": List(M{"slug": Model, "rate_limits": List(RPM(1))}, M{"slug": "small"})},
			Policy(List(), M{"on_exceed": "FALLBACK", "fallback_chain": []string{"small"}}))
		key := w.Key(strict)
		equal(t, "passed", manyPass(w, 2001, key, M{"end_user": odd, "client_ip": "2001:db8::1"}), 1)
		w.Admit(key, 0, dryRun).Is(429)
		for _, group := range []string{bursting, soft, falling} {
			key := w.Key(group)
			w.Clock.Advance(time.Second)
			equal(t, "passed", w.Passes(2, key, 0), 2)
		}
		w.Clock.Advance(time.Minute)
		w.Admit("no-such-key", 0).Is(401)
		awaitEvents(w, 2004)

		var kinds []string
		for cursor, more := "", true; more; {
			page := w.B.Get(reports + "events?limit=2&cursor=" + cursor)
			for _, kind := range page.Get("items.#.kind").Array() {
				kinds = append(kinds, kind.String())
			}
			cursor, more = page.Text("pagination.cursor"), page.Get("pagination.has_more").Bool()
		}
		equal(t, "kinds", strings.Join(kinds, " "), "denial fallback soft_breach burst denial")
		for _, filter := range []string{"group_id=" + strict, "key=" + prefixOf(key), "end_user=" + url.QueryEscape(odd), "client_ip=2001:db8::2", "kind=denial&layer=group"} {
			w.Get(reports+"events?"+filter).Has("items.#", 1, "items.0.count", 2000, "items.0.end_user", odd, "items.0.limit", 1,
				"items.0.code", "rpm_limit", "items.0.scope_id", strict, "items.0.folded", false, "items.0.first_time", "2026-01-14T12:00:00Z")
		}
		w.Get(reports+"events?kind=fallback").Has("items.0.granted_model", "small")
		w.Get(reports+"events?start_time=2026-01-14T12:01:00Z").Has("items.#.code", []string{"invalid_api_key"})
		w.Get(reports+"timeseries?group_id="+bursting).Has("points.#(bursts>0)#.bursts", []int{1})

		other := w.NewWorkspace("other")
		other.Get(reports+"events").Has("items.#", 0)
		other.Do("GET", reports+"events?group_id="+strict, nil).Is(404, param, "group_id")
	})
}

func TestEventsOutliveAStopButNotTheirRetention(t *testing.T) {
	Both(t, func(t *testing.T, w *Weir) {
		key := w.Key(w.Group(Policy(List(RPM(1)))))
		spend(w.Client, key, 5)
		equal(t, "passed", w.Passes(6, key, 0), 0)
		w.Restart()
		const path = reports + "usage?start_time=2026-01-01T00:00:00Z"
		w.Get(path).Has("total.denials", 6)

		w.Clock.Advance(49 * time.Hour)
		Eventually(t, "the events are pruned", func() bool { return w.Get(path).Get("total.denials").Int() == 0 })
		w.Get(path).Has("total.tokens", 5)
		w.Clock.Advance(40 * 24 * time.Hour)
		Eventually(t, "the ledger is pruned", func() bool { return w.Get(path).Get("total.tokens").Int() == 0 })
	}, func(c *server.Config) { c.Retention, c.LedgerRetention = 48*time.Hour, 40*24*time.Hour })
}

func TestARetentionThatIsTooShortStopsTheStart(t *testing.T) {
	t.Parallel()
	for flag, shorten := range map[string]Option{
		"--retention":        func(c *server.Config) { c.Retention = 23 * time.Hour },
		"--ledger-retention": func(c *server.Config) { c.LedgerRetention = 39 * 24 * time.Hour },
	} {
		config := server.Defaults()
		config.Listen, config.Data = "127.0.0.1:0", t.TempDir()
		shorten(&config)
		if _, err := server.Start(t.Context(), config); err == nil || !strings.HasPrefix(err.Error(), flag+" must be at least") {
			t.Errorf("%s: got %v", flag, err)
		}
	}
}

func TestTopAndUsageSplitByEveryDimension(t *testing.T) {
	Both(t, func(t *testing.T, w *Weir) {
		w.Price(Model, dollar, "0")
		big, noisy := w.Group(M{"metadata": M{"external_entity_id": "big", "name": "Big"}}), w.Group(Policy(List(RPM(1))))
		bigKey, noisyKey := w.Key(big, M{"name": "prod", "user_id": "ann"}), w.Key(noisy, M{"user_id": "bob"})
		spend(w.Client, bigKey, 30, M{"end_user": "a", "client_ip": "10.0.0.1"})
		spend(w.B, bigKey, 1)
		second := M{"end_user": "b", "client_ip": "10.0.0.2"}
		spend(w.Client, noisyKey, 2, second)
		equal(t, "passed", w.Passes(3, noisyKey, 0, second), 0)
		awaitEvents(w, 3)

		for dim, ids := range map[string][]string{
			"key": {prefixOf(bigKey), prefixOf(noisyKey)}, "group": {big, noisy}, "user": {"ann", "bob"}, "end_user": {"a", "b"}, "ip": {"10.0.0.1", "10.0.0.2"},
		} {
			w.Get(reports+"topn?by=cost&dim="+dim).Has("items.#.id", ids)
			w.Get(reports+"topn?dim="+dim).Has("items.#.id", ids[1:], "items.0.traffic.denials", 3, "items.0.traffic.hit_rate", 0.75)
		}
		w.Get(reports+"topn?n=1&by=tokens").Has("items.#.name", []string{"prod"})
		w.Get(reports+"topn?dim=model&by=requests&user_id=ann").Has("items.0.id", Model, "items.0.traffic.requests", 2)

		page := w.Get(reports+"usage?dim=end_user&limit=2").Has("items.#.id", []string{"", "a"}, "total.cost_usd", "33", "pagination.has_more", true)
		w.Get(reports+"usage?dim=end_user&limit=2&cursor="+page.Text("pagination.cursor")).Has("items.#.traffic.cost_usd", []string{"2"}, "pagination.has_more", false)
		w.Write("DELETE", Groups+"/"+big, nil)
		w.Get(reports+"usage?group_id="+big).Has("items.#.name", []string{"Big"}, "total.cost_usd", "31")
		w.Get(reports+"timeseries?key="+prefixOf(bigKey)).Has("total.cost_usd", "31")
		w.Get(reports+"timeseries?group_id="+big).Has("total.cost_usd", "31")
	})
}

func TestRecommendationsSizeEachLimitFromItsPeak(t *testing.T) {
	Both(t, func(t *testing.T, w *Weir) {
		w.Price(Model, dollar, "0")
		limits := List(RPM(5), Limit("TOKEN", "SECOND", 1000), Slots(10), Budget("DAY", "500"))
		group := w.Group(Policy(limits, M{"end_user_limits": List(TPM(100)), "time_zone": "Asia/Kolkata"}))
		idle := w.Group(Policy(List(RPM(9))))
		key := w.Key(group)
		var open []string
		for _, endUser := range []string{"a", "a", "b"} {
			open = append(open, w.Reserve(key, 10, M{"end_user": endUser}))
		}
		w.Clock.Advance(2 * time.Second)
		for _, reservation := range open {
			w.Settle(reservation, 10).Is(200)
		}
		w.Clock.Advance(time.Second)
		spend(w.B, key, 25)
		w.Clock.Advance(time.Second)
		spend(w.B, key, 1)
		equal(t, "passed", w.Passes(2, key, 0), 0)
		// This is the next day in Kolkata alone.
		w.Clock.Set("2026-01-14T19:00:00Z")
		spend(w.Client, key, 4)
		w.Admit(key, 101, M{"end_user": "b"}).Is(429)
		awaitEvents(w, 3)

		of := func(counter, field string) string { return `items.#(counter=="` + counter + `").` + field }
		w.Get(reports+"recommendations?group_id="+group).Has("items.#", 5,
			of("rpm", "peak"), 5, of("rpm", "recommended_min"), 10, of("rpm", "recommended_max"), 15, of("rpm", "peak_exact"), true,
			of("rpm", "hits"), 2, of("rpm", "requests"), 6, of("rpm", "verdict"), "fires_constantly",
			of("tps", "peak"), 30, of("tps", "verdict"), "never_fires", of("concurrency", "peak"), 3,
			of("budget", "peak_usd"), "56", of("budget", "basis"), "too_little_history", of("budget", "limit_usd"), "500",
			of("tpm", "peak"), 20, of("tpm", "layer"), "end_user", of("tpm", "scope_id"), "", of("tpm", "requests"), 3, of("tpm", "hits"), 1)
		mine := reports + "recommendations?layer=end_user&group_id=" + group + "&end_user="
		w.Get(mine+"a").Has("items.#.peak", []int{20}, "items.0.scope_id", "a", "items.0.hits", 0)
		w.Get(mine+"b").Has("items.#.peak", []int{10}, "items.0.hits", 1)
		page := w.Get(reports+"recommendations?limit=5").Has("items.#", 5)
		w.Get(reports+"recommendations?cursor="+page.Text("pagination.cursor")).Has("items.#.scope_id", []string{idle}, "items.0.verdict", "no_traffic")
	})
}

func TestReportsRefuseBadInputByField(t *testing.T) {
	Both(t, func(t *testing.T, w *Weir) {
		for query, field := range map[string]string{
			"timeseries?step_seconds=61": "step_seconds", "timeseries?step_seconds=-60": "step_seconds",
			"timeseries?step_seconds=9223372036854775800":                "step_seconds",
			"timeseries?step_seconds=60&start_time=2026-01-01T00:00:00Z": "step_seconds",
			"timeseries?start_time=yesterday":                            "start_time",
			"usage?start_time=2027-01-01T00:00:00Z":                      "start_time",
			"usage?start_time=2020-01-01T00:00:00Z":                      "start_time",
			"events?end_time=1960-01-01T00:00:00Z":                       "end_time",
			"events?kind=denied":                                         "kind", "events?cursor=dzE6eA": "cursor", "events?end_user=%00": "end_user", "events?layer=%00": "layer",
			"topn?n=0": "n", "topn?n=1001": "n", "topn?dim=tenant": "dim", "topn?by=spend": "by", "topn?client_ip=nowhere": "client_ip",
			"usage?limit=0": "limit", "recommendations?cursor=x": "cursor", "recommendations?end_user=%01": "end_user",
		} {
			w.Do("GET", reports+query, nil).Is(400, param, field)
		}
		w.Do("GET", reports+"topn?key=nothing", nil).Is(404, param, "key")
		w.Do("GET", "/v1/audit-log?cursor=dzE6eA", nil).Is(400, param, "cursor")
		w.Do("GET", "/v1/audit-log?id=%00", nil).Is(400, param, "id")

		admitOnly := tokenWith(w, "admit")
		reader := tokenWith(w, "read")
		for _, route := range []string{"timeseries", "events", "topn", "usage", "recommendations"} {
			admitOnly.Do("GET", reports+route, nil).Is(403)
			reader.Get(reports + route)
		}
		reader.Do("GET", "/v1/audit-log", nil).Is(403)
	})
}
