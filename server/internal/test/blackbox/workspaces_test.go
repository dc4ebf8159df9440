package blackbox

import (
	"testing"

	"github.com/weir-limits/weir/server/internal/server"
	. "github.com/weir-limits/weir/server/internal/test/servertest"
)

func TestWorkspacesShareNothing(t *testing.T) {
	Both(t, func(t *testing.T, w *Weir) {
		other := w.B.As(w.Write("POST", "/v1/workspaces", M{"name": "other"}).Has("name", "other").Text("token"))
		w.Do("POST", "/v1/workspaces", M{"name": "other"}).Is(400, param, "name")
		other.Do("POST", "/v1/workspaces", M{"name": "third"}).Is(403)
		w.Get("/v1/workspaces").Has("items.#.name", []string{"default", "other"}, "items.0.webhook_secret", Absent)

		same := M{"metadata": M{"external_entity_id": "same"}}
		group := w.Group(same)
		key, otherKey := w.Key(group), other.Key(other.Group(same))
		for _, c := range []*Client{w.Client, other} {
			c.Write("PUT", "/v1/gateway/models/"+Model, Policy(List(RPM(1))))
		}
		reservation := w.Reserve(key, 0)
		other.Reserve(otherKey, 0)
		other.Do("GET", Groups+"/"+group, nil).Is(404)
		other.Do("POST", Groups, GroupBody(Under(group))).Is(404)
		other.Admit(key, 0).Is(401, code, "invalid_api_key")
		other.Settle(reservation, 1).Is(404, param, "reservation")
		w.Settle(reservation, 1).Is(200, "duplicate", false)
	})
}

func TestTokensHaveScopesAndCanBeRevoked(t *testing.T) {
	Both(t, func(t *testing.T, w *Weir) {
		key := w.Key(w.Group())
		mint := func(scope string) (*Client, string) {
			reply := w.Do("POST", "/v1/tokens", M{"name": scope, "scopes": []string{scope}}).Is(200)
			return w.B.As(reply.Text("token")), reply.Text("id")
		}
		admitter, id := mint("admit")
		reader, _ := mint("read")
		w.Get("/v1/tokens").Has("items.#.scopes", [][]string{{"admit"}, {"read"}}, "items.0.token", Absent)
		admitter.Reserve(key, 0)
		admitter.Do("GET", Groups, nil).Is(403)
		reader.Get("/v1/workspace").Has("webhook_secret", Absent)
		reader.Admit(key, 0).Is(403, code, "missing_scope")
		w.As("").Do("GET", Groups, nil, "Authorization", "api-key "+Token).Is(200)
		w.As(key).Settle("x", 0).Is(401, code, "invalid_token")
		w.Do("POST", "/v1/tokens", M{"name": "n", "scopes": []string{"read", "root"}}).Is(400, param, "scopes[1]")

		w.Write("DELETE", "/v1/tokens/"+id, nil)
		admitter.Admit(key, 0).Is(401, code, "invalid_token")
	})
}

func TestTheFirstStartAloneMintsTheOperatorsToken(t *testing.T) {
	Both(t, func(t *testing.T, w *Weir) {
		minted := w.Servers[0].MintedToken
		w.Restart()
		for _, s := range w.Servers {
			equal(t, "a later start's token", s.MintedToken, "")
		}
		w.B.As(minted).Get("/v1/workspaces")
		w.Do("GET", Groups, nil).Is(401)

		w.Config.AdminToken = Token
		w.Restart()
		w.Get("/v1/workspaces")
		w.As(minted).Do("GET", Groups, nil).Is(401)
	}, func(c *server.Config) { c.AdminToken = "" })
}
