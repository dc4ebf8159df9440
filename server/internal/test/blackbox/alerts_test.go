package blackbox

import (
	"net/http"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/weir-limits/weir/server/internal/server"
	. "github.com/weir-limits/weir/server/internal/test/servertest"
	"github.com/weir-limits/weir/server/internal/test/testenv"
)

var soft = M{"soft": true}

func alertTo(w *Weir) *Receiver {
	receiver := NewReceiver(w.T)
	w.Write("PATCH", "/v1/workspace", M{"alert_webhook_url": receiver.URL})
	return receiver
}

// allAlerts returns one call for each alert id that has been raised. The restart makes sure that none
// is still in memory, and has the replicas forget which they have raised.
func allAlerts(w *Weir, receiver *Receiver) []Reply {
	w.T.Helper()
	w.Restart()
	Eventually(w.T, "every alert is delivered", func() bool {
		w.Clock.Advance(time.Millisecond)
		return w.Get(Deliveries+"?status=PENDING&status=RETRYING").Get("items.#").Int() == 0
	})
	seen := map[string]bool{}
	return slices.DeleteFunc(receiver.Calls(), func(call Reply) (repeated bool) {
		repeated, seen[call.Text("id")] = seen[call.Text("id")], true
		return repeated
	})
}

func kindsOf(alerts []Reply) string {
	var kinds []string
	for _, alert := range alerts {
		kinds = append(kinds, alert.Text("data.kind")+alert.Text("data.percent"))
	}
	slices.Sort(kinds)
	return strings.Join(kinds, " ")
}

func TestOneAlertForEachLevelAndPeriodAcrossReplicas(t *testing.T) {
	Both(t, func(t *testing.T, w *Weir) {
		receiver := alertTo(w)
		w.Price(Model, dollar, dollar)
		group := w.Group(M{"metadata": M{"external_entity_id": "acme", "layer": "org"}},
			Policy(List(Budget("MONTH", "50000", M{"alert_at_percent": []int{98}}), Budget("MONTH", "47500", soft))))
		key := w.Key(group)
		spend := func(times int, usd int64) {
			together(times, func(i int) Reply {
				return w.On(i).Settle(w.On(i).Admit(key, usd).Text("reservation"), usd)
			})
		}
		spend(1, 47_400)
		spend(20, 10)
		alerts := allAlerts(w, receiver)
		equal(t, "alerts at the soft mark", kindsOf(alerts), "soft_limit_passed")
		signedWith(t, w.Get("/v1/workspace").Text("webhook_secret"), alerts[0])
		used := alerts[0].Text("data.usedUsd")
		alerts[0].Has("type", "LIMIT_ALERT", "id", w.Get(Deliveries).Text("items.0.id"),
			"text", `The org "acme" has passed its soft limit of 47500 USD a month, with `+used+" used.",
			"data", M{"kind": "soft_limit_passed", "timestamp": "2026-01-14T12:00:00.000Z", "workspaceId": "default", "layer": "org", "scopeId": group,
				"counter": "budget", "groupId": group, "externalEntityId": "acme", "soft": true, "limitUsd": "47500", "usedUsd": used,
				"resetAt": "2026-02-01T00:00:00.000Z"})

		w.Clock.Advance(48 * time.Hour)
		spend(30, 100)
		equal(t, "alerts of January", kindsOf(allAlerts(w, receiver)), "budget_spent100 percent_crossed98 soft_limit_passed")

		w.Clock.Set("2026-02-01T00:00:00Z")
		spend(10, 4800)
		equal(t, "alerts up to February", kindsOf(allAlerts(w, receiver)), "budget_spent100 percent_crossed98 soft_limit_passed soft_limit_passed")
	}, AllowLoopback)
}

func TestARateLimitAlertsAtMostOnceInFiveMinutes(t *testing.T) {
	Both(t, func(t *testing.T, w *Weir) {
		receiver, key := alertTo(w), w.Key(w.Group(Policy(List(RPM(2, soft)))))
		for _, step := range []struct {
			at     string
			alerts int
		}{{"12:00:00", 1}, {"12:04:59", 1}, {"12:05:00", 2}, {"12:09:00", 2}} {
			w.Clock.Set("2026-01-14T" + step.at + "Z")
			w.Passes(6, key, 0)
			equal(t, "alerts by "+step.at, len(allAlerts(w, receiver)), step.alerts)
		}
		receiver.Calls()[0].Has("data.counter", "rpm", "data.limit", 2, "data.resetAt", Absent)
	}, AllowLoopback)
}

func TestAPolicysURLTakesItsOwnAlertsOnly(t *testing.T) {
	Both(t, func(t *testing.T, w *Weir) {
		workspaces, own := alertTo(w), NewReceiver(t)
		group := w.Group(M{"policy": M{"end_user_limits": List(RPM(1, soft))}})
		key := w.Key(group, Policy(List(RPM(3)), M{"alerts": M{"webhook_url": own.URL},
			"burst": M{"multiplier": 10, "duration_seconds": 300, "triggers_per_day": 2, "cooldown_seconds": 900}}))
		for _, name := range []string{"<!channel>", "bob"} {
			equal(t, "passed", w.Passes(4, key, 0, M{"end_user": name}), 4)
		}
		bursts := allAlerts(w, own)
		equal(t, "the policy's alerts", kindsOf(bursts), "burst_begun")
		bursts[0].Has("data.layer", "key", "data.scopeId", prefixOf(key))
		others := allAlerts(w, workspaces)
		equal(t, "the workspace's alerts", kindsOf(others), "soft_limit_passed soft_limit_passed")
		slices.SortFunc(others, func(a, b Reply) int { return strings.Compare(a.Text("data.scopeId"), b.Text("data.scopeId")) })
		others[0].Has("data.layer", "end_user", "data.scopeId", "<!channel>")
		if text := others[0].Text("text"); !strings.Contains(text, `"‹!channel›"`) {
			t.Errorf("an end user's name is markup in %q", text)
		}
	}, AllowLoopback)
}

func TestAnAlertWaitsForTheDatabase(t *testing.T) {
	t.Parallel()
	postgres := testenv.StartPostgres(t)
	w := Shared(t, AllowLoopback, func(config *server.Config) { config.Postgres = postgres.URL() })
	receiver, key := alertTo(w), w.Key(w.Group(Policy(List(RPM(1, soft)))))
	postgres.Stop()
	equal(t, "passed", w.Passes(4, key, 0), 4)
	postgres.Restart()
	receiver.Await(1)[0].Is(http.StatusOK, "data.kind", "soft_limit_passed")
	equal(t, "alerts", len(allAlerts(w, receiver)), 1)
}
