package blackbox

import (
	"strings"
	"testing"
	"time"

	. "github.com/weir-limits/weir/server/internal/test/servertest"
)

// member is the fields that name a caller without a key.
func member(group, user string) M { return M{"group": group, "user_id": user} }

func TestOnlyATokenThatMayDelegateNamesAGroup(t *testing.T) {
	Both(t, func(t *testing.T, w *Weir) {
		group := w.Group(named("acme"))
		key, plain, gateway := w.Key(group), tokenWith(w, "admit", "manage", "read"), tokenWith(w, "admit", "delegate")

		gateway.Admit("", 1, member("acme", "ann")).Is(200, "group_id", group, "external_entity_id", "acme")
		gateway.Admit("", 1, member(group, "")).Is(200, "group_id", group)
		tokenWith(w, "delegate").Admit("", 1, member("acme", "")).Is(403, code, "missing_scope")
		for _, name := range []string{"acme", "nobody"} {
			plain.Admit("", 1, member(name, "")).Is(403, code, "missing_scope")
			rpc(plain, "AdmissionService/ListAllowedModels", member(name, "")).Is(403)
		}
		rpc(plain, "AdmissionService/BatchAdmit", M{"requests": List(AdmitBody("", 1, member("acme", "")), AdmitBody(key, 1))}).
			Is(200, "results.0.error.detail.code", "missing_scope", "results.1.response.allowed", true)
		rpc(gateway, "AdmissionService/ListAllowedModels", M{"group": "acme", "check_limits": true}).Is(200, "models", []string{Model})

		gateway.Admit(key, 1, member("acme", "")).Is(400, param, "group")
		gateway.Admit(key, 1, member("", "ann")).Is(400, param, "user_id")
		gateway.Admit("", 1, member("", "ann")).Is(400, param, "api_key")
		gateway.Admit("", 1, member("acme", "a\x00")).Is(400, param, "user_id")
		gateway.Admit("", 1, member(strings.Repeat("g", 256), "")).Is(400, param, "group")
		gateway.Admit("", 1, member("nobody", "")).Is(403, code, "unknown_group", param, "group")
		gateway.Admit("", 1, member("acme", ""), M{"model": "other"}).Is(403, code, "model_not_allowed")

		w.Write("PATCH", "/v1/gateway/users/ann", M{"disabled": true})
		gateway.Admit("", 1, member("acme", "ann")).Is(403, code, "disabled", param, "user_id")
		gateway.Admit("", 1, member("acme", "bob")).Is(200)
		w.Patch(group, M{"disabled": true})
		gateway.Admit("", 1, member("acme", "bob")).Is(403, code, "disabled", param, "group")
		gateway.Admit(key, 1).Is(403, code, "disabled", param, "api_key")
		rpc(gateway, "AdmissionService/ListAllowedModels", member("acme", "")).Is(200, "denial.code", "disabled")
	})
}

func TestAGroupsIdIsNeverReadAsAnExternalId(t *testing.T) {
	Both(t, func(t *testing.T, w *Weir) {
		first := w.Group(named("acme"))
		w.Group(named(first))
		open := w.Admit("", 5, member(first, "ann")).Is(200, "group_id", first).Text("reservation")

		w.Write("DELETE", Groups+"/"+first, nil)
		w.B.Admit("", 1, member(first, "")).Is(403, code, "unknown_group")
		w.B.Admit("", 1, member("acme", "")).Is(403, code, "unknown_group")
		second := w.Group(named("acme"))
		w.B.Admit("", 1, member("acme", "")).Is(200, "group_id", second)

		w.B.Settle(open, 7).Is(200, "tokens", 7)
		equal(t, "tokens of the deleted group", w.Number("SELECT input_tokens FROM ledger WHERE group_id = $1 AND key_prefix = '' AND user_id = 'ann'", first), 7)
	})
}

func TestARequestIdIsNotSharedAcrossGroupsOrUsers(t *testing.T) {
	Both(t, func(t *testing.T, w *Weir) {
		group, other, id := w.Group(named("acme")), w.Group(), M{"request_id": "1"}
		first := w.Reserve("", 1, member(group, "ann"), id)
		equal(t, "the repeat, by the external id", w.B.Reserve("", 1, member("acme", "ann"), id), first)
		distinct := map[string]bool{first: true}
		for _, caller := range []M{
			member(group, "bob"), member(group, ""), member(other, "ann"), {"group": group, "user_id": "an", "request_id": "n1"},
			{"api_key": w.Key(group, M{"user_id": "ann"})},
		} {
			distinct[w.Reserve("", 1, id, caller)] = true
		}
		equal(t, "reservations", len(distinct), 6)
	})
}

func TestRequestsWithoutAKeyAreCountedRebuiltAndReported(t *testing.T) {
	Both(t, func(t *testing.T, w *Weir) {
		daily := func(tokens int64) M { return Policy(List(Limit("TOKEN", "DAY", tokens))) }
		group := w.Group(named("acme"), daily(1000))
		key := w.Key(group, daily(100))
		w.Write("PUT", "/v1/gateway/users/ann", daily(500))

		w.B.Settle(w.Reserve(key, 10), 10).Is(200)
		open := w.Reserve("", 200, member("acme", "ann"))
		w.B.Do("POST", "/v1/renew", M{"reservation": open, "max_output_tokens": 400}).Is(429, layer, "user")
		w.B.Settle(open, 300).Is(200)
		w.Reserve("", 150, member("acme", "bob"), M{"lease_seconds": 1})
		w.Clock.Advance(2 * time.Second)
		Eventually(t, "the lease has ended", func() bool {
			return w.Number("SELECT count(*) FROM ledger WHERE status = 'expired' AND key_prefix = '' AND user_id = 'bob' AND group_id = $1", group) == 1
		})

		w.Restart()
		w.Admit("", 201, member("acme", "ann")).Is(429, layer, "user", "error._extra.remaining", 200)
		w.B.Admit("", 541, member("acme", "bob")).Is(429, layer, "group", "error._extra.remaining", 540)
		w.Admit(key, 91).Is(429, layer, "key", "error._extra.remaining", 90)

		w.Get("/v1/gateway/events").Has("items.#", 2, `items.#(api_key_prefix=="").external_entity_id`, "acme", `items.#(api_key_prefix=="").user_id`, "ann")
		w.Get("/v1/rate-limits/usage?dim=key").Has("items.#.id", []string{"", prefixOf(key)}, "items.#.traffic.requests", []int{2, 1})
		Eventually(t, "the denial is listed", func() bool { return w.Get("/v1/rate-limits/events?user_id=ann").Get("items.#").Int() == 1 })
		w.Get("/v1/rate-limits/events?user_id=ann").Has("items.0.group_id", group, "items.0.layer", "user")
	})
}
