package console_test

import (
	"net/http"
	"net/url"
	"testing"

	st "github.com/weir-limits/weir/server/internal/test/servertest"
)

func TestATokenIsMintedShownOnceAndRevoked(t *testing.T) {
	w := embedded(t)
	team := w.Group(st.M{"metadata": st.M{"external_entity_id": "team"}})
	w.Group(st.M{"metadata": st.M{"external_entity_id": "others"}})
	mint := func(v *visitor, namesAndValues ...string) *screen {
		form := url.Values{"_csrf": {v.open("/token/new").csrf()}}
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
