package blackbox

import (
	"net/url"
	"testing"

	. "github.com/weir-limits/weir/server/internal/test/servertest"
)

func TestKeysShareTheModelsLimit(t *testing.T) {
	Both(t, func(t *testing.T, w *Weir) {
		group := w.Group(Policy(List(RPM(10_000))))
		w.Write("PUT", "/v1/gateway/models/"+Model, Policy(List(RPM(2000))))
		var key string
		for _, want := range []int{500, 500, 500, 500, 0} {
			key = w.Key(group, Policy(List(RPM(500))))
			equal(t, "one key's passes", manyPass(w, 510, key), want)
		}
		w.Admit(key, 0).Is(429, layer, "model", scopeID, Model)
	})
}

func TestEveryLayerCanBeTheOneThatDenies(t *testing.T) {
	Both(t, func(t *testing.T, w *Weir) {
		for _, tight := range []string{"", "org", "group", "team", "key", "user", "end_user", "ip"} {
			limits := map[string]int64{"org": 100_000, "group": 60_000, "team": 10_000, "key": 1000, "user": 1000, "end_user": 30, "ip": 1000, tight: 3}
			// A child may not exceed its parent, so the levels below a tightened one declare nothing.
			parent, ceiling := Cascading, int64(100_000)
			var group string
			for _, level := range []string{"org", "group", "team"} {
				own := List(RPM(limits[level]))
				if ceiling = min(ceiling, limits[level]); limits[level] > ceiling {
					own = List()
				}
				group = w.Group(parent, Policy(own), M{"metadata": M{"external_entity_id": level + tight, "layer": level}})
				parent = Under(group)
			}
			w.Write("PUT", "/v1/gateway/users/owner"+tight, Policy(List(RPM(limits["user"]))))
			key := w.Key(group, M{"user_id": "owner" + tight}, Policy(List(RPM(limits["key"])), M{"end_user_limits": List(RPM(limits["end_user"])), "ip_limits": List(RPM(limits["ip"]))}))
			who, want := M{"end_user": "u", "client_ip": "192.0.2.7"}, 3
			if tight == "" {
				tight, want = "end_user", 30
			}
			equal(t, "passes with "+tight+" tight", manyPass(w, 35, key, who), want)
			w.B.Admit(key, 0, who).Is(429, layer, tight)
		}
	})
}

func TestAUsersKeysShareOneCounter(t *testing.T) {
	Both(t, func(t *testing.T, w *Weir) {
		w.Write("PUT", "/v1/gateway/users/ada", Policy(List(RPM(3))))
		one, two := w.Key(w.Group(), M{"user_id": "ada"}), w.Key(w.Group(), M{"user_id": "ada"})
		equal(t, "passes of both keys", w.Passes(2, one, 0)+w.Passes(2, two, 0), 3)
		w.B.Get("/v1/gateway/users").Has("items", List(M{"user_id": "ada", "policy": M{"limits": List(RPM(3))}}))
		w.Write("DELETE", "/v1/gateway/users/ada", nil)
		w.B.Do("GET", "/v1/gateway/users/ada", nil).Is(404)
		w.B.Reserve(two, 0)
	})
}

func TestDeniedEndUsersDoNotDrainTheirParent(t *testing.T) {
	Both(t, func(t *testing.T, w *Weir) {
		key := w.Key(w.Group(Policy(List(RPM(10)), M{"end_user_limits": List(RPM(2))})))
		equal(t, "the noisy user's passes", w.Passes(50, key, 0, as("noisy")), 2)
		others := 0
		for _, name := range []string{"a", "b", "c", "d", "e", "f"} {
			others += w.Passes(2, key, 0, as(name))
		}
		equal(t, "the others' passes", others, 8)
	})
}

func TestAWarmKeyStillLimitsItsEndUsers(t *testing.T) {
	Both(t, func(t *testing.T, w *Weir) {
		group := w.Group(M{"policy": M{"end_user_limits": List(RPM(5))}})
		key := w.Key(group)
		equal(t, "passes with no end user", w.Passes(8, key, 0), 8)
		equal(t, "passes as one", w.Passes(8, key, 0, as("u")), 5)
		w.Patch(group, M{"policy": M{"require_end_user": true}})
		w.B.Admit(key, 0).Is(400, code, "end_user_required", param, "end_user")
	})
}

func TestNoEndUserIDSharesAnothersCounter(t *testing.T) {
	Both(t, func(t *testing.T, w *Weir) {
		group := w.Group(M{"policy": M{"end_user_limits": List(RPM(1), Slots(1), Limit("REQUEST", "DAY", 1))}})
		key := w.Key(group)
		for _, id := range []string{"a", "A", "a ", "a:b", "a/b", "{a}", "a}", "%61", "é", "e\u0301", "用户", "'; DROP TABLE ledger; --", `"<b>`, "=1+1", "*"} {
			w.Settle(w.Reserve(key, 0, as(id)), 1).Is(200)
			w.B.Admit(key, 0, as(id)).Is(429, scopeID, id)
			equal(t, "ledger rows of "+id, w.Number("SELECT count(*) FROM ledger WHERE end_user = $1", id), 1)
			w.Write("PUT", Groups+"/"+group+"/end_users/"+url.PathEscape(id), M{"limits": List(Limit("REQUEST", "DAY", 2))}).Has("end_user", id)
			equal(t, "further passes of "+id, w.Passes(3, key, 0, as(id)), 1)
		}
	})
}

