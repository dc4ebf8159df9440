package blackbox

import (
	"crypto/ed25519"
	"crypto/rand"
	"encoding/base64"
	"encoding/json"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/go-jose/go-jose/v4"

	"github.com/weir-limits/weir/server/internal/server"
	. "github.com/weir-limits/weir/server/internal/test/servertest"
)

const (
	corp    = "/v1/identity_providers/corp"
	message = "error.message"
)

func mapping(pairs ...string) M {
	mappings := List()
	for i := 0; i < len(pairs); i += 2 {
		mappings = append(mappings, M{"value": pairs[i], "group": pairs[i+1], "refuse": pairs[i+1] == ""})
	}
	return M{"mappings": mappings}
}

func memberOf(values ...string) M { return M{"groups": values} }

func TestAJWTIsItsUserInTheFirstGroupThatMatches(t *testing.T) {
	Both(t, func(t *testing.T, w *Weir) {
		issuer, ml, eng, rest := NewIssuer(t), w.Group(named("ml"), Policy(List(RPM(50)))), w.Group(), w.Group()
		w.Trust(issuer, mapping("guests", "", "/eng/ml", "ml", "/eng", eng)).Has("mappings.1.group", ml)
		w.Write("PUT", "/v1/gateway/users/ann", Policy(List(TPM(100))))
		gateway, both := tokenWith(w, "admit"), issuer.Token(memberOf("/eng", "other", "/eng/ml"))

		w.Settle(gateway.Admit(both, 60).Is(200, "group_id", ml).Text("reservation"), 70).Is(200)
		equal(t, "ann's tokens", w.Number("SELECT input_tokens FROM ledger WHERE group_id = $1 AND user_id = 'ann' AND key_prefix = ''", ml), 70)
		gateway.Admit(issuer.Token(M{"groups": "/eng"}), 31).Is(429, layer, "user", scopeID, "ann")
		gateway.Admit(issuer.Token(M{"groups": "/eng", "sub": "bob"}), 31).Is(200, "group_id", eng)
		gateway.Admit(issuer.Token(memberOf("/eng", "guests")), 1).Is(403, code, "unknown_group", param, "api_key")
		gateway.Admit(both, 1, member("", "bob")).Is(400, param, "user_id")
		rpc(gateway, "AdmissionService/ListAllowedModels", M{"api_key": both, "check_limits": true}).Is(200, "models", []string{Model})
		w.B.As(both).Get("/v1/me/limits").Has("items.#.layer", []string{"user", "group"}, "items.#.used", []int{70, 1})
		w.As(both).Do("GET", "/v1/workspace", nil).Is(401)

		// Each change reaches the tokens that a replica remembers.
		stranger := issuer.Token()
		gateway.Admit(stranger, 1).Is(403, code, "unknown_group")
		w.B.As(stranger).Do("GET", "/v1/me/limits", nil).Is(403, code, "unknown_group")
		w.Trust(issuer, mapping("/eng", eng, "/eng/ml", ml), M{"default_group": rest})
		gateway.Admit(stranger, 1).Is(200, "group_id", rest)
		gateway.Admit(both, 1).Is(200, "group_id", eng)

		w.Write("DELETE", Groups+"/"+eng, nil)
		gateway.Admit(both, 1).Is(403, code, "unknown_group")
		w.Write("DELETE", Groups+"/"+rest, nil)
		gateway.Admit(stranger, 1).Is(403, code, "unknown_group")
		w.Get(corp).Has("mappings", List(M{"value": "/eng", "refuse": true}, M{"value": "/eng/ml", "group": ml}), "default_group", Absent)

		nested := issuer.Token(M{"realm_access": M{"roles": []string{"ml"}}, "https://corp.example/id": 4711})
		w.Trust(issuer, mapping("ml", ml), M{"groups_claim": "realm_access.roles", "user_claim": "https://corp.example/id"})
		w.Write("PATCH", "/v1/gateway/users/4711", M{"disabled": true})
		gateway.Admit(nested, 1).Is(403, code, "disabled")
		w.Write("PATCH", "/v1/gateway/users/4711", M{"disabled": false})
		gateway.Admit(nested, 1).Is(200, "group_id", ml)

		other := w.NewWorkspace("other")
		other.Admit(nested, 1).Is(401)
		w.Write("DELETE", corp, nil)
		gateway.Admit(nested, 1).Is(401, code, "invalid_api_key")
	}, AllowLoopback)
}

