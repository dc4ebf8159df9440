package console_test

import (
	"crypto/sha256"
	"fmt"
	"net/http"
	"net/url"
	"strings"
	"testing"
	"time"

	st "github.com/weir-limits/weir/server/internal/test/servertest"
)

// find submits the search or filter in a part of the page, and fails the test if an address on the way holds a text.
func (s *screen) find(within, secret string, namesAndValues ...string) *screen {
	s.t.Helper()
	values := url.Values{}
	for _, input := range s.Find(within + ` form[action="/find"]`).First().Find("input").EachIter() {
		values.Set(input.AttrOr("name", ""), input.AttrOr("value", ""))
	}
	for i := 0; i < len(namesAndValues); i += 2 {
		if !values.Has(namesAndValues[i]) {
			s.t.Fatalf("%s has no input %s", s.address(), namesAndValues[i])
		}
		values.Set(namesAndValues[i], namesAndValues[i+1])
	}
	found := s.send(http.MethodPost, "/find", values)
	for response := found.response; secret != "" && response != nil; response = response.Request.Response {
		if strings.Contains(response.Request.URL.String(), secret) || strings.Contains(found.body, secret) {
			s.t.Errorf("the secret has reached %s", response.Request.URL)
		}
	}
	return found
}

func TestAPastedKeyIsFoundAndItsSecretReachesNoAddressOrPage(t *testing.T) {
	w := embedded(t)
	w.Price(st.Model, "1", "1")
	const longName, imported, foreign = "3f2b8c1e-7a4d-4e9b-b1c2-5d6e7f8a9b0c", "Zq81mLp0Xw7TbV4nHd92KcYe6RuA3sJf", "Hd92KcYe6RuA3sJfZq81mLp0Xw7TbV4n"
	group := w.Group(st.M{"metadata": st.M{"external_entity_id": longName}})
	key := w.Key(group, st.M{"name": "Shop"})
	w.Write(http.MethodPost, "/v1/gateway/api_keys/import", st.M{"keys": st.List(st.M{"group": group, "key": imported, "name": "Old"})})
	v, secret := signedIn(w.Client), key[16:]

	for _, box := range [][3]string{
		{"/", ".rail", "q"}, {"/groups", "main", "q"}, {"/keys", "main", "q"}, {"/models", "main", "q"}, {"/users", "main", "id"}, {"/group?id=" + group, "main", "id"},
	} {
		page := v.open(box[0])
		if page.Find("form:not([method=post])").Length() > 0 {
			t.Errorf("%s has a form that puts its inputs in the address", box[0])
		}
		page.find(box[1], secret, box[2], " Bearer "+key).at("/key").shows("h1", "Shop")
		page.find(box[1], imported, box[2], imported).at("/key").shows("h1", "Old")
		page.find(box[1], secret, box[2], "wk_aaaaaaaaaaaa."+secret).shows("[role=alert]", "Nothing matches")
		page.find(box[1], st.Token, box[2], "wt_"+st.Token).shows("[role=alert]", "Nothing matches")
	}
	v.open("/").find(".rail", foreign, "q", foreign).shows("[role=alert]", "Nothing matches")
	v.open("/").find(".rail", "", "q", longName).at("/groups").shows(".tree", longName)
	v.open("/groups?q=" + key).at("/key").hides(secret)
	v.open("/keys?q=" + foreign).hides(foreign)
	for _, path := range []string{"/events", "/requests", "/dry-run"} {
		for _, input := range []string{"key", "end_user"} {
			if got := v.open(path).find("main", secret, input, key).Find("#key").AttrOr("value", ""); got != key[:15] {
				t.Errorf("%s: a key in %s leaves the filter %q", path, input, got)
			}
		}
		v.open(path).find("main", foreign, "key", foreign).shows("[role=alert]", "No one key")
	}
	v.send(http.MethodPost, "/find", url.Values{"_to": {"//example.com"}, "_csrf": {v.open("/").Find("[name=_csrf]").AttrOr("value", "")}}).is(http.StatusBadRequest)
}