func TestARecordReplacesTheDefaultsWithItsLimitsOrATier(t *testing.T) {
	Both(t, func(t *testing.T, w *Weir) {
		for _, mode := range []M{{}, Cascading} {
			root := w.Group(mode, M{"policy": M{"end_user_limits": List(RPM(2)), "tiers": M{"paid": M{"limits": List(RPM(5))}}}})
			child := w.Group(Under(root))
			key := w.Key(child)
			record := func(group, name string) string { return Groups + "/" + group + "/end_users/" + name }
			w.Write("PUT", record(root, "own"), M{"limits": List(RPM(4))})
			w.Write("PUT", record(child, "paid"), M{"tier": "paid"})
			w.Write("PUT", record(child, "loose"), M{"limits": List(RPM(7))})
			w.Do("PUT", record(child, "x"), M{"tier": "gold"}).Is(400, param, "tier")
			w.Admit(key, 0, M{"end_user": "x", "tier": "paid"}).Is(400, param, "tier")
			want := map[string]int{"nobody": 2, "own": 4, "paid": 5, "loose": 7}
			if len(mode) > 0 {
				want["loose"] = 2
			}
			for name, passes := range want {
				equal(t, "passes of "+name, w.Passes(8, key, 0, as(name)), passes)
			}
			w.B.Get(Groups+"/"+child+"/end_users").Has("items.#.end_user", []string{"loose", "paid"})
			w.Write("DELETE", record(child, "paid"), nil)
			w.B.Admit(key, 0, as("paid")).Is(429, "error._extra.limit", 2)
		}
	})
}

func TestAddressesAreCountedByHostOrNetwork(t *testing.T) {
	Both(t, func(t *testing.T, w *Weir) {
		key := w.Key(w.Group(M{"policy": M{"ip_limits": List(RPM(1))}}))
		from := func(address string) Reply { return w.Admit(key, 0, M{"client_ip": address}) }
		from("192.0.2.7").Is(200)
		from("::ffff:192.0.2.7").Is(429, layer, "ip", scopeID, "192.0.2.7")
		from("192.0.2.8").Is(200)
		from("2001:db8:0:1::1").Is(200)
		from("2001:DB8:0:1:ffff::2").Is(429, scopeID, "2001:db8:0:1::/64")
		from("2001:db8:0:2::1").Is(200)
		from("192.0.2").Is(400, param, "client_ip")
	})
}

func TestAPolicyCountsAllModelsAndFollowsItsTree(t *testing.T) {
	Both(t, func(t *testing.T, w *Weir) {
		for mode, want := range map[string]int{"INDEPENDENT": 6, "CASCADING": 3} {
			root := w.Group(M{"hierarchy": M{"limit_enforcement": mode}}, Policy(List(RPM(3)), M{"on_exceed": "REJECT"}))
			passed := 0
			for range 2 {
				child := w.Group(Under(root), everyModel)
				w.Get(Groups+"/"+child).Has("policy", Absent, "effective_policy", M{"limits": List(RPM(3, M{"source_group": root})), "on_exceed": "REJECT"})
				key := w.Key(child)
				passed += w.Passes(2, key, 0, M{"model": "a"}) + w.Passes(2, key, 0, M{"model": "b"})
			}
			equal(t, "passes in an "+mode+" tree", passed, want)
		}
	})
}

func TestCountersArePagedAndFiltered(t *testing.T) {
	Both(t, func(t *testing.T, w *Weir) {
		root := w.Group(Cascading, OnModel(RPM(10), TPM(100)), Policy(List(Slots(4)), M{"end_user_limits": List(RPM(3))}))
		child := w.Group(Under(root), OnModel(TPM(50)))
		key := w.Key(child)
		w.Settle(w.Reserve(key, 5, as("u")), 7).Is(200)
		w.Reserve(key, 20, as("u"))
		counters(w.B, "group_id="+child+"&counter=tpm").Has("items.#.scope_id", []string{child, root}, "items.#.used", []int{27, 27},
			"items.#.reserved", []int{20, 20}, "items.#.remaining", []int{23, 73}, "items.0.reset_at", "2026-01-14T12:01:00Z")
		counters(w.B, "key="+prefixOf(key)+"&end_user=u&layer=end_user").Has("items.#.used", []int{2}, "items.0.reserved", 1)
		first := counters(w.B, "limit=2").Has("items.#.counter", []string{"concurrency", "rpm"})
		counters(w.B, "limit=2&cursor="+first.Text("pagination.cursor")).Has("items.#.scope_id", []string{root, child}, "pagination.has_more", false)
		w.Do("GET", "/v1/rate-limits/counters?key=nothing", nil).Is(404, param, "key")
	})
}
