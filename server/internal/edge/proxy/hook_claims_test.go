package proxy_test

import (
	"testing"

	"github.com/tidwall/gjson"
	"google.golang.org/protobuf/types/known/structpb"

	"github.com/weir-limits/weir/server/internal/server"
	. "github.com/weir-limits/weir/server/internal/test/servertest"
)

// verifying returns a player whose JWT filter has left some claims under a name.
func (e player) verifying(name string, claims M) player {
	fields, err := structpb.NewStruct(M{name: claims})
	if err != nil {
		e.t.Fatal(err)
	}
	e.metadata = map[string]*structpb.Struct{"envoy.filters.http.jwt_authn": fields}
	return e
}

func TestTheHookTakesAJWTOrClaimsThatEnvoyHasVerified(t *testing.T) {
	Both(t, func(t *testing.T, w *Weir) {
		issuer, group, e := NewIssuer(t), w.Group(), playEnvoy(t, w.B)
		w.Trust(issuer, M{"mappings": List(M{"value": "eng", "group": group})})
		w.Write("PUT", "/v1/gateway/users/bob", Policy(List(RPM(1))))
		claims := func(name string, value any) M {
			all := M{"iss": issuer.URL, "aud": Audience, "sub": "bob", "groups": []any{"eng"}}
			all[name] = value
			return all
		}
		bob := e.verifying("weir", claims("sub", "bob"))
		if list := bob.begin("/v1/models", "", ":method", "GET").stopped(200, ""); gjson.Get(list.body, "data.0.id").Str != Model {
			t.Errorf("got %s", list.body)
		}
		// The claims win over a key of another group.
		bob.post(chat, w.Key(w.Group()), M{"model": Model}).answer(200).finish(wholeReplies[chat])
		bob.begin(chat, "", "content-length", "1000000").stopped(429, "rpm_limit")
		if fetches := issuer.Fetches.Load(); fetches != 0 {
			t.Errorf("the keys were fetched %d times", fetches)
		}
		e.post(chat, issuer.Token(M{"groups": "eng"}), M{"model": Model}).answer(200).finish(wholeReplies[chat])
		if rows := w.Number("SELECT count(DISTINCT user_id) FROM ledger WHERE group_id = $1 AND user_id IN ('ann', 'bob') AND output_tokens = 3", group); rows != 2 {
			t.Errorf("%d of the two users were charged", rows)
		}

		// A tool's model is admitted for the same caller.
		e.verifying("weir", claims("sub", "di")).post(messages, "", M{"model": Model, "tools": List(M{"type": "advisor_20260301", "model": Model})}).forwarded()

		e.verifying("weir", claims("iss", "https://other.example.com")).begin(chat, "").stopped(401, "invalid_api_key")
		e.verifying("weir", claims("aud", "other")).begin(chat, "").stopped(401, "invalid_api_key")
		e.verifying("weir", claims("groups", "sales")).begin(chat, "").stopped(403, "unknown_group")
		e.verifying("other", claims("sub", "cy")).begin(chat, "").stopped(401, "invalid_api_key")
	}, AllowLoopback)
}

func TestTheHookTakesClaimsOnlyFromAnEnvoyThatMayDelegate(t *testing.T) {
	t.Parallel()
	ca := newAuthority(t)
	for _, delegates := range []bool{false, true} {
		w := Embedded(t, ca.trusted, AllowLoopback, func(config *server.Config) { config.Envoy.Delegate = delegates })
		issuer, scopes, byToken := NewIssuer(t), []string{"admit"}, playEnvoy(t, w.Client)
		if w.Trust(issuer, M{"default_group": w.Group()}); delegates {
			scopes = append(scopes, "delegate")
		}
		byToken.token = w.Write("POST", "/v1/tokens", M{"name": "envoy", "scopes": scopes}).Text("token")
		for _, e := range []player{byToken, ca.player(w, ca.issue("envoy"))} {
			if p := e.verifying("weir", M{"iss": issuer.URL, "aud": Audience, "sub": "ann"}).post(chat, "", M{"model": Model}); delegates {
				p.answer(200).finish(wholeReplies[chat])
			} else {
				p.stopped(500, "gateway_misconfigured")
			}
		}
	}
}
