package console_test

import (
	"bytes"
	"log/slog"
	"net/http"
	"net/url"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/weir-limits/weir/server/internal/server"
	st "github.com/weir-limits/weir/server/internal/test/servertest"
)

const (
	begin    = "/sign-in/default/corp"
	callback = begin + "/callback"
)

var (
	admins = st.M{"value": "admins", "scopes": []string{"manage", "read"}}
	admin  = st.M{"groups": []string{"staff", "admins"}, "email": "ann@example.com"}
)

func directory(w *st.Weir, rules ...st.M) *st.Directory {
	d := st.NewDirectory(st.NewIssuer(w.T))
	w.SignInAt(d.URL, rules).Is(http.StatusOK, "sign_in.has_client_secret", true, "sign_in.client_secret", st.Absent)
	return d
}

// toProvider begins a sign-in, and returns the address that the provider sends the browser back to.
func (v *visitor) toProvider() string {
	held := *v.client
	held.CheckRedirect = func(next *http.Request, _ []*http.Request) error {
		if next.URL.Path == callback {
			return http.ErrUseLastResponse
		}
		return nil
	}
	back, _ := (&visitor{v.t, v.base, &held}).get(begin + "?next=/groups").is(http.StatusFound).response.Location()
	return back.RequestURI()
}

func TestPersonSignsInAcrossReplicasAndIsNamedInTheAuditLog(t *testing.T) {
	st.Both(t, func(t *testing.T, w *st.Weir) {
		team, other := w.Group(st.Cascading, st.M{"metadata": st.M{"external_entity_id": "support"}}), w.Group()
		leads := st.M{"value": "leads", "scopes": []string{"manage"}, "group": "support"}
		d := directory(w, st.M{"value": "suspended", "refuse": true}, leads, admins)

		// The order of the rules decides, and not that of the claim.
		d.Expect(st.M{"groups": []string{"admins", "leads"}, "email": "lee@example.com"})
		here := stranger(w.Client)
		there := &visitor{t, w.B.URL(), here.client}
		there.open(here.toProvider()).at("/groups").shows(".account", "support", "lee@example.com").hides(other)
		here.open("/key/new?group=" + team).submit().is(http.StatusOK)
		w.Get("/v1/audit-log").Has("items.0.actor", "person:lee@example.com")
		there.open("/audit").shows("tbody", "lee@example.com")

		// Deleting the group must not leave its people the whole workspace, nor let a later rule do so.
		w.Write(http.MethodDelete, st.Groups+"/"+team, nil)
		there.get("/groups").at("/sign-in")
		here.get(begin).is(http.StatusForbidden)
		w.Get("/v1/config").Has("identity_providers.0.sign_in.rules.1", st.M{"value": "leads", "scopes": []string{}, "refuse": true})

		for _, groups := range []any{nil, "staff", []string{"admins", "suspended"}} {
			d.Expect(st.M{"groups": groups})
			here.get(begin).is(http.StatusForbidden).shows("[role=alert]", "ann give no access")
			here.get("/").at("/sign-in")
		}
		d.Expect(st.M{}, admin, st.M{"email_verified": false})
		here.open("/sign-in").follow("Sign in with corp").at("/").shows(".account", "default", "ann").hides("ann@example.com")
		signedIn(w.Client)
	}, st.AllowLoopback)
}

func TestPersonsSessionEndsInTimeOnSigningOutOrWhenTheRulesChange(t *testing.T) {
	t.Parallel()
	w := st.Embedded(t, st.AllowLoopback)
	d, v := directory(w, admins), stranger(w.Client)
	d.Expect(admin)
	v.open(begin).at("/")
	w.Clock.Advance(8*time.Hour - time.Second)
	w.SignInAt(d.URL, st.List(admins))
	v.open("/groups").at("/groups")
	w.Clock.Advance(time.Second)
	v.open("/groups").at("/sign-in")

	page := v.open(begin).at("/")
	v.send(http.MethodPost, "/sign-out", url.Values{"_csrf": {page.csrf()}})
	v.open("/groups").at("/sign-in")

	v.open(begin).at("/")
	w.SignInAt(d.URL, st.List(st.M{"value": "admins", "scopes": []string{"read"}}), st.M{"session_minutes": 5})
	v.open("/groups").at("/sign-in")
	v.open(begin).shows(".account", "Read only")
	w.Clock.Advance(5 * time.Minute)
	v.open("/groups").at("/sign-in")

	// The rule of a deleted group is read, and so written back, as a refusal. That changes nothing.
	gone := w.Group()
	w.SignInAt(d.URL, st.List(admins, st.M{"value": "bots", "scopes": []string{"read"}, "group": gone}))
	v.open(begin).at("/")
	w.Write(http.MethodDelete, st.Groups+"/"+gone, nil)
	w.SignInAt(d.URL, st.List(admins, st.M{"value": "bots", "refuse": true}))
	v.open("/groups").at("/groups")

	w.Write(http.MethodDelete, "/v1/identity_providers/corp", nil)
	v.open("/groups").at("/sign-in").hides("corp")
	v.get(begin).is(http.StatusNotFound)
}