func TestKeysRequestsAndEventsAreFilteredAndADeadKeyKeepsItsPage(t *testing.T) {
	st.Both(t, func(t *testing.T, w *st.Weir) {
		w.Price(st.Model, "1000", "1000")
		group := w.Group(st.M{"metadata": st.M{"external_entity_id": "acme", "name": "Acme Inc"}}, st.Policy(st.List(st.Budget("MONTH", "5"))))
		key, gone := w.Key(group, st.M{"name": "Shop", "user_id": "ann"}), w.Key(group, st.M{"name": "Gone"})
		w.Settle(w.Reserve(key, 1500, st.M{"end_user": "eve", "request_id": "r-1"}), 1500).Is(http.StatusOK)
		w.Settle(w.Reserve(gone, 10, st.M{"request_id": "r-2"}), 10).Is(http.StatusOK)
		w.Write(http.MethodDelete, st.Groups+"/"+group+"/api_keys/"+gone[:15], nil)
		w.Admit(gone, 1).Is(http.StatusUnauthorized)
		w.Clock.Advance(10 * time.Minute)
		awaitDenial(w)

		v := signedIn(w.B)
		keys := v.open("/keys").shows("tbody", "Shop", "active", "10 min ago", "revoked")
		keys.find("main", "", "q", "ANN").shows("tbody", "Shop").hides("Gone")
		keys.follow("Revoked").hides("Shop").follow("Gone").shows("h1", "revoked").shows("#why", "The key is revoked").shows(".tiles", "$0.01").
			hides("/key/edit", "/key/rotate", "/key/pause", "/key/revoke", "/key/move", "/grant/new")
		v.get("/key/edit?id=" + gone[:15]).is(http.StatusNotFound)

		requests := v.open("/requests").shows("tbody", "r-1", "r-2", "Settled", "1,500 in, 0 out", "$1.50")
		for name, text := range map[string]string{"key": "shop", "user_id": "ann", "end_user": "eve", "request_id": "r-1"} {
			requests.find("main", "", name, text, "group_id", "Acme Inc", "model", st.Model).shows("tbody", "r-1").hides("r-2")
		}
		requests.find("main", "", "end_time", "2026-01-14T11:59:00").shows("main", "No such request")
		requests.find("main", "", "end_time", "soon").is(http.StatusBadRequest).shows("[role=alert]", "“Before” must be")
		requests.find("main", "", "group_id", "nobody").shows("[role=alert]", "No one group")
		events := v.open("/events?kind=denial")
		events.find("main", "", "key", "Gone").shows("tbody", "revoked key").shows(".toolbar [aria-current]", "Denials")
		events.find("main", "", "end_user", "eve").shows("main", "No denial")

		_, reader := tokenWith(w, "read")
		dryRun := signedIn(reader).open("/dry-run")
		dryRun.find("main", "", "group_id", "acme", "user_id", "ann", "model", st.Model, "input_tokens", "4k", "max_output_tokens", "0").
			shows("#decision", "Denied with 429", "retry in 18 days", "Needs $4.00", "$3.49 of $5.00 left")
		dryRun.find("main", "", "key", "Shop", "model", st.Model, "input_tokens", "many").is(http.StatusBadRequest).shows("#input_tokens-note", "Must be a number")
		dryRun.find("main", "", "key", "Shop").is(http.StatusBadRequest).shows("#model-note", "Is required")

		w.Patch(group, st.Policy(st.List(st.Budget("MONTH", "7"))))
		v.open("/audit").shows("tbody tr:first-child > td > .changes", "monthly_budget_usd5 → 7")
	})
}

