package blackbox

import (
	"strings"
	"testing"

	. "github.com/weir-limits/weir/server/internal/test/servertest"
)

// refusals returns a check that a write is refused to a group's token for a field, or nil, and stores nothing.
func refusals(w *Weir, lead *Client) func(field any, method, path string, body any) {
	return func(field any, method, path string, body any) {
		w.T.Helper()
		const version = "SELECT max(version) FROM documents"
		before := w.Number(version)
		lead.Do(method, path, body).Is(403, code, "group_token", param, field)
		if w.Number(version) != before {
			w.T.Errorf("%s %s was refused, and stored something", method, path)
		}
	}
}

func withSlugs(slugs ...string) M {
	models := List()
	for _, slug := range slugs {
		models = append(models, M{"slug": slug})
	}
	return M{"models": models}
}

func TestAGroupsTokenCannotLoosenWhatBindsItsGroup(t *testing.T) {
	Both(t, func(t *testing.T, w *Weir) {
		quota := List(Limit("TOKEN", "DAY", 100))
		org := w.Group(Cascading, Policy(List(RPM(50)), M{"tiers": M{"gold": M{}}}))
		team := w.Group(Under(org), withSlugs(Model, "open/*"), Policy(quota, M{"end_user_limits": quota, "tiers": M{"paid": M{}}}))
		lead, top := groupToken(w.B, team, "manage", "read"), Groups+"/"+team
		refused := refusals(w, lead)
		child := lead.Group(Under(team), withSlugs("open/big*", "open/one"))
		below := Groups + "/" + child

		for _, policy := range []M{
			{}, {"limits": List(Limit("TOKEN", "DAY", 101))}, {"limits": List(Limit("TOKEN", "DAY", 100, M{"soft": true}))},
			{"limits": quota, "end_user_limits": quota, "tiers": M{"paid": M{}}, "time_zone": "Asia/Tokyo"},
		} {
			refused("policy", "PATCH", top, M{"policy": policy})
		}
		refused("models", "PATCH", top, withSlugs("*"))
		refused("metadata.layer", "PATCH", top, M{"metadata": M{"layer": "org"}})
		refused("disabled", "PATCH", top, M{"disabled": true})
		w.Patch(team, M{"disabled": true})
		refused("disabled", "PATCH", top, M{"disabled": false})
		w.Patch(team, M{"disabled": false})
		refused(nil, "DELETE", top, nil)
		lead.Patch(team, M{"metadata": M{"name": "Renamed"}}).Has("hierarchy.parent_group_id", nil)
		w.Get(top).Has("metadata.name", "Renamed", "hierarchy.parent_group_id", org)

		// Nothing leaves the subtree, or begins outside it.
		refused("parent_group_id", "POST", below+"/move", M{"parent_group_id": ""})
		refused("parent_group_id", "POST", Groups, GroupBody())
		lead.Do("POST", top+"/move", M{"parent_group_id": org}).Is(404)
		lead.Do("POST", top+"/move", M{"parent_group_id": child}).Is(400)
		lead.Write("POST", top+"/move", M{"parent_group_id": ""})
		w.Get(top).Has("hierarchy.parent_group_id", org)

		w.Write("PUT", top+"/end_users/eve", M{"disabled": true})
		refused(nil, "PUT", top+"/end_users/ann", M{})
		refused(nil, "PATCH", top+"/end_users/eve", M{"disabled": false})
		refused(nil, "DELETE", top+"/end_users/eve", nil)
		lead.Patch(child, M{"policy": M{"tiers": M{"paid": M{}, "own": M{}}}})
		refused("tier", "PUT", below+"/end_users/ann", M{"tier": "paid"})
		refused("tier", "PUT", below+"/end_users/ann", M{"tier": "gold"})
		lead.Write("PUT", below+"/end_users/ann", M{"tier": "own"})

		granted := w.Write("POST", grantsRoute, plus(grantOf(M{"group_id": team}), M{"idempotency_key": "pay-1"})).Text("id")
		refused(nil, "POST", grantsRoute, grantOf(M{"group_id": team}))
		refused(nil, "POST", grantsRoute, grantOf(M{"group_id": team, "end_user": "ann"}))
		refused(nil, "POST", grantsRoute, M{"group_id": team, "type": "TOKEN", "unit": "DAY", "reset": true, "idempotency_key": "r"})
		refused(nil, "POST", grantsRoute, grantOf(M{"user_id": "ann"}))
		refused(nil, "DELETE", grantsRoute+"/"+granted, nil)
		// Its idempotency keys are its own, so it cannot spend that of a later payment.
		lead.Patch(child, Policy(quota))
		lead.Write("POST", grantsRoute, plus(grantOf(M{"group_id": child}), M{"idempotency_key": "pay-2"}))
		w.Write("POST", grantsRoute, plus(grantOf(M{"group_id": team}), M{"idempotency_key": "pay-2"}))

		for _, slug := range []string{"*", "other", "open*", Model + "*"} {
			refused("models[1].slug", "POST", Groups, GroupBody(Under(child), withSlugs(Model, slug)))
			refused("models[0].slug", "PATCH", below, withSlugs(slug))
			refused("models[0]", "POST", top+"/api_keys", M{"models": []string{slug}})
		}
		for field, value := range (M{"default_output_tokens": 1, "fit_output": false, "on_budget_exceeded": "REJECT_WRITES", "alerts": M{"webhook_url": w.URL()}}) {
			refused("policy."+field, "PATCH", below, M{"policy": M{field: value}})
			refused("policy."+field, "POST", top+"/api_keys", M{"policy": M{field: value}})
		}
		lead.Do("PATCH", below, Policy(List(RPM(51)))).Is(400, code, "exceeds_parent_limit", "error.ceiling", Absent)
		lead.Do("PATCH", below, Policy(List(Limit("TOKEN", "DAY", 101)))).Is(400, "error.ceiling.group_id", team)

		owned := keyPath(team, w.Key(team, M{"user_id": "ann"}))
		refused("user_id", "POST", top+"/api_keys", M{"user_id": "ann"})
		refused("user_id", "POST", top+"/api_keys/register", M{"user_id": "ann", "key": "abcdefghijklmnopqrstuvwxyz0123456789"})
		refused("keys[0].user_id", "POST", "/v1/gateway/api_keys/import", M{"keys": List(M{"group": team, "user": "ann", "key": "abcdefghijklmnopqrstuvwxyz"})})
		refused("user_id", "PATCH", owned, M{"user_id": "bob"})
		refused("user_id", "PATCH", owned, M{"user_id": nil})
		lead.Write("PATCH", owned, M{"name": "renamed"}).Has("user_id", "ann")

		// The group's own quota, with its two grants, still holds all that the token has made.
		equal(t, "requests of 51 tokens", w.Passes(3, lead.Key(child), 51, M{"model": "open/one"}), 1)
		equal(t, "those of a new child", w.Passes(3, lead.Key(lead.Group(Under(team))), 51), 1)
	})
}

