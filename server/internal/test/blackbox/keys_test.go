package blackbox

import (
	"crypto/ed25519"
	"encoding/base64"
	"strings"
	"testing"
	"time"

	. "github.com/weir-limits/weir/server/internal/test/servertest"
)

func TestAnUpdateOverJSONRPCNeedsNoMask(t *testing.T) {
	t.Parallel()
	w := Embedded(t)
	group := w.Group()
	prefix := prefixOf(w.Key(group, M{"name": "web"}))
	rpc(w.Client, "GroupService/UpdateGroup", M{"group_id": group, "metadata": M{"name": "renamed"}}).Is(200)
	rpc(w.Client, "KeyService/UpdateKey", M{"group_id": group, "prefix": prefix, "name": "batch"}).Is(200)
	w.Get(Groups+"/"+group).Has("metadata.name", "renamed")
	w.Get(Groups+"/"+group+"/api_keys/"+prefix).Has("name", "batch")
}

func TestAKeyIsShownOnceAndStoredAsAHash(t *testing.T) {
	Both(t, func(t *testing.T, w *Weir) {
		group := w.Group()
		key := w.Key(group, M{"name": "web"})
		listed := w.B.Get(Groups+"/"+group+"/api_keys").Has("items.#.prefix", []string{prefixOf(key)}, "items.0.name", "web")
		secret := strings.TrimPrefix(key, prefixOf(key)+".")
		equal(t, "the secret is listed", strings.Contains(listed.Raw, secret), false)
		equal(t, "documents with the secret", w.Number("SELECT count(*) FROM documents WHERE body LIKE $1", "%"+secret+"%"), 0)
		equal(t, "documents with the prefix", w.Number("SELECT count(*) FROM documents WHERE body LIKE $1", "%"+prefixOf(key)+"%"), 1)
		w.Admit(prefixOf(key)+".wrong", 0).Is(401, code, "invalid_api_key")
		w.Do("GET", keyPath(w.Group(), key), nil).Is(404)
		w.Do("POST", Groups+"/"+group+"/api_keys", nil).Is(200, "name", nil)
	})
}

func TestAWriteBindsItsReplicaAtOnceAndOthersByThemselves(t *testing.T) {
	Both(t, func(t *testing.T, w *Weir) {
		group := w.Group()
		key := w.Do("POST", Groups+"/"+group+"/api_keys", nil).Is(200).Text("api_key")
		var open []string
		for range 20 {
			open = append(open, w.B.Reserve(key, 5))
		}
		w.Do("DELETE", keyPath(group, key), nil).Is(200, "@this", M{"prefix": prefixOf(key)})
		w.Admit(key, 0).Is(401)
		Eventually(t, "the other replica refuses the key", func() bool { return w.B.Admit(key, 0, dryRun).Status == 401 })
		for _, reservation := range open {
			w.B.Settle(reservation, 3).Is(200)
			w.B.Admit(key, 0).Is(401)
		}
		equal(t, "tokens in the ledger", w.Number("SELECT sum(input_tokens) FROM ledger"), 60)
		w.Do("POST", keyPath(group, key)+"/rotate", nil).Is(404)
	})
}

func TestRotationKeepsPolicyAndCounters(t *testing.T) {
	Both(t, func(t *testing.T, w *Weir) {
		group := w.Group()
		first := w.Key(group, Policy(List(Limit("REQUEST", "DAY", 10))))
		w.Reserve(first, 0)
		second := w.Write("POST", keyPath(group, first)+"/rotate", M{"grace_seconds": 30}).Has("prefix", prefixOf(first)).Text("api_key")
		w.B.Admit(first, 0).Is(200, "requests.remaining", 8)
		w.Clock.Advance(30 * time.Second)
		w.B.Admit(first, 0).Is(401)
		w.B.Admit(second, 0).Is(200, "requests.remaining", 7)
		third := w.Write("POST", keyPath(group, first)+"/rotate", nil).Text("api_key")
		w.B.Admit(second, 0).Is(401)
		w.B.Admit(third, 0).Is(200, "requests.remaining", 6)
	})
}

func TestAKeyExpiresAndCanBePatched(t *testing.T) {
	Both(t, func(t *testing.T, w *Weir) {
		group := w.Group()
		key := w.Key(group, M{"name": "trial", "expires_at": "2026-01-14T12:01:00Z"})
		w.Reserve(key, 0)
		w.Clock.Advance(time.Minute)
		w.Admit(key, 0).Is(401, code, "invalid_api_key")
		w.Write("PATCH", keyPath(group, key), M{"expires_at": nil, "user_id": "ada"}).Has("name", "trial", "user_id", "ada", "expires_at", Absent)
		w.B.Reserve(key, 0)
	})
}

func TestRegisteredKeysNeedEntropyAndAFreePrefix(t *testing.T) {
	Both(t, func(t *testing.T, w *Weir) {
		const key = "sk/Zq81mLp0Xw7TbV4nHd92KcYe6RuA3sJf"
		group := w.Group()
		register := Groups + "/" + group + "/api_keys/register"
		w.Write("POST", register, M{"key": key}).Has("@this", M{"ok": true})
		w.B.Reserve(key, 0)
		for _, bad := range []string{"", key[1:20], strings.Repeat(key[1:], 4), strings.Repeat("abcd", 10), key[:16] + "0aB1cD2eF3gH4iJ5kL", "a space " + key} {
			reply := w.Do("POST", register, M{"key": bad}).Is(400, param, "key")
			equal(t, "the refusal quotes the key", bad != "" && strings.Contains(reply.Raw, bad), false)
		}
		w.Write("DELETE", Groups+"/"+group+"/api_keys/sk%2FZq81mLp0Xw7Tb", nil)
		w.Do("POST", register, M{"key": key}).Is(400)
		w.B.Admit(key, 0).Is(401)
	})
}

func TestRegistrationIsSignedOnceTheWorkspaceHasAPublicKey(t *testing.T) {
	Both(t, func(t *testing.T, w *Weir) {
		private := ed25519.NewKeyFromSeed(make([]byte, ed25519.SeedSize))
		encode := base64.StdEncoding.EncodeToString
		w.Write("PATCH", "/v1/workspace", M{"public_key": encode(private.Public().(ed25519.PublicKey))})
		group := w.Group()
		for path, body := range map[string]string{
			Groups + "/" + group + "/api_keys/register": `{"key": "Zq81mLp0Xw7TbV4nHd92KcYe6RuA3sJf"}`,
			"/weir.v1.KeyService/RegisterKey":           `{"key": "fJs3AuR6eYcK29dHn4VbT7wX0pLm18qZ", "group_id": "` + group + `"}`,
		} {
			send := func(body, signature string) Reply {
				return w.Do("POST", path, body, "Content-Type", "application/json", "X-Baseten-Signature", signature)
			}
			signature := encode(ed25519.Sign(private, []byte(body)))
			send(body, "").Is(400)
			send(body+" ", signature).Is(400)
			send(body, signature).Is(200, "ok", true)
		}
	})
}
