package console_test

import (
	"net/http"
	"testing"

	st "github.com/weir-limits/weir/server/internal/test/servertest"
)

func TestAProviderIsAddedEditedAndRemoved(t *testing.T) {
	const stored = "/v1/identity_providers/corp"
	w := embedded(t)
	group, v := w.Group(st.M{"metadata": st.M{"external_entity_id": "ml"}}), signedIn(w.Client)

	v.open("/providers").follow("New provider").press("add mappings blank").press("add mappings blank").
		submit("name", "corp", "issuer", "https://id.example.com", "audiences", "weir", "mappings[0].value", "<guests>", "mappings[1].value", "/eng/ml", "mappings[1].group", "nobody").
		refuses("mappings[1].group", "nobody", "Must name a group").
		submit("mappings[1].group", "ml").saved().shows("tbody", "<guests>refused", "/eng/mlml")
	mappings := st.List(st.M{"value": "<guests>", "refuse": true}, st.M{"value": "/eng/ml", "group": group})
	w.Get(stored).Has("mappings", mappings)

	// The form has no inputs for the console's sign-in, and must keep it.
	signIn := w.Write(http.MethodPut, stored, st.M{"issuer": "https://id.example.com", "audiences": []string{"weir"}, "mappings": mappings, "sign_in": st.M{
		"client_id": "console", "client_secret": "hush", "rules": st.List(st.M{"value": "leads", "scopes": []string{"manage", "read"}, "group": group}),
	}}).Get("sign_in").Raw
	v.open("/providers").follow("Edit").submit("default_group", "ml").saved()
	w.Get(stored).Has("mappings", mappings, "default_group", group, "audiences", []string{"weir"}, "sign_in", st.JSON(signIn))
	v.open("/audit?kind=identity_provider").shows("main", "Identity provider corp")

	_, reader := tokenWith(w, "read")
	signedIn(reader).open("/providers").shows("main", "https://id.example.com").hides("New provider").get("/provider/delete?id=corp").is(http.StatusForbidden)
	v.open("/providers").follow("Remove").submit().shows("main", "No identity providers")
}

func TestAnEventWithoutAKeyNamesItsUser(t *testing.T) {
	w := embedded(t)
	w.Admit("", 1, st.M{"group": w.Group(), "user_id": "ann", "model": "other"}).Is(http.StatusForbidden)
	w.Admit("", 1, st.M{"group": "nobody"}).Is(http.StatusForbidden)
	st.Eventually(t, "the denials are listed", func() bool { return w.Get("/v1/rate-limits/events").Get("items.#").Int() == 2 })
	signedIn(w.Client).open("/events").shows("tbody", "No group").follow("ann").at("/user")
}
