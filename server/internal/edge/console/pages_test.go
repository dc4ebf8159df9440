package console_test

import (
	"encoding/csv"
	"fmt"
	"net/http"
	"net/url"
	"strings"
	"testing"
	"time"

	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
	"github.com/weir-limits/weir/server/internal/server"
	st "github.com/weir-limits/weir/server/internal/test/servertest"
)

func TestPagesShowTrafficLimitsAndTheirSources(t *testing.T) {
	st.Both(t, func(t *testing.T, w *st.Weir) {
		w.Price(st.Model, "1000", "1000")
		parent := w.Group(st.M{"metadata": st.M{"external_entity_id": "Acme"}}, st.OnModel(st.RPM(3)))
		group := w.Group(st.M{"metadata": st.M{"external_entity_id": "Support", "layer": "team"}}, st.Under(parent), st.Policy(nil, st.M{"end_user_limits": st.List(st.TPM(9000))}))
		key, asBo := w.Key(group, st.M{"name": "Bot", "user_id": "ann"}), st.M{"end_user": "bo"}
		for range 3 {
			w.Settle(w.Reserve(key, 500, asBo), 500).Is(http.StatusOK)
		}
		w.Admit(key, 1, asBo).Is(http.StatusTooManyRequests)
		awaitDenials(w, 1)

		v := signedIn(w.Client)
		overview := v.open("/?range=1h").shows(".tiles", "25%", "1.5K", "$1.50").shows(".ranks", "team · rpm", "Bot").shows("#events", "Denial", "rpm of 3")
		overview.follow("team · rpm").shows("tbody", "rpm of 3").shows(".chip", "Layer: team")
		overview.follow("Support").shows(".gauge.full", "Requests per minute", "3 of 3", "set by Acme").shows("#sizing", "6 – 9", "Fires constantly")
		overview.follow("Bot").shows(".gauge.full", "team Support").shows(".tiles", "$1.50")
		overview.follow("bo").shows(".gauges", "1,500 of 9,000", "end user bo")
		v.open("/end-user?id=bo").follow("Support").shows(".gauges", "1,500 of 9,000")
		v.open("/user?id=ann").shows(".tiles", "$1.50")
		v.open("/model?id="+st.Model).shows(".tiles", "$1.50").shows("#price", "$1,000.00")
		v.open("/user?id=nobody").shows(".empty", "No traffic")
		v.open("/events?kind=wait").shows("main", "No denial, wait")
		v.open("/usage").shows("tbody", "Support", "1,500", "$1.50")
		v.open("/audit?kind=key").shows("tbody", "operator", "Create Key Bot").hides("Acme")
	})
}

// Following every link also shows that none is broken, whatever its subject is called.
func TestHostileNamesStayTextOnEveryPageAndInCSV(t *testing.T) {
	w := embedded(t)
	w.Write(http.MethodPut, "/v1/gateway/users/"+url.PathEscape(markup), st.Policy(st.List(st.RPM(9))))
	w.Price(url.PathEscape(markup), "1", "1")
	for _, name := range []string{markup, formula} {
		group := w.Group(st.M{"metadata": st.M{"external_entity_id": name, "name": name, "layer": name}, "models": st.List(st.M{"slug": name})},
			st.Policy(st.List(st.RPM(1)), st.M{"tiers": st.M{name: st.M{"limits": st.List(st.RPM(5))}}, "fallback_chain": []string{name}}))
		w.Write(http.MethodPut, st.Groups+"/"+group+"/end_users/"+url.PathEscape(name), st.M{"tier": name})
		key, caller := w.Key(group, st.M{"name": name, "user_id": name}), st.M{"end_user": name, "model": name}
		w.Settle(w.Reserve(key, 1, caller), 1).Is(http.StatusOK)
		w.Admit(key, 1, caller).Is(http.StatusTooManyRequests)
	}
	awaitDenials(w, 2)

	v := signedIn(w.Client)
	queue, seen, showing := []string{"/", "/groups?q=" + url.QueryEscape(markup)}, map[string]bool{}, 0
	for ; len(queue) > 0; queue = queue[1:] {
		page := v.open(queue[0])
		if page.Find("[onerror], [style], style, script:not([src]), main img").Length() > 0 {
			t.Errorf("%s has markup that is not the console's, or that the content policy forbids", queue[0])
		}
		if policy := page.response.Header.Get("Content-Security-Policy"); !strings.Contains(policy, "default-src 'none'") || strings.Contains(policy, "unsafe") {
			t.Errorf("%s has the content policy %q", queue[0], policy)
		}
		if strings.Contains(page.Text(), markup) {
			showing++
		}
		for _, a := range page.Find("a[href^='/']:not([download])").EachIter() {
			// One visit of each page for each subject is enough.
			to, _ := url.Parse(a.AttrOr("href", ""))
			if page := to.Path + to.Query().Get("id"); !seen[page] {
				seen[page], queue = true, append(queue, to.String())
			}
		}
	}
	if showing < 20 {
		t.Errorf("only %d of %d pages show the name", showing, len(seen))
	}

	for dimension, column := range map[string]int{"end_user": 0, "group": 1} {
		rows, err := csv.NewReader(strings.NewReader(v.open("/usage?dim=" + dimension).follow("Download CSV").body)).ReadAll()
		if err != nil || len(rows) != 3 || rows[0][0] != dimension {
			t.Fatalf("the CSV is %q: %v", rows, err)
		}
		if names := map[string]bool{rows[1][column]: true, rows[2][column]: true}; !names[markup] || !names["'"+formula] || rows[1][2] != "1" {
			t.Errorf("the CSV is %q", rows)
		}
	}
}

