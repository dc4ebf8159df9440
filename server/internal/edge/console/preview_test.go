package console_test

import (
	"net/http"
	"testing"

	"github.com/chromedp/chromedp"

	st "github.com/weir-limits/weir/server/internal/test/servertest"
)

// withTraffic makes a group whose key has had five requests of a dollar each, and returns the group and the prefix.
func withTraffic(w *st.Weir) (group, prefix string) {
	w.Price(st.Model, "1000000", "0")
	group = w.Group(st.Policy(st.List(st.Budget("DAY", "100"))))
	minted := w.Write(http.MethodPost, st.Groups+"/"+group+"/api_keys", st.M{"name": markup, "user_id": "ann"})
	for range 5 {
		w.Settle(w.Reserve(minted.Text("api_key"), 1, st.M{"end_user": "eve"}), 1).Is(http.StatusOK)
	}
	return group, minted.Text("prefix")
}

func TestEachEditorOfLimitsPreviewsAnEditWithoutSavingIt(t *testing.T) {
	w := embedded(t)
	group, prefix := withTraffic(w)
	v, version := signedIn(w.Client), w.Number("SELECT version FROM installation")
	for path, list := range map[string]string{
		"/key/edit?id=" + prefix: "policy.limits", "/user/edit?id=ann": "policy.limits", "/model/edit?id=" + st.Model: "policy.limits",
		"/end-user/edit?id=eve&group=" + group: "limits", "/group/edit?id=" + group: "models[0].rate_limits",
	} {
		threshold := list + "[0].threshold"
		form := v.open(path).press("add " + list + " rate")
		form.submit(threshold, "0", "_do", "preview").refuses(threshold, "0", "Must be from 1")
		shown := form.press("preview", threshold, "2").shows("#preview", "Newly denied3 of 5", "Spend saved$3.00 of $5.00", "Requests per minute: 2", markup, "denied at the time")
		if got := shown.inputs().Get(threshold); got != "2" {
			t.Errorf("after a preview, %s holds %q", path, got)
		}
	}
	if now := w.Number("SELECT version FROM installation"); now != version {
		t.Errorf("previews made %d writes", now-version)
	}
	v.open("/group/new").hides("Preview")

	// A group's token has no button, and a form that asks all the same saves nothing.
	lead := signedIn(w.As(w.Write(http.MethodPost, "/v1/tokens", st.M{"name": "lead", "scopes": []string{"manage", "read"}, "group_id": group}).Text("token")))
	form := lead.open("/key/edit?id=" + prefix).hides("Preview")
	inputs := form.inputs("name", "renamed")
	inputs.Set("_do", "preview")
	lead.send(http.MethodPost, form.address(), inputs).is(http.StatusBadRequest).hides("Newly denied")
	w.Get(st.Groups+"/"+group+"/api_keys/"+prefix).Has("name", markup)
}

func TestWhatIfIsThreeClicksFromTheOverviewInChromium(t *testing.T) {
	w := embedded(t)
	group, _ := withTraffic(w)
	b := signedInBrowser(t, w.URL())
	b.sees("h1", "Overview")

	b.click(`main a[href^="/group?id=` + group + `"]`)
	b.click(`.actions a[href^="/group/edit"]`)
	b.fill("policy.limits[0].threshold", "3")
	b.click("#try")
	b.sees("#newly-denied", "2")
	b.sees("#preview .effects", "Budget per day: $3.00")
	b.until(`document.activeElement.id === "preview" && !document.querySelector("main img")`)
	w.Get(st.Groups+"/"+group).Has("policy.limits.0.usd", "100")

	b.do(chromedp.EmulateViewport(375, 700))
	b.until(`document.documentElement.scrollWidth <= 375`)
	b.fill("policy.limits[0].threshold", "4")
	b.sees("#preview", "The form has changed")
	b.click("#save")
	b.sees("[role=status]", "Saved")
	w.Get(st.Groups+"/"+group).Has("policy.limits.0.usd", "4")
}
