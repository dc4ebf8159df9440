package blackbox

import (
	"crypto/ed25519"
	"crypto/sha256"
	"encoding/base64"
	"encoding/json"
	"fmt"
	"strings"
	"testing"

	. "github.com/weir-limits/weir/server/internal/test/servertest"
)

const bulkRoute = "/v1/gateway/api_keys/import"

func companyKey(n int) string { return fmt.Sprintf("sk-company-live-%04d", n) }

func hexHash(secret string) string { return fmt.Sprintf("%x", sha256.Sum256([]byte(secret))) }

func importKeys(c *Client, keys ...M) Reply { return c.Do("POST", bulkRoute, M{"keys": List(keys...)}) }

func TestImportedKeysShareAPrefixAndWorkEverywhere(t *testing.T) {
	Both(t, func(t *testing.T, w *Weir) {
		group := w.Group(M{"metadata": M{"external_entity_id": "acme"}}, Policy(List(Limit("TOKEN", "DAY", 100))))
		registered := companyKey(0) + "-Zq81mLp0Xw7TbV4n"
		w.Write("POST", Groups+"/"+group+"/api_keys/register", M{"key": registered})
		keys := List(M{"group": group, "key": registered},
			M{"group": "acme", "sha256": strings.ToUpper(hexHash(companyKey(1))), "name": "web", "user": "ann"},
			M{"group": "acme", "key": companyKey(2), "expires_at": "2020-01-01T00:00:00Z"})
		for n := 3; n < 60; n++ {
			keys = append(keys, M{"group": group, "key": companyKey(n)})
		}
		w.Write("POST", bulkRoute, M{"keys": keys, "dry_run": true}).Has("imported", 59, "items.0.prefix", registered[:16], "items.1.prefix", "")
		w.Admit(companyKey(1), 0).Is(401)

		first := w.Write("POST", bulkRoute, M{"keys": keys}).Has("imported", 59, "skipped", 1, "items.1.group_id", group)
		prefix := first.Text("items.1.prefix")
		w.B.Get(Groups+"/"+group+"/api_keys/"+prefix).Has("name", "web", "user_id", "ann")
		w.Settle(w.B.Reserve(companyKey(1), 30), 30).Is(200)
		w.B.Admit(companyKey(2), 0).Is(401)

		w.Restart()
		importKeys(w.B, keys...).Is(200, "imported", 0, "skipped", 60, "items.#.prefix", JSON(first.Get("items.#.prefix").Raw))
		w.B.Admit(companyKey(59), 0).Is(200, left, 70)
		w.Do("POST", "/v1/gateway/api_keys/find", M{"sha256": hexHash(companyKey(1))}).Is(200, "prefix", prefix)
		w.Admit(w.Write("POST", Groups+"/"+group+"/api_keys/"+prefix+"/rotate", nil).Text("api_key"), 0).Is(200)
		w.Admit(companyKey(1), 0).Is(401)

		audit := w.Get("/v1/audit-log").Has(`items.#(action=="import")#|#`, 59).Raw
		equal(t, "the audit log has a secret or its hash", strings.Contains(audit, companyKey(5)) || strings.Contains(strings.ToLower(audit), hexHash(companyKey(1))), false)
	})
}

func TestABadKeyFailsTheWholeImportAndIsNotQuoted(t *testing.T) {
	t.Parallel()
	w := Embedded(t)
	group, secret := w.Group(), companyKey(1)
	for i, c := range []struct {
		param string
		key   M
	}{
		{"group", M{"group": secret, "key": companyKey(2)}},
		{"key", M{"group": group}},
		{"key", M{"group": group, "key": secret[1:]}},
		{"key", M{"group": group, "key": secret + strings.Repeat("x", 236)}},
		{"key", M{"group": group, "key": secret + " x"}},
		{"key", M{"group": group, "key": secret, "sha256": hexHash(secret)}},
		{"key", M{"group": group, "key": companyKey(0)}},
		{"sha256", M{"group": group, "sha256": hexHash(companyKey(0))}},
		{"sha256", M{"group": group, "sha256": secret}},
		{"sha256", M{"group": group, "sha256": hexHash("")}},
		{"name", M{"group": group, "key": secret, "name": "key " + secret}},
		{"user", M{"group": group, "sha256": hexHash(secret), "user": secret}},
		{"expires_at", M{"group": group, "key": secret, "expires_at": secret}},
	} {
		reply := importKeys(w.Client, M{"group": group, "key": companyKey(0)}, c.key).Is(400, param, "keys[1]."+c.param)
		equal(t, fmt.Sprint("refusal ", i, " quotes a secret"), strings.Contains(reply.Raw, "company"), false)
	}
	importKeys(w.Client).Is(400, param, "keys")
	w.Get(Groups+"/"+group+"/api_keys").Has("items", List())
}

func TestAnImportKnowsEverySecretThatTheWorkspaceHasHad(t *testing.T) {
	Both(t, func(t *testing.T, w *Weir) {
		home, other := w.Group(), w.Group()
		imported := func(n int) (prefix, secret string) {
			return w.Write("POST", bulkRoute, M{"keys": List(M{"group": home, "key": companyKey(n)})}).Text("items.0.prefix"), companyKey(n)
		}
		minted := func(int) (prefix, secret string) { secret = w.Key(home); return prefixOf(secret), secret }
		registered := func(n int) (prefix, secret string) {
			secret = fmt.Sprint(n, "-Zq81mLp0Xw7TbV4nHd92KcYe6RuA3sJf")
			w.Write("POST", Groups+"/"+home+"/api_keys/register", M{"key": secret})
			return secret[:16], secret
		}
		var present, past []string
		for n, create := range []func(int) (string, string){imported, imported, minted, minted, registered, registered} {
			prefix, secret := create(n)
			path := Groups + "/" + home + "/api_keys/" + prefix
			for _, grace := range []int{0, 60, 60} {
				past, secret = append(past, secret), w.Write("POST", path+"/rotate", M{"grace_seconds": grace}).Text("api_key")
			}
			if n%2 == 0 {
				present = append(present, secret)
			} else {
				past = append(past, secret)
				w.Write("DELETE", path, nil)
			}
		}
		w.Restart()
		for field, spell := range map[string]func(string) string{"key": strings.Clone, "sha256": hexHash} {
			for _, secret := range past {
				importKeys(w.B, M{"group": home, field: spell(secret)}).Is(400, code, "already_exists", param, "keys[0]."+field)
			}
			for _, secret := range present {
				importKeys(w.B, M{"group": home, field: spell(secret)}).Is(200, "skipped", 1)
				importKeys(w.B, M{"group": other, field: spell(secret)}).Is(400, code, "already_exists")
			}
		}
	})
}

func TestAnImportNeedsTheSignatureWhileTheWorkspaceHasAPublicKey(t *testing.T) {
	t.Parallel()
	w := Embedded(t)
	public, private, _ := ed25519.GenerateKey(nil)
	body, _ := json.Marshal(M{"keys": List(M{"group": w.Group(), "key": companyKey(1)})})
	w.Write("PATCH", "/v1/workspace", M{"public_key": base64.StdEncoding.EncodeToString(public)})
	signature := base64.StdEncoding.EncodeToString(ed25519.Sign(private, body))
	w.Do("POST", bulkRoute, string(body)).Is(400, code, "invalid_signature")
	w.Do("POST", bulkRoute, string(body)+" ", "X-Baseten-Signature", signature).Is(400, code, "invalid_signature")
	w.Do("POST", bulkRoute, string(body), "X-Baseten-Signature", signature).Is(200, "imported", 1)
}
