package proxy_test

import (
	"strings"
	"testing"

	. "github.com/weir-limits/weir/server/internal/test/servertest"
)

func TestAJWTWorksWhereAKeyDoes(t *testing.T) {
	upstream := startModelServer(t)
	Both(t, func(t *testing.T, w *Weir) {
		issuer, group, request := NewIssuer(t), w.Group(daily), M{"model": Model, "max_tokens": 5}
		w.Trust(issuer, M{"mappings": List(M{"value": "eng", "group": group})})
		w.Write("PUT", "/v1/gateway/users/ann", Policy(List(RPM(2))))
		token := issuer.Token(M{"groups": []string{strings.Repeat("g", 20_000), "eng"}})

		w.As(token).Do("POST", chat, request).Is(200)
		w.B.As("").Do("POST", "/v1/messages", request, "X-Api-Key", token).Is(200)
		for name, values := range upstream.last.Load().Header {
			if strings.Contains(strings.Join(values, ""), "eyJ") {
				t.Errorf("the upstream got a token in %s", name)
			}
		}
		wantTokens(w, group, 2*tokensPerReply)
		w.B.As(token).Do("GET", "/v1/models", nil).Is(200, "data.#.id", []string{Model})
		w.As(token).Do("POST", chat, request).Is(429, "error._extra.scope_id", "ann")

		wantOffer(t, w.As(token), 429, "a user who has no room")
		wantOffer(t, w.As(issuer.Token(M{"groups": "eng", "sub": "bob"})), 100, "a user who has room")
		wantOffer(t, w.As(issuer.Token()), 403, "a token with no group")
		wantOffer(t, w.As(issuer.Token(M{"groups": "eng", "exp": Start.Unix()})), 401, "an expired token")
	}, through(upstream), AllowLoopback)
}