func TestCSVHasEveryPageOfTheUsage(t *testing.T) {
	w := embedded(t)
	w.Price(st.Model, "0.001", "0")
	key := w.Key(w.Group())
	operator, _ := w.Servers[0].API.Catalog.Authenticate(st.Token)
	client := w.Servers[0].API.AdmissionClient(operator)
	for batch := range 2 {
		admits, settles := &weirv1.BatchAdmitRequest{}, &weirv1.BatchSettleRequest{}
		for i := range 501 {
			admits.Requests = append(admits.Requests, &weirv1.AdmitRequest{ApiKey: key, Model: st.Model, EndUser: fmt.Sprintf("u%d%03d", batch, i)})
		}
		admitted, err := client.BatchAdmit(t.Context(), admits)
		for _, result := range admitted.GetResults() {
			settles.Requests = append(settles.Requests, &weirv1.SettleRequest{Reservation: result.GetResponse().GetReservation(), Usage: &weirv1.Usage{InputTokens: new(int64(7)), OutputTokens: new(int64(0))}})
		}
		if err == nil {
			_, err = client.BatchSettle(t.Context(), settles)
		}
		if err != nil {
			t.Fatal(err)
		}
	}
	second := signedIn(w.Client).open("/usage?dim=end_user").follow("Next").shows("tbody", "u0100").shows("tfoot", "1,002")
	lines := strings.Fields(second.follow("Download CSV").body)
	if len(lines) != 1003 || lines[1002] != "u1500,,1,0,7,0,0,7,0.000000007,0,0,0,0,0" {
		t.Errorf("the CSV has %d lines, and ends with %s", len(lines), lines[len(lines)-1])
	}
}

func TestFailedWebhookIsListedAndResent(t *testing.T) {
	t.Parallel()
	receiver := st.NewReceiver(t)
	receiver.Answer(http.StatusBadGateway)
	w := st.Embedded(t, st.AllowLoopback)
	v := signedIn(w.Client)
	v.open("/webhooks").follow("Edit settings").submit("billing_webhook_url", "nowhere").refuses("billing_webhook_url", "nowhere", "http or https").
		submit("billing_webhook_url", receiver.URL+"/hidden-path").saved().shows(".facts", receiver.URL).hides("hidden-path")
	w.Settle(w.Reserve(w.Key(w.Group()), 1), 1).Is(http.StatusOK)

	var failures *screen
	st.Eventually(t, "the delivery has failed", func() bool {
		failures = v.open("/webhooks")
		return strings.Contains(failures.text("tbody"), "502")
	})
	receiver.Answer(http.StatusOK)
	failures.submit("delivery_id", failures.Find("[name=delivery_id]").AttrOr("value", "")).shows("[role=status]", "sent again")
	st.Eventually(t, "it is delivered", func() bool { return strings.Contains(v.open("/webhooks?show=all").text("tbody"), "Delivered") })
	v.open("/webhooks").shows("main", "No delivery is failing")
}

func TestGroupStaysEditableWhileRedisIsDown(t *testing.T) {
	t.Parallel()
	w := st.Shared(t, func(c *server.Config) { c.RedisTimeout = 2 * time.Second })
	group := w.Group(st.OnModel(st.RPM(5)))
	v := signedIn(w.Client)
	w.Redis.Kill()
	v.open("/group?id="+group).shows("[data-live]", "did not answer").follow("Edit").submit("metadata.name", "Renamed").saved().shows("h1", "Renamed")
}

func TestUnknownAddressIsNotFound(t *testing.T) {
	v := signedIn(embedded(t).Client)
	v.get("/nowhere").is(http.StatusNotFound).shows("[role=alert]", "No such page")
	v.get("/static/nothing.css").is(http.StatusNotFound)
	v.get("/static/..%2Ftemplates%2Flayout.html").hides("define")
	v.get("/user").is(http.StatusBadRequest)
	v.get("/v1/nowhere").is(http.StatusNotFound).hides("<html")
}