func TestAGroupsTokenGetsNoFreshCounterInAnIndependentTree(t *testing.T) {
	t.Parallel()
	w := Embedded(t)
	quota := List(Limit("TOKEN", "DAY", 100))
	team := w.Group(Under(w.Group(Policy(quota))))
	child, other := w.Group(Under(team)), w.Group(Under(team))
	lead, below := groupToken(w.Client, team, "manage", "read"), Groups+"/"+child
	refused := refusals(w, lead)
	w.Write("PUT", below+"/end_users/eve", M{"limits": List(RPM(1))})

	refused(nil, "POST", Groups, GroupBody(Under(team)))
	refused(nil, "POST", Groups, GroupBody(Under(child)))
	refused("parent_group_id", "POST", below+"/move", M{"parent_group_id": other})
	refused("policy", "PATCH", below, Policy(List(Limit("TOKEN", "DAY", 200))))
	refused("models", "PATCH", below, OnModel(RPM(5)))
	refused(nil, "POST", grantsRoute, grantOf(M{"group_id": child}))
	refused(nil, "PUT", below+"/end_users/ann", M{})
	refused(nil, "PUT", below+"/end_users/eve", M{"default_limits": true})
	refused(nil, "DELETE", below+"/end_users/eve", nil)

	key := lead.Key(child, Policy(List(Limit("TOKEN", "DAY", 10))))
	lead.Write("POST", grantsRoute, grantOf(M{"key": prefixOf(key)}))
	lead.Write("PATCH", below+"/end_users/eve", M{"disabled": true})
	lead.Write("PATCH", below+"/end_users/ann", M{"disabled": true})
	lead.Patch(other, M{"disabled": true})
	// What it inherits is a limit on its own counter, and appears to be the top group's.
	lead.Get(below).Has("effective_policy.limits.0.threshold", 100, "effective_policy.limits.0.source_group", team)
	counters(lead, "group_id="+child).Has("items.#", 1, "items.0.limit", 100, "items.0.source_group", team)
	lead.Write("DELETE", below, nil)
}

func TestAGroupsTokenMintsNoWiderOneAndFollowsItsGroup(t *testing.T) {
	Both(t, func(t *testing.T, w *Weir) {
		org := w.Group(Cascading)
		team := w.Group(Under(org))
		child := w.Group(Under(team))
		lead, below := groupToken(w.B, team, "manage"), groupToken(w.B, child, "manage")
		refused := refusals(w, lead)
		token := func(group any, scopes ...string) M { return M{"name": "n", "group_id": group, "scopes": scopes} }

		for _, c := range []*Client{w.Client, lead} {
			c.Do("POST", "/v1/tokens", token(team, "manage", "admit")).Is(400, param, "scopes")
			c.Do("POST", "/v1/tokens", token(team, "manage", "delegate")).Is(400, param, "scopes")
			c.Do("POST", "/v1/tokens", token("", "manage")).Is(400, param, "group_id")
			c.Do("POST", "/v1/tokens", token("grp_unknown", "manage")).Is(404, param, "group_id")
		}
		refused("group_id", "POST", "/v1/tokens", token(nil, "manage"))
		refused("scopes", "POST", "/v1/tokens", token(team, "read"))
		below.Do("POST", "/v1/tokens", token(team, "manage")).Is(404)
		lead.Get("/v1/tokens").Has("items.#.group_id", []string{team, child})
		lead.Get("/v1/workspace").Has("name", "default", "webhook_secret", Absent)

		w.Write("POST", Groups+"/"+child+"/move", M{"parent_group_id": org})
		lead.Get(Groups).Has("items.#.id", []string{team})
		below.Get(Groups).Has("items.#.id", []string{child})
		w.Write("DELETE", Groups+"/"+org, nil)
		lead.Do("GET", Groups, nil).Is(401)
		below.Do("GET", Groups, nil).Is(401)
		w.Get("/v1/tokens").Has("items.#", 0)
	})
}