func TestATokenIsMintedShownOnceAndRevoked(t *testing.T) {
	w := embedded(t)
	team := w.Group(st.M{"metadata": st.M{"external_entity_id": "team"}})
	w.Group(st.M{"metadata": st.M{"external_entity_id": "others"}})
	mint := func(v *visitor, namesAndValues ...string) *screen {
		form := url.Values{"_csrf": {v.open("/token/new").Find("[name=_csrf]").AttrOr("value", "")}}
		for i := 0; i < len(namesAndValues); i += 2 {
			form.Set(namesAndValues[i], namesAndValues[i+1])
		}
		return v.send(http.MethodPost, "/token/new", form)
	}
	v := signedIn(w.Client)
	mint(v, "name", "none").is(http.StatusBadRequest).shows("[role=alert]", "scopes must name")
	mint(v, "name", "typo", "read", "on", "group", "taem").is(http.StatusNotFound).shows("[role=alert]", "No such group")
	mint(v, "name", "gateway", "admit", "on").shows("#secret", "wt_")
	secret := mint(v, "name", "lead", "read", "on", "manage", "on", "group", "team").text("#secret")
	v.open("/tokens").shows("tbody", "gateway", "The whole workspace", "lead", "team").hides(secret, "typo")
	v.open("/audit").hides(secret)
	w.Get("/v1/tokens").Has("items.1.group_id", team, "items.1.scopes", []string{"manage", "read"})

	lead := signedIn(w.As(secret))
	lead.open("/token/new").hides("admit")
	mint(lead, "name", "wider", "read", "on").is(http.StatusForbidden)
	mint(lead, "name", "aside", "read", "on", "group", "others").is(http.StatusNotFound)
	lead.get("/token/revoke?id=" + w.Get("/v1/tokens").Text("items.0.id")).is(http.StatusNotFound)
	lead.open("/tokens").shows("tbody", "this session").hides(">gateway<").follow("Revoke").shows("main", "You are signed in with it").submit().at("/sign-in")
	v.open("/tokens").hides("lead").follow("Revoke").submit().shows("[role=status]", "The token is revoked").shows("main", "No token")
}

func TestDenialsNameTheirBudgetAndKeyAndADryRunJudgesThePastedSecret(t *testing.T) {
	w := embedded(t)
	w.Price(st.Model, "1", "1")
	group := w.Group(st.Policy(st.List(st.Budget("TOTAL", "0"))))
	old := w.Key(group, st.M{"name": "Shop"})
	present := w.Write(http.MethodPost, st.Groups+"/"+group+"/api_keys/"+old[:15]+"/rotate", nil).Text("api_key")
	w.Admit(old, 0).Is(http.StatusUnauthorized)
	w.Admit(present, 0).Is(http.StatusTooManyRequests)
	st.Eventually(t, "the denials are stored", func() bool { return w.Get("/v1/rate-limits/denials").Get("denials").Int() == 2 })

	v := signedIn(w.Client)
	v.open("/group?id="+group).shows("#why", "total budget of $0.00", "The secret was rotated away key Shop")
	v.open("/events").shows("tbody", "total budget of $0.00")
	v.open("/").shows("#fullest", "$0.00 of $0.00", "Used up")
	for secret, want := range map[string]string{old: "The secret was rotated away", present + "x": "not one that the key has had", present: "Denied with 429"} {
		page := v.open("/dry-run").find("main", secret[16:], "key", "Bearer "+secret, "model", st.Model).shows("#decision", want)
		if strings.Contains(page.address(), fmt.Sprintf("%x", sha256.Sum256([]byte(secret)))) {
			t.Errorf("the secret's hash is in %s", page.address())
		}
	}
	v.get("/dry-run?model=m&pasted=x&key=" + old[:15]).is(http.StatusBadRequest)
}

func TestTryingACauseFromAGroupAboveMeetsTheSameDenial(t *testing.T) {
	w := embedded(t)
	org := w.Group(st.Cascading)
	team, app := w.Group(st.Under(org), st.Policy(st.List(st.RPM(1)))), w.Group(st.Under(org), st.Policy(nil, st.M{"end_user_limits": st.List(st.RPM(1))}))
	gone := w.Key(app)
	w.Write(http.MethodDelete, st.Groups+"/"+app+"/api_keys/"+gone[:15], nil)
	w.Admit(gone, 0).Is(http.StatusUnauthorized)
	w.Passes(2, w.Key(team), 0)
	w.Passes(2, w.Key(app), 0, st.M{"end_user": "eve"})
	w.Passes(2, w.Key(app, st.Policy(st.List(st.RPM(1)))), 0)
	st.Eventually(t, "the denials are stored", func() bool { return w.Get("/v1/rate-limits/denials").Get("denials").Int() == 4 })

	v := signedIn(w.Client)
	tries := v.open("/group?id=" + org).Find("#why a.try")
	if tries.Length() != 4 {
		t.Errorf("%d causes can be tried", tries.Length())
	}
	for _, try := range tries.EachIter() {
		v.open(try.AttrOr("href", "")).shows("#decision", "Denied with")
	}
}
