package console_test

import (
	"crypto/sha256"
	"fmt"
	"net/http"
	"strings"
	"testing"
	"time"

	st "github.com/weir-limits/weir/server/internal/test/servertest"
)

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
		awaitDenials(w, 1)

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

func TestDenialsNameTheirBudgetAndKeyAndADryRunJudgesThePastedSecret(t *testing.T) {
	w := embedded(t)
	w.Price(st.Model, "1", "1")
	group := w.Group(st.Policy(st.List(st.Budget("TOTAL", "0"))))
	old := w.Key(group, st.M{"name": "Shop"})
	present := w.Write(http.MethodPost, st.Groups+"/"+group+"/api_keys/"+old[:15]+"/rotate", nil).Text("api_key")
	w.Admit(old, 0).Is(http.StatusUnauthorized)
	w.Admit(present, 0).Is(http.StatusTooManyRequests)
	awaitDenials(w, 2)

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
	awaitDenials(w, 4)

	v := signedIn(w.Client)
	tries := v.open("/group?id=" + org).Find("#why a.try")
	if tries.Length() != 4 {
		t.Errorf("%d causes can be tried", tries.Length())
	}
	for _, try := range tries.EachIter() {
		v.open(try.AttrOr("href", "")).shows("#decision", "Denied with")
	}
}