func TestAGroupsTokenAppliesAndExportsItsSubtreeAlone(t *testing.T) {
	t.Parallel()
	w := Embedded(t)
	team := NewTeam(w, "CASCADING")
	lead, refused, sibling := team.Lead, refusals(w, team.Lead), team.Outside[1]
	exported := lead.Get("/v1/config").Has("groups.#", 3, "users", List(), "models", List())
	lead.Write("POST", "/v1/config/apply", M{"config": JSON(exported.Raw), "prune": true, "prune_keys": true}).Has("changes", List())

	top := JSON(exported.Get("groups.0").Raw)
	apply := func(config M) M { return M{"config": config, "prune": true, "move": true} }
	refused(nil, "POST", "/v1/config/apply", apply(M{}))
	refused("config.users[0]", "POST", "/v1/config/apply", apply(M{"users": List(M{"user_id": "ann"})}))
	refused("config.models[0]", "POST", "/v1/config/apply", apply(M{"models": List(M{"slug": Model})}))
	refused("config.groups[0].policy", "POST", "/v1/config/apply", apply(M{"groups": List(plus(withSlugs(Model), M{"external_entity_id": team.Top.External}))}))

	// Names and secrets are unique in the workspace, so one that is taken is refused, with no word of its owner.
	w.Write("DELETE", Groups+"/"+team.Outside[2].Group, nil)
	for _, taken := range []string{sibling.External, team.Outside[2].External} {
		lead.Do("POST", "/v1/config/apply", apply(M{"groups": []any{top, M{"external_entity_id": taken, "parent": team.Top.External}}})).Is(400, code, "already_exists")
	}
	refused("metadata.external_entity_id", "POST", Groups, GroupBody(Under(team.Top.Group), M{"metadata": M{"external_entity_id": sibling.Group}}))
	for _, reply := range []Reply{
		lead.Do("POST", Groups+"/"+team.Top.Group+"/api_keys/register", M{"key": sibling.Secret}),
		lead.Do("POST", "/v1/gateway/api_keys/import", M{"keys": List(M{"group": team.Top.Group, "key": sibling.Secret})}),
		lead.Do("POST", "/v1/gateway/api_keys/import", M{"keys": List(M{"group": team.Top.Group, "sha256": sibling.Hash})}),
	} {
		equal(t, "a leak in "+reply.Raw, team.Leak(reply.Is(400, code, "already_exists").Raw, ""), "")
	}

	lead.Write("POST", "/v1/config/apply", apply(M{"groups": []any{top}}))
	lead.Get(Groups).Has("items.#.id", []string{team.Top.Group})
	w.Get(Groups).Has("items.#", 4)
	w.Get("/v1/gateway/models").Has("items.#", 2)
}

func TestAGroupsTokenSeesWhyItWasDeniedButNotWhoseLimitItWas(t *testing.T) {
	t.Parallel()
	w := Embedded(t)
	org := w.Group(Cascading, Policy(List(TPM(70))), M{"metadata": M{"external_entity_id": "org", "layer": "org"}})
	team := w.Group(Under(org))
	admin := tokenWith(w, "manage")
	lead := groupToken(admin, team, "manage", "read")
	key := lead.Key(team, Policy(List(RPM(2))))
	w.Reserve(key, 60)
	w.Admit(key, 60).Is(429)
	w.Reserve(key, 0)
	w.Admit(key, 0).Is(429)
	const events = "/v1/rate-limits/events"
	Eventually(t, "the denials are stored", func() bool { return lead.Get(events).Result.Get("items.#").Int() == 2 })
	lead.Get(events+"?layer=org").Has("items.0.counter", "tpm", "items.0.scope_id", "", "items.0.limit", Absent)
	lead.Get(events+"?layer=key").Has("items.0.scope_id", prefixOf(key), "items.0.limit", 2)
	counters(lead, "key="+prefixOf(key)).Has("items.#.layer", []string{"key"})

	log := lead.Get("/v1/audit-log").Has("items.#.kind", []string{"key", "token", "group"}, "items.1.actor", "workspace", "items.2.actor", "operator")
	if !strings.HasPrefix(log.Text("items.0.actor"), "tok_") {
		t.Errorf("its own change is not under its own id: %s", log.Raw)
	}
	next := lead.Get("/v1/audit-log?limit=2").Text("pagination.cursor")
	lead.Get("/v1/audit-log?cursor="+next).Has("items.#.id", []string{team})
}
