package console_test

import (
	"fmt"
	"mime/multipart"
	"net/http"
	"net/url"
	"strings"
	"testing"
	"time"

	st "github.com/weir-limits/weir/server/internal/test/servertest"
)

// writes lists every address at which a POST changes something, and so needs the manage scope.
func writes(group, prefix string) []string {
	paths := []string{
		"/group/new", "/key/new?group=" + group, "/token/new", "/token/revoke?id=t", "/grant/new", "/grant/withdraw?id=g",
		"/keys/import", "/models/import", "/webhooks/edit", "/webhooks/resend",
	}
	for page, actions := range map[string]string{
		"/group/%s?id=" + group:            "edit delete move pause resume",
		"/key/%s?id=" + prefix:             "edit rotate revoke move pause resume",
		"/end-user/%s?id=e&group=" + group: "edit delete pause resume",
		"/user/%s?id=ann":                  "edit delete pause resume",
		"/model/%s?id=m":                   "edit delete",
		"/provider/%s?id=corp":             "edit delete sign-in",
	} {
		for action := range strings.FieldsSeq(actions) {
			paths = append(paths, fmt.Sprintf(page, action))
		}
	}
	return paths
}

func TestSessionWorksOnEveryReplicaUntilItsTokenIsRevoked(t *testing.T) {
	st.Both(t, func(t *testing.T, w *st.Weir) {
		id, holder := tokenWith(w, "read", "manage")
		here := signedIn(holder)
		there := &visitor{t, w.B.URL(), here.client}
		there.open("/groups").at("/groups")
		form := there.open("/group/new").inputs("metadata.external_entity_id", "a", "models[0].slug", "m")
		here.send(http.MethodPost, "/group/new", form).saved()

		w.Write(http.MethodDelete, "/v1/tokens/"+id, nil)
		here.get("/groups").at("/sign-in")
		there.get("/groups").at("/sign-in")
		here.open("/sign-in").submit("token", holder.Token).is(http.StatusUnauthorized)
	})
}

func TestSessionEndsAfterTwelveHoursOrSigningOut(t *testing.T) {
	w := embedded(t)
	v := signedIn(w.Client)
	w.Clock.Advance(12*time.Hour - time.Second)
	v.open("/groups").at("/groups")
	w.Clock.Advance(time.Second)
	page := v.open("/groups?q=a").at("/sign-in").submit("token", " "+st.Token+"\n")
	if page.address() != "/groups?q=a" {
		t.Errorf("signing in led to %s", page.address())
	}
	v.send(http.MethodPost, "/sign-out", url.Values{"_csrf": {page.csrf()}}).at("/sign-in")
	v.open("/groups").at("/sign-in")
}

func TestCookieIsSealedAndHiddenFromScripts(t *testing.T) {
	w := embedded(t)
	v := stranger(w.Client)
	form := v.open("/sign-in").inputs("token", st.Token)
	v.client.CheckRedirect = func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse }
	cookie := v.send(http.MethodPost, "/sign-in", form, "X-Forwarded-Proto", "https").is(http.StatusSeeOther).response.Cookies()[0]
	if !cookie.HttpOnly || !cookie.Secure || cookie.SameSite != http.SameSiteLaxMode || strings.Contains(cookie.Value, st.Token) {
		t.Errorf("the cookie is %s", cookie)
	}
	with := func(c *st.Client, value string) *screen {
		return stranger(c).send(http.MethodGet, "/groups", nil, "Cookie", cookie.Name+"="+value)
	}
	with(w.Client, cookie.Value).at("/groups")
	with(w.Client, cookie.Value[4:]).at("/sign-in")
	with(w.Client, "AAAA").at("/sign-in")
	with(st.Embedded(t).Client, cookie.Value).at("/sign-in")
}

func TestSigningInNeedsAWorkspaceTokenThatCanLook(t *testing.T) {
	w := embedded(t)
	_, admitOnly := tokenWith(w, "admit")
	for token, status := range map[string]int{"wrong-token": http.StatusUnauthorized, w.Key(w.Group()): http.StatusUnauthorized, admitOnly.Token: http.StatusForbidden} {
		v := stranger(w.Client)
		v.open("/sign-in").submit("token", token).is(status).shows(".problem", "token").hides(token)
		v.open("/").at("/sign-in")
	}
}

