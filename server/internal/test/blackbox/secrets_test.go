package blackbox

import (
	"net/url"
	"strings"
	"testing"

	. "github.com/weir-limits/weir/server/internal/test/servertest"
)

func TestASecretThatTheWorkspaceHasEverKnownCannotBeRegistered(t *testing.T) {
	Both(t, func(t *testing.T, w *Weir) {
		home, other := w.Group(), w.Group()
		register := func(c *Client, group, secret string) Reply {
			return c.Do("POST", Groups+"/"+group+"/api_keys/register", M{"key": secret})
		}
		known := map[string]string{}
		// live takes a key through its life, and notes each secret that it has had.
		live := func(name, prefix, secret string, revoke bool) {
			path := Groups + "/" + home + "/api_keys/" + url.PathEscape(prefix)
			known[name+", first"] = secret
			known[name+", rotated away"] = w.Write("POST", path+"/rotate", nil).Text("api_key")
			known[name+", in grace"] = w.Write("POST", path+"/rotate", nil).Text("api_key")
			known[name+", last"] = w.Write("POST", path+"/rotate", M{"grace_seconds": 60}).Text("api_key")
			if revoke {
				w.Write("DELETE", path, nil)
			}
		}
		for name, revoke := range map[string]bool{"live": false, "revoked": true} {
			minted, registered := w.Key(home), name+"-Zq81mLp0Xw7TbV4nHd92KcYe6RuA3sJf"
			register(w.Client, home, registered).Is(200)
			live("minted and "+name, prefixOf(minted), minted, revoke)
			live("registered and "+name, registered[:16], registered, revoke)
		}

		for range 2 {
			for name, secret := range known {
				reply := register(w.B, other, secret).Is(400, param, "key", code, "already_exists")
				equal(t, "the refusal quotes the secret", strings.Contains(reply.Raw, secret), false)
				works := strings.Contains(name, "live") && (strings.Contains(name, "last") || strings.Contains(name, "grace"))
				equal(t, name+": the secret works", w.B.Admit(secret, 0).Status == 200, works)
			}
			w.Restart()
		}

		// Another workspace has never known it.
		elsewhere := w.NewWorkspace("elsewhere")
		register(elsewhere, elsewhere.Group(), known["minted and live, last"]).Is(200)
		elsewhere.Reserve(known["minted and live, last"], 0)
	})
}
