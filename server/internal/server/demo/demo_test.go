package demo_test

import (
	"context"
	"log/slog"
	"net/http"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/weir-limits/weir/server/internal/server/demo"
	"github.com/weir-limits/weir/server/internal/test/servertest"
)

// The demo's nights are too quiet for four hours to have events of every kind, so it is always five in the afternoon here.
func init() {
	const day, five = 24 * 60 * 60, 17 * 60 * 60
	time.Local = time.FixedZone("afternoon", int(five-time.Now().Unix()%day))
}

func TestTheDemoHasLabelledHistoryOfEveryKindAndLeavesNothingBehind(t *testing.T) {
	temporary := t.TempDir()
	t.Setenv("TMPDIR", temporary)
	ctx, stop := context.WithCancel(t.Context())
	defer stop()
	ready, ended := make(chan demo.Demo, 1), make(chan error, 1)
	config := demo.Config{History: 4 * time.Hour, Live: time.Hour, Log: slog.New(slog.NewTextHandler(t.Output(), nil))}
	go func() { ended <- demo.Run(ctx, config, func(d demo.Demo) { ready <- d }) }()
	var d demo.Demo
	select {
	case d = <-ready:
	case err := <-ended:
		t.Fatalf("the demo ended early: %v", err)
	}

	// No idle connection may hold up the demo's end.
	operator := servertest.Remote(t, d.URL).As(d.Token)
	get := func(path string) servertest.Reply {
		return operator.Do(http.MethodGet, path, nil, "Connection", "close").Is(http.StatusOK)
	}
	if !strings.HasPrefix(d.URL, "http://127.0.0.1:") {
		t.Errorf("the demo listens on %s", d.URL)
	}
	for _, group := range get("/v1/gateway/groups").Get("items").Array() {
		if name := group.Get("metadata.name").String(); !strings.Contains(name, "generated") {
			t.Errorf("the group %q is not labelled", name)
		}
	}
	for _, kind := range []string{"denial", "wait", "fallback", "soft_breach", "burst"} {
		servertest.Eventually(t, "there is a "+kind, func() bool { return get("/v1/rate-limits/events?limit=1&kind=" + kind).Get("items.0").Exists() })
	}
	for key, cause := range map[string]string{"web": `"layer":"end_user"`, "trial": `"reason":"expired"`, "leaked": `"reason":"revoked"`} {
		servertest.Eventually(t, key+" is denied most by "+cause, func() bool {
			return strings.Contains(get("/v1/rate-limits/denials?key="+d.Keys[key][:15]).Get("items.0").Raw, cause)
		})
	}
	if price := get("/v1/gateway/models/demo/large").Get("price"); !price.Get("variants.1").Exists() || !price.Get("fees_usd.web_search").Exists() {
		t.Errorf("the large model's price is %s", price)
	}
	for path, marks := range map[string][]string{
		"/v1/gateway/events?limit=1000":       {"priority", "flex", "web_search", "reasoning", "demo/think-2026-06", "demo/think-2026-11"},
		"/v1/gateway/grants":                  {"demo-payment-2", `"reset":true`},
		"/v1/gateway/groups":                  {"demo/think-*", `"reset_day":3`, `"WEEK"`, `"HOUR"`, `"disabled":true`},
		"/v1/audit-log?kind=group&limit=1000": {`"action":"move"`},
	} {
		for found, i := get(path).Raw, 0; i < len(marks); i++ {
			if !strings.Contains(found, marks[i]) {
				t.Errorf("%s lacks %s", path, marks[i])
			}
		}
	}
	if credit := get("/v1/rate-limits/counters").Get(`items.#(unit=="TOTAL")`); credit.Get("granted_usd").String() != "5" || credit.Get("used_usd").Float() <= 0 {
		t.Errorf("the prepaid tenant has %s", credit)
	}
	proposal := `{"put_user": {"user_id": "ci-robot", "policy": {"limits": [{"type": "COST", "unit": "TOTAL", "usd": "0.1"}]}}}`
	answer := operator.Do(http.MethodPost, "/v1/config/simulate", proposal, "Connection", "close").Is(http.StatusOK, "denials.0.key_name", "code-review")
	if answer.Get("spend_saved_usd").Float() <= 0 || answer.Get("already_denied").Int() > answer.Get("requests").Int()/20 {
		t.Errorf("a lower budget gives %s", answer.Raw)
	}
	series := get("/v1/rate-limits/timeseries?step_seconds=3600")
	if hours := series.Get("points.#(traffic.requests>0)#|#").Int(); hours < 4 || series.Get("total.cost_usd").Float() <= 0 {
		t.Errorf("%d hours have traffic, and the total is %s", hours, series.Get("total"))
	}
	servertest.Eventually(t, "traffic goes on", func() bool {
		return get("/v1/rate-limits/timeseries").Get("total.requests").Int() > series.Get("total.requests").Int()
	})

	stop()
	if err := <-ended; err != nil {
		t.Error(err)
	}
	if left, err := os.ReadDir(temporary); err != nil || len(left) > 0 {
		t.Errorf("left behind: %v, %v", left, err)
	}
}