func TestSignInRefusesWhatIsNotItsOwnAnswer(t *testing.T) {
	t.Parallel()
	w := st.Embedded(t, st.AllowLoopback)
	d, v := directory(w, admins), stranger(w.Client)
	refused := func(who *visitor, path, message string) {
		t.Helper()
		who.get(path).is(http.StatusUnauthorized).shows("[role=alert]", message)
		who.get("/").at("/sign-in")
	}
	for _, wrong := range []struct {
		claim   string
		value   any
		message string
	}{
		{"iss", w.URL(), "issuer"}, {"aud", "other", "audience"}, {"aud", []string{st.ClientID, "other"}, "audience"}, {"azp", "other", "audience"},
		{"nonce", "other", "not for this sign-in"}, {"nonce", nil, "not for this sign-in"}, {"exp", st.Start.Unix(), "expired"}, {"exp", nil, "expiry"},
	} {
		d.Expect(st.M{"groups": "admins", wrong.claim: wrong.value})
		refused(v, begin, wrong.message)
	}
	d.Expect(st.M{}, admin, st.M{"sub": "bob"})
	refused(v, begin, "someone else")

	d.Expect(admin)
	refused(stranger(w.Client), v.toProvider(), "not begun in this browser")
	refused(v, strings.Replace(v.toProvider(), "state=", "state=x", 1), "not begun in this browser")
	refused(v, strings.Replace(v.toProvider(), "code=", "error=", 1), "did not sign you in")
	refused(v, v.toProvider()+"&iss=other", "did not sign you in")
	// Another attempt's code fails the proof of PKCE.
	code, _, _ := strings.Cut(stranger(w.Client).toProvider(), "&")
	_, state, _ := strings.Cut(v.toProvider(), "&")
	refused(v, code+"&"+state, "code has expired")
	late := v.toProvider()
	w.Clock.Advance(15 * time.Minute)
	refused(v, late, "has expired")

	// Another workspace's provider has its own page, and cannot finish this one's attempt.
	made := w.Write(http.MethodPost, "/v1/workspaces", st.M{"name": "other"})
	w.As(made.Text("token")).SignInAt(d.URL, st.List(admins)).Is(http.StatusOK)
	refused(v, strings.Replace(v.toProvider(), "default", made.Text("id"), 1), "not begun in this browser")
	v.open("/sign-in").hides(made.Text("id"))
	stranger(w.Client).open("/sign-in?workspace="+made.Text("id")).follow("Sign in with corp").shows(".account", "other")

	d.Intercept(func(w http.ResponseWriter, _ *http.Request) { _, _ = w.Write([]byte(`{"keys": []}`)) })
	refused(v, begin, "not signed")
	d.Intercept(nil)
	v.open(begin + "?next=//example.invalid").at("/")
}

// lockedLog is a server's log that a test can read.
type lockedLog struct {
	sync.Mutex
	text bytes.Buffer
}

func (l *lockedLog) Write(line []byte) (int, error) {
	l.Lock()
	defer l.Unlock()
	return l.text.Write(line)
}

func TestClientSecretIsNeverShownAndStaysWithItsIssuer(t *testing.T) {
	t.Parallel()
	log := &lockedLog{}
	w := st.Embedded(t, st.AllowLoopback, func(config *server.Config) { config.Log = slog.New(slog.NewTextHandler(log, nil)) })
	d := directory(w, admins)
	d.Expect(admin)
	exported := w.Get("/v1/config")
	w.Write(http.MethodPost, "/v1/config/apply", st.M{"config": st.JSON(exported.Raw)}).Has("changes", st.List())
	w.Write(http.MethodPost, "/v1/config/apply", `{"config":`+strings.Replace(exported.Raw, `"client_id"`, `"session_minutes":9,"client_id"`, 1)+`}`).Has("changes.#", 1)
	stranger(w.Client).open(begin).at("/")

	const wrong = "wrong-secret-7777777"
	w.SignInAt(d.URL, st.List(admins), st.M{"client_secret": wrong})
	shown := stranger(w.Client).get(begin).is(http.StatusServiceUnavailable).shows("[role=alert]", "client id and secret").body
	shown += w.Do(http.MethodPost, "/v1/config/apply", `{"config":`+strings.Replace(exported.Raw, `"client_id"`, `"client_secret":"`+wrong+`","client_id"`, 1)+`}`).
		Is(http.StatusBadRequest, "error.param", "config.identity_providers[0].sign_in.client_secret").Raw
	for _, path := range []string{"/v1/config", "/v1/audit-log", "/v1/identity_providers", "/v1/identity_providers/corp"} {
		shown += w.Get(path).Raw
	}
	log.Lock()
	shown += log.text.String()
	log.Unlock()
	if strings.Contains(shown, wrong) || strings.Contains(shown, st.ClientSecret) {
		t.Errorf("a secret is in %s", shown)
	}
	w.SignInAt(w.URL(), st.List(admins), st.M{"client_secret": nil}).Is(http.StatusOK, "sign_in.has_client_secret", st.Absent)
}

func TestSignInNamesABadSettingAndAProviderThatItMayNotCall(t *testing.T) {
	w := embedded(t)
	d := directory(w, admins)
	stranger(w.Client).get(begin).is(http.StatusServiceUnavailable).shows("[role=alert]", "--webhook-allow")
	rule := func(fields st.M) st.M { return st.M{"rules": st.List(admins, fields)} }
	for param, fields := range map[string]st.M{
		"client_id": {"client_id": ""}, "client_secret": {"client_secret": strings.Repeat("s", 256)}, "rules": {"rules": st.List()},
		"session_minutes": {"session_minutes": 1441}, "oauth_scopes[0]": {"oauth_scopes": []string{"a b"}},
		"rules[1].value":  rule(admins),
		"rules[1].scopes": rule(st.M{"value": "v", "scopes": []string{"admit"}}),
		"rules[1].group":  rule(st.M{"value": "v", "scopes": []string{"read"}, "group": ""}),
		"rules[1].refuse": rule(st.M{"value": "v", "scopes": []string{"read"}, "refuse": true}),
	} {
		w.SignInAt(d.URL, st.List(admins), fields).Is(http.StatusBadRequest, "error.param", "sign_in."+param)
	}
}
