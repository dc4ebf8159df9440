package console_test

import (
	"fmt"
	"net/http"
	"strings"
	"testing"

	"github.com/chromedp/chromedp"
	"github.com/chromedp/chromedp/kb"

	st "github.com/weir-limits/weir/server/internal/test/servertest"
)

// overflowing names what a phone would have to scroll sideways for, or is empty.
const overflowing = `[document.documentElement, ...document.querySelectorAll(".scroll")].filter(e => e.scrollWidth > e.clientWidth)
	.concat([...document.querySelectorAll("main :is(td, time, input, .button, .gauge em)")].filter(e => e.checkVisibility() && e.getBoundingClientRect().right > 390))
	.map(e => e.tagName + " " + e.innerText.slice(0, 40)).join("; ")`

func TestWhyDeniedAndWhatHappenedAreAnsweredInThreeClicksAndOnAPhoneInChromium(t *testing.T) {
	w := embedded(t)
	long := strings.Repeat("a_very_long_name", 4)
	w.Price(st.Model, "1000", "1000")
	w.Price(long, "1", "1", st.Policy(st.List(st.RPM(9))))
	w.Write(http.MethodPut, "/v1/gateway/users/"+long, st.Policy(st.List(st.RPM(90))))
	limits := st.M{"end_user_limits": st.List(st.RPM(1))}
	group := w.Group(st.M{"metadata": st.M{"external_entity_id": long}}, st.Policy(st.List(st.Budget("MONTH", "50")), limits))
	key, gone := w.Key(group, st.M{"name": "Shop", "user_id": long}), w.Key(group, st.M{"name": long})
	w.Write(http.MethodDelete, st.Groups+"/"+group+"/api_keys/"+gone[:15], nil)
	w.Write(http.MethodPost, "/v1/gateway/grants", st.M{"group_id": group, "type": "COST", "unit": "MONTH", "usd": "5", "idempotency_key": "k", "note": long})
	w.Write(http.MethodPost, "/v1/tokens", st.M{"name": long, "scopes": []string{"read", "manage"}, "group_id": group})
	w.Patch(group, st.Policy(st.List(st.Budget("MONTH", "70")), limits))
	caller := st.M{"end_user": "scraper" + long, "client_ip": "2001:db8:1234:5678::1"}
	w.Settle(w.Reserve(key, 1500, caller, st.M{"request_id": long}), 1500).Is(http.StatusOK)
	w.Admit(gone, 1).Is(http.StatusUnauthorized)
	w.Passes(2, key, 1, caller)
	awaitDenials(w, 3)

	b := signedInBrowser(t, w.URL())
	// Each answer starts at the overview, and each step is a click and a text that it brings up.
	for _, steps := range [][][3]string{
		{{`#top a[href="/key?id=` + key[:15] + `"]`, "#why", "rpm of 1"}, {`#why li a[href^="/dry-run"]`, "#decision", "$73.50 of $75.00 left"}},
		{{`#top a[href="/key?id=` + gone[:15] + `"]`, "#why", "The key is revoked"}},
		{{`.rail a[href="/keys"]`, "tbody", "Shop"}, {`tbody a[href^="/requests"]`, "tbody", "$1.50"}},
		{{`.rail a[href="/audit"]`, ".changes", "50 → 70"}},
	} {
		b.sees("h1", "Overview")
		for _, step := range steps {
			b.click(step[0])
			b.sees(step[1], step[2])
		}
		b.do(chromedp.Navigate(w.URL()))
	}

	b.fill("q", key+kb.Enter)
	b.sees("h1", "Shop")
	b.until(`!(location.href + document.documentElement.outerHTML + navigation.entries().map(e => e.url)).includes(%q)`, key[16:])

	b.do(chromedp.EmulateViewport(390, 800))
	for _, page := range [][2]string{
		{"/events", "scraper"}, {"/requests", "$1.50"}, {"/keys", "now"}, {"/audit", "50 → 70"}, {"/tokens", "Revoke"}, {"/token/new", "manage"},
		{fmt.Sprint("/dry-run?key=", key[:15], "&model=", st.Model, "&end_user=", caller["end_user"]), "Denies"},
		{"/groups", long}, {"/groups?q=shop", "Shop"}, {"/group?id=" + group, "$5.00"}, {"/key?id=" + key[:15], "scraper"}, {"/key?id=" + gone[:15], "revoked"},
		{"/users", "90"}, {"/user?id=" + long, "Shop"}, {fmt.Sprint("/end-user?group=", group, "&id=", caller["end_user"]), "rpm of 1"},
		{"/models", "$1,000.00"}, {"/model?id=" + long, "$1.00"}, {"/webhooks?show=all", "Receivers"},
		{"/limits", "$75.00"}, {"/providers", "Identity"}, {"/group/edit?id=" + group, "Save"}, {"/model/edit?id=" + long, "Save"},
	} {
		b.do(chromedp.Navigate(w.URL() + page[0]))
		b.sees("main", page[1])
		if found, err := chromedp.Run(b.ctx, chromedp.Evaluate[string](overflowing)); found != "" || err != nil {
			t.Errorf("%s is too wide: %s %v", page[0], found, err)
		}
	}
}
