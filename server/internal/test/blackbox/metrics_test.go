package blackbox

import (
	"os"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/tidwall/gjson"

	. "github.com/weir-limits/weir/server/internal/test/servertest"
)

func TestMetricsNeedTheReadScope(t *testing.T) {
	t.Parallel()
	w := Embedded(t)
	w.As("").Do("GET", "/metrics", nil).Is(401)
	for scope, status := range map[string]int{"read": 200, "admit": 403, "manage": 403} {
		tokenWith(w, scope).Do("GET", "/metrics", nil).Is(status)
	}
}

func TestMetricsCountDecisionsWithoutNewSeries(t *testing.T) {
	Both(t, func(t *testing.T, w *Weir) {
		var keys []string
		for _, label := range []string{"team", "user"} {
			keys = append(keys, w.Key(w.Group(M{"metadata": M{"external_entity_id": label, "layer": label}}, Policy(List(RPM(1))))))
		}
		w.Price(Model, dollar, dollar)
		budgeted := w.Key(w.Group(), Policy(List(Budget("DAY", "1"))))
		limiting := w.Key(w.Group(M{"policy": M{"end_user_limits": List(Slots(3))}}))
		before := scrape(w.Client)
		for _, key := range keys {
			reservation := w.Reserve(key, 0)
			w.Admit(key, 0).Is(429)
			w.Settle(reservation, 1).Is(200)
			w.Settle(reservation, 1).Is(200)
		}
		manyPass(w, 5, limiting, M{"end_user": "ann"})
		w.Admit(budgeted, 2).Is(429)
		w.Admit("unknown", 0).Is(401)
		w.Admit(budgeted, 0, M{"model": "other"}).Is(403)
		w.Admit(budgeted, -1).Is(400)
		w.Settle("forged", 1)

		after := scrape(w.Client)
		equal(t, "series", len(after), len(before))
		for series, want := range map[string]float64{
			`weir_decisions_total{counter="",layer="",outcome="allowed"}`:                   5,
			`weir_decisions_total{counter="rpm",layer="group",outcome="denied"}`:            2,
			`weir_decisions_total{counter="concurrency",layer="end_user",outcome="denied"}`: 2,
			`weir_decisions_total{counter="budget",layer="key",outcome="denied"}`:           1,
			`weir_decisions_total{counter="",layer="",outcome="invalid_api_key"}`:           1,
			`weir_decisions_total{counter="",layer="",outcome="model_not_allowed"}`:         1,
			`weir_decisions_total{counter="",layer="",outcome="error"}`:                     1,
			`weir_settlements_total{outcome="settled"}`:                                     2,
			`weir_settlements_total{outcome="duplicate"}`:                                   2,
			`weir_settlements_total{outcome="error"}`:                                       1,
			`weir_call_duration_seconds_count{method="Admit"}`:                              8,
			`weir_call_duration_seconds_count{method="BatchAdmit"}`:                         1,
			`weir_call_duration_seconds_count{method="Settle"}`:                             5,
			`weir_ledger_lag_seconds_count{status="settled"}`:                               2,
		} {
			equal(t, series, after[series], want)
		}
	})
}

func TestMetricsShowQueuesAndLag(t *testing.T) {
	t.Parallel()
	w := Embedded(t, AllowLoopback)
	reaches := func(series string, want float64) {
		t.Helper()
		Eventually(t, series+" is as expected", func() bool { return scrape(w.Client)[series] == want })
	}
	receiver := billTo(w)
	receiver.Answer(500)
	key := w.Key(w.Group(Policy(List(Slots(1)), M{"on_exceed": "QUEUE"})))
	holder, waiter := w.Reserve(key, 0), make(chan Reply)
	go func() { waiter <- w.Admit(key, 0, M{"lease_seconds": 1}) }()
	reaches("weir_queue_depth", 1)
	w.Settle(holder, 1).Is(200)
	(<-waiter).Is(200)
	reaches("weir_queue_depth", 0)
	reaches("weir_queue_wait_seconds_count", 1)

	awaitDelivery(w.Client, "status=RETRYING")
	reaches(`weir_webhook_attempts_total{outcome="retried",type="API_BILLING_USAGE"}`, 1)
	w.Clock.Advance(100 * time.Millisecond)
	reaches("weir_webhook_lag_seconds", 0.1)
	receiver.Answer(200)
	w.Clock.Advance(3900 * time.Millisecond)
	reaches(`weir_webhook_attempts_total{outcome="delivered",type="API_BILLING_USAGE"}`, 1)
	reaches("weir_webhook_lag_seconds", 0)
	reaches(`weir_ledger_lag_seconds_sum{status="expired"}`, 3)
}

func TestTheDashboardAndTheDocsNameWhatIsExported(t *testing.T) {
	t.Parallel()
	w := Embedded(t)
	w.Group(Policy(List(RPM(1))))
	exported := w.Get("/metrics").Raw
	dashboard, err := os.ReadFile("../../../deploy/grafana-dashboard.json")
	if err != nil || !gjson.ValidBytes(dashboard) {
		t.Fatalf("the dashboard is missing or not JSON: %v", err)
	}
	queries := gjson.GetBytes(dashboard, "panels.#.targets.#.expr|@flatten").Array()
	if len(queries) == 0 {
		t.Fatal("the dashboard has no queries")
	}
	for _, query := range queries {
		// Every selector in the dashboard has braces, since it is narrowed to the chosen replicas.
		selectors := regexp.MustCompile(`(\w+)\{`).FindAllStringSubmatch(query.String(), -1)
		if selectors == nil {
			t.Errorf("%s selects nothing", query)
		}
		for _, selector := range selectors {
			series := regexp.MustCompile(`(?m)^` + selector[1] + `[{ ].*`).FindString(exported)
			if series == "" {
				t.Errorf("the dashboard uses %s, which is not exported", selector[1])
			}
			if by := regexp.MustCompile(`by \((.*?)\)`).FindStringSubmatch(query.String()); by != nil {
				for label := range strings.SplitSeq(by[1], ", ") {
					if label != "instance" && !strings.Contains(series, label+"=") {
						t.Errorf("the dashboard groups %s by %s, which it does not have", selector[1], label)
					}
				}
			}
		}
	}

	docs, err := os.ReadFile("../../../../docs/metrics.md")
	if err != nil {
		t.Fatal(err)
	}
	for _, family := range regexp.MustCompile(`# TYPE (weir_\w+)`).FindAllStringSubmatch(exported, -1) {
		if !strings.Contains(string(docs), "`"+family[1]+"`") {
			t.Errorf("docs/metrics.md leaves out %s", family[1])
		}
	}
}