func TestABadJWTIs401AndIsNeverRepeated(t *testing.T) {
	t.Parallel()
	log, logging := keepLog(t)
	w, issuer := Embedded(t, AllowLoopback, logging), NewIssuer(t)
	key := issuer.Rotate()
	w.Trust(issuer, M{"default_group": w.Group()})
	good := issuer.Token()
	parts, in := strings.Split(good, "."), func(d time.Duration) int64 { return Start.Add(d).Unix() }
	public, _ := json.Marshal(key.Public())
	impostor := NewSigningKey(t)
	impostor.KeyID = key.KeyID

	for _, bad := range []struct{ token, says string }{
		{issuer.Token(M{"iss": issuer.URL + "/"}), "issuer"},
		{issuer.Token(M{"iss": nil}), "issuer"},
		{issuer.Token(M{"aud": "other"}), "audience"},
		{issuer.Token(M{"aud": nil}), "audience"},
		{issuer.Token(M{"aud": "account", "azp": Audience}), "audience"},
		{issuer.Token(M{"exp": in(0)}), "expired"},
		{issuer.Token(M{"exp": nil}), "no expiry"},
		{issuer.Token(M{"nbf": in(61 * time.Second)}), "not valid yet"},
		{issuer.Token(M{"sub": nil}), "user claim"},
		{issuer.Token(M{"sub": strings.Repeat("u", 256)}), "user claim"},
		{issuer.Token(M{"padding": strings.Repeat("x", 25_000)}), "32 KiB"},
		{issuer.TokenBy(impostor), "not signed"},
		{issuer.TokenBy(NewSigningKey(t)), "not signed"},
		{issuer.TokenBy(jose.JSONWebKey{Key: public, KeyID: key.KeyID, Algorithm: "HS256"}), "RSA, ECDSA or EdDSA"},
		{base64.RawURLEncoding.EncodeToString([]byte(`{"alg":"none"}`)) + "." + parts[1] + ".", "RSA, ECDSA or EdDSA"},
		{parts[0] + "." + strings.Split(issuer.Token(M{"sub": "bob"}), ".")[1] + "." + parts[2], "not signed"},
	} {
		reply := w.Admit(bad.token, 1).Is(401, code, "invalid_api_key", param, "api_key")
		if !strings.Contains(reply.Text(message), bad.says) || strings.Contains(reply.Raw, "eyJ") {
			t.Errorf("want a message with %q and no token, got %s", bad.says, reply.Raw)
		}
	}
	brief := issuer.Token(M{"exp": in(time.Minute)})
	for _, token := range []string{
		good, brief, issuer.Token(M{"aud": []string{"other", Audience}}), issuer.Token(M{"aud": nil, "azp": Audience}),
		issuer.Token(M{"aud": nil, "client_id": Audience}), issuer.Token(M{"nbf": in(time.Minute)}), issuer.Token(M{"padding": strings.Repeat("x", 24_000)}),
	} {
		w.Admit(token, 1).Is(200)
	}
	w.Clock.Advance(time.Minute)
	w.Admit(brief, 1).Is(401, message, "The token has expired.")

	w.RestartServers()
	if events := w.Get("/v1/rate-limits/events"); events.Get("items.#").Int() == 0 || strings.Contains(events.Raw+log.String(), "eyJ") {
		t.Errorf("want events, and no token in them or in the log:\n%s\n%s", events.Raw, log)
	}
}

func TestKeysRotateAndOutlastTheirProvider(t *testing.T) {
	t.Parallel()
	w, issuer := Embedded(t, AllowLoopback), NewIssuer(t)
	w.Trust(issuer, M{"default_group": w.Group()})
	old := issuer.Token()
	w.Admit(old, 1).Is(200)

	w.Clock.Advance(5 * time.Second)
	_, edwards, _ := ed25519.GenerateKey(rand.Reader)
	issuer.RotateTo(edwards, jose.EdDSA)
	w.Admit(issuer.Token(), 1).Is(200)
	w.Admit(old, 1).Is(200)
	equal(t, "fetches after one rotation", issuer.Fetches.Load(), 2)

	w.Clock.Advance(5 * time.Second)
	replies := together(20, func(int) Reply { return w.Admit(issuer.TokenBy(NewSigningKey(t)), 1) })
	equal(t, "tokens refused for an unknown key", withStatus(401, replies), 20)
	equal(t, "fetches after those", issuer.Fetches.Load(), 3)

	issuer.Intercept(func(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(http.StatusBadGateway) })
	w.Clock.Advance(time.Hour)
	w.Admit(issuer.TokenBy(NewSigningKey(t)), 1).Is(503, "allowed", false, code, "provider_unavailable")
	w.Admit(old, 1).Is(200)
	w.Admit(issuer.Token(M{"sub": "first seen now"}), 1).Is(200)

	issuer.Intercept(nil)
	issuer.Withdraw()
	w.Clock.Advance(30 * time.Second)
	Eventually(t, "the withdrawn key's token is refused", func() bool { return w.Admit(old, 1).Status == 401 })
	w.Admit(issuer.Token(), 1).Is(200)
}

func TestASlowProviderHoldsUpOnlyItsOwnTokens(t *testing.T) {
	t.Parallel()
	w, issuer := Embedded(t, AllowLoopback, func(c *server.Config) { c.ProviderWait = time.Millisecond }), NewIssuer(t)
	group, signing, answer := w.Group(), issuer.Rotate(), make(chan struct{})
	key, token := w.Key(group), issuer.Token()
	w.Trust(issuer, M{"default_group": group})
	issuer.Intercept(func(w http.ResponseWriter, r *http.Request) {
		select {
		case <-answer:
			_ = json.NewEncoder(w).Encode(M{"keys": []any{M{"kty": "unheard of"}, signing.Public()}})
		case <-r.Context().Done():
		}
	})
	batch := func() Reply {
		return rpc(w.Client, "AdmissionService/BatchAdmit", M{"requests": List(AdmitBody(token, 1), AdmitBody(key, 1))}).Is(200, "results.1.response.allowed", true)
	}
	batch().Has("results.0.mustWait", true)
	rpc(w.Client, "AdmissionService/Admit", AdmitBody(token, 1)).Is(200, "denial.code", "provider_unavailable", "denial.status", 503)
	close(answer)
	Eventually(t, "the keys have come", func() bool {
		w.Clock.Advance(5 * time.Second)
		return batch().Get("results.0.response.allowed").Bool()
	})
}

func TestAProviderIsCalledOnlyWhereWebhooksMayGo(t *testing.T) {
	t.Parallel()
	log, logging := keepLog(t)
	w, issuer := Embedded(t, logging), NewIssuer(t)
	w.Trust(issuer, M{"default_group": w.Group(), "jwks_url": issuer.URL + "/keys"})
	w.Admit(issuer.Token(), 1).Is(503, code, "provider_unavailable")
	equal(t, "fetches", issuer.Fetches.Load(), 0)
	equal(t, "the log names the flag", strings.Contains(log.String(), "--webhook-allow"), true)
}