func TestSigningInNeverLeadsToAnotherSite(t *testing.T) {
	v := signedIn(embedded(t).Client)
	v.client.CheckRedirect = func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse }
	for _, next := range []string{"//example.invalid", `/\example.invalid`, "/\t/example.invalid", "https://example.invalid", `/a/../\example.invalid`, "javascript:1"} {
		if got := v.get("/sign-in?next=" + url.QueryEscape(next)).response.Header.Get("Location"); got != "/" {
			t.Errorf("%q leads to %q", next, got)
		}
	}
}

// post sends a form in the encoding that its page uses.
func (v *visitor) post(path string, inputs url.Values, headers ...string) *screen {
	v.t.Helper()
	if !strings.HasSuffix(path, "/import") {
		return v.send(http.MethodPost, path, inputs, headers...)
	}
	var body strings.Builder
	form := multipart.NewWriter(&body)
	for name := range inputs {
		_ = form.WriteField(name, inputs.Get(name))
	}
	_ = form.Close()
	return v.sendBody(http.MethodPost, path, body.String(), append(headers, "Content-Type", form.FormDataContentType())...)
}

func TestEveryPostNeedsItsSessionsSecretAndOrigin(t *testing.T) {
	w := embedded(t)
	group := w.Group()
	key := w.Key(group)
	v := signedIn(w.Client)
	own, other := v.open("/group/new").csrf(), signedIn(w.Client).open("/group/new").csrf()
	for _, path := range append(writes(group, prefixOf(key)), "/find", "/sign-in", "/sign-out") {
		v.post(path, nil).is(http.StatusForbidden)
		v.post(path, url.Values{"_csrf": {other}}).is(http.StatusForbidden)
		v.post(path, url.Values{"_csrf": {own}}, "Sec-Fetch-Site", "same-site").is(http.StatusForbidden)
	}
	stranger(w.Client).send(http.MethodPost, "/sign-in", url.Values{"token": {st.Token}, "_csrf": {""}}).is(http.StatusForbidden)
	w.Reserve(key, 1)
}

func TestReadTokenOnlyLooks(t *testing.T) {
	w := embedded(t)
	group := w.Group(st.Policy(st.List(st.RPM(5)), st.M{"alerts": st.M{"webhook_url": "https://example.invalid/hidden-path"}}))
	key := w.Key(group)
	_, reader := tokenWith(w, "read")
	v := signedIn(reader)
	secret := url.Values{"_csrf": {v.open("/").csrf()}}
	for _, path := range writes(group, prefixOf(key)) {
		v.post(path, secret).is(http.StatusForbidden).shows("[role=alert]", "manage scope")
	}
	v.get("/webhooks/edit").is(http.StatusForbidden)
	v.get("/audit").is(http.StatusForbidden)
	for _, path := range []string{"/", "/groups", "/group?id=" + group, "/key?id=" + prefixOf(key), "/users", "/user?id=ann", "/models", "/model?id=m", "/end-user?id=e&group=" + group, "/webhooks"} {
		v.open(path).hides("/edit", "/new", "/delete", "/revoke", "/rotate", "/audit", "hidden-path", w.Get("/v1/workspace").Text("webhook_secret"))
	}
	v.open("/group?id="+group).shows(".gauge", "0 of 5")
}

func TestManageTokenWithoutReadSeesNoTraffic(t *testing.T) {
	w := embedded(t)
	_, manager := tokenWith(w, "manage")
	group := w.Group(st.OnModel(st.RPM(5)))
	signedIn(manager).open("/group?id="+group).shows("[data-live]", "read scope").shows("aside", "Requests per minute")
}

func TestWorkspacesDoNotSeeEachOther(t *testing.T) {
	w := embedded(t)
	group := w.Group(st.M{"metadata": st.M{"external_entity_id": "private"}}, st.OnModel(st.RPM(5)))
	prefix := prefixOf(w.Key(group))
	v := signedIn(w.NewWorkspace("other"))
	for _, path := range []string{"/group?id=" + group, "/group/edit?id=" + group, "/groups?parent=" + group, "/key?id=" + prefix, "/end-user?id=e&group=" + group} {
		v.get(path).is(http.StatusNotFound).hides("private")
	}
	for _, path := range []string{"/groups?q=priv", "/live?group_id=" + group, "/audit"} {
		v.open(path).hides("private")
	}
}
