package console_test

import (
	"net/http"
	"testing"

	st "github.com/weir-limits/weir/server/internal/test/servertest"
)

func TestSignInIsSetUpInAFormThatNeverShowsTheSecret(t *testing.T) {
	t.Parallel()
	w := st.Embedded(t, st.AllowLoopback)
	team, d, v := w.Group(st.M{"metadata": st.M{"external_entity_id": "support"}}), st.NewDirectory(st.NewIssuer(t)), signedIn(w.Client)
	const secret, rule = "_client_secret", "sign_in.rules[0]."
	v.open("/providers").follow("New sign-in").
		submit("name", "corp", "issuer", d.URL, "sign_in.client_id", st.ClientID, secret, "typed-too-soon", rule+"value", "leads", rule+"scopes", "manage read", rule+"group", "nobody").
		refuses(rule+"group", "nobody", "group that exists").hides("typed-too-soon").
		submit(rule+"group", "support", secret, st.ClientSecret).saved().shows("main", w.URL()+callback, "with a secret", "manage, read")

	// Neither of the provider's forms loses the secret or the group.
	v.open("/providers").follow("Sign-in").hides("client&#39;s secret").press("add sign_in.rules blank").submit("sign_in.rules[1].value", "guests").saved()
	v.open("/providers").follow("Edit").submit("audiences", "weir").saved()
	w.Get("/v1/identity_providers/corp").Has("sign_in.rules.0.group", team, "sign_in.rules.1.refuse", true)
	d.Expect(st.M{"groups": "leads"})
	stranger(w.Client).open(begin).shows(".account", "support", "Can manage")

	v.open("/providers").follow("Sign-in").submit("sign_in.client_id", "").saved()
	stranger(w.Client).get(begin).is(http.StatusNotFound)
}
