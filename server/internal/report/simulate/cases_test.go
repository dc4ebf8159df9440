package simulate_test

import (
	"fmt"
	"net/http"
	"strings"
	"testing"
	"time"

	. "github.com/weir-limits/weir/server/internal/test/servertest"
)

// team is a file with one group, which has some settings and the keys a and b. A token costs a dollar.
func team(settings string) string {
	return fmt.Sprintf(`
models: {acme/chat: {price: {input: 1_000_000, output: 1_000_000}}, acme/mini: {price: {input: 250_000, output: 0}}}
groups: {team: {layer: team, models: ["*"], keys: [a, b], %s}}`, settings)
}

const grants = "/v1/gateway/grants"

var cases = map[string]func(s *site){
	"a denied request leaves its room to later ones, and the answer says who, why and when": func(s *site) {
		s.use("a", 6)
		first := s.now()
		s.use("b", 5, 3)
		last := s.now()
		s.use("b", 2)
		s.use("a", 1)
		s.simulate(team("daily_budget_usd: 10")).Has("newly_denied", 2, "requests", 5, "changes", 1, "stopped_by", Absent,
			"spend_usd", "17", "proposed_spend_usd", "10", "spend_saved_usd", "7", "caveats.#", 4, "denials", List(M{
				"kind": "denial", "code": "budget_limit", "count": 2, "first_time": first, "last_time": last, "cost_usd": "7",
				"key": s.prefix("b"), "key_name": "b", "group_id": s.groupID("team"), "group": "team",
				"layer": "team", "scope_id": s.groupID("team"), "scope_name": "team", "counter": "budget", "limit": Budget("DAY", "10"),
			}))
	},
	"what today's configuration denies too is not new": func(s *site) {
		s.use("a", 10, 10, 10, 10, 10)
		s.apply(team("tpd: 35"))
		s.simulate(team("tpd: 35")).Has("newly_denied", 0, "already_denied", 2, "changes", 0)
		s.simulate(team("tpd: 20")).Has("newly_denied", 1, "already_denied", 2, "spend_saved_usd", "10")
		s.simulate(team("tpd: 40")).Has("newly_denied", 0, "already_denied", 1, "newly_admitted", 1, "spend_saved_usd", "-10")
	},
	"a request that passed its limit by using more than it reserved is admitted again": func(s *site) {
		s.apply(team("tpd: 100"))
		s.Settle(s.Reserve(s.keys["a"], 10), 500).Is(http.StatusOK)
		s.Admit(s.keys["a"], 1).Is(http.StatusTooManyRequests)
		Eventually(s.T, "the denial is stored", func() bool { return s.simulate(team("tpd: 100")).Get("denied_at_the_time").Int() == 1 })
		s.simulate(team("tpd: 1000")).Has("already_denied", 0, "newly_admitted", 0, "spend_usd", "500", "spend_saved_usd", "0")
	},
	"periods start from the ledger's sums, and windows from the requests before the range": func(s *site) {
		s.use("a", 40)
		s.w.Clock.Advance(5 * 24 * time.Hour)
		s.use("b", 20)
		since := M{"start_time": s.now()}
		s.use("a", 30, 30)
		for limit, denied := range map[string]int{"total_budget_usd: 120": 0, "total_budget_usd: 119": 1, "t_total: 89": 2, "rpm: 2": 1, "tpm: 49": 2} {
			s.simulate(team(limit), since).Has("requests", 2, "newly_denied", denied)
		}
	},
	"a grant adds its room from when it is made until it is withdrawn": func(s *site) {
		s.apply(team("total_budget_usd: 500"))
		s.use("a", 10, 10)
		id := s.Write(http.MethodPost, grants, M{"group_id": s.groupID("team"), "type": "COST", "unit": "TOTAL", "usd": "50", "idempotency_key": "1"}).Text("id")
		since := M{"start_time": s.now()}
		s.use("b", 10, 10)
		s.simulate(team("total_budget_usd: 10")).Has("newly_denied", 1, "denials.#.key_name", []string{"a"}, "caveats.#", 4)
		s.Write(http.MethodDelete, grants+"/"+id, nil)
		s.w.Clock.Advance(time.Second)
		s.use("a", 1)
		s.simulate(team("total_budget_usd: 10"), since).Has("requests", 3, "newly_denied", 1, "denials.#.key_name", []string{"a"})
	},
	"a reset counts from when it is made, and the answer says that it keeps its size": func(s *site) {
		s.apply(team("daily_budget_usd: 3"))
		s.use("a", 1, 1, 1)
		s.Write(http.MethodPost, grants, M{"group_id": s.groupID("team"), "type": "COST", "unit": "DAY", "reset": true, "idempotency_key": "1"})
		s.use("b", 1, 1, 1)
		answer := s.simulate(team("daily_budget_usd: 1")).Has("newly_denied", 2, "already_denied", 0, "denials.#.key_name", []string{"a"})
		if caveat := answer.Text("caveats.4"); !strings.HasPrefix(caveat, "A reset (1 in this range)") {
			s.T.Errorf("got the caveat %q", caveat)
		}
		s.simulate(team("daily_budget_usd: 1"), M{"start_time": s.now()}).Has("caveats.#", 4)
	},
	"a request without tokens passes a spent budget under reject_writes": func(s *site) {
		s.use("a", 1)
		for range 3 {
			s.Settle(s.Reserve(s.keys["a"], 0, M{"read_only": true}), 0).Is(http.StatusOK)
		}
		s.Settle(s.Reserve(s.keys["b"], 1), 0).Is(http.StatusOK)
		s.simulate(team("total_budget_usd: 1, on_budget_exceeded: reject_writes")).Has("newly_denied", 1, "denials.#.key_name", []string{"b"})
		s.simulate(team("total_budget_usd: 1")).Has("newly_denied", 4)
	},
	"a request that is still open holds its reservation and its slot": func(s *site) {
		running := s.Reserve(s.keys["a"], 3)
		s.w.Clock.Advance(time.Second)
		since := M{"start_time": s.now()}
		s.use("b", 1, 1, 1)
		last := s.Reserve(s.keys["b"], 1)
		s.w.Clock.Advance(time.Second)
		for limit, denied := range map[string]int{"total_budget_usd: 7": 0, "total_budget_usd: 4": 3, "tpm: 5": 2, "concurrency: 1": 4} {
			s.simulate(team(limit)).Has("requests", 5, "newly_denied", denied, "spend_usd", "3")
			s.simulate(team(limit), since).Has("requests", 4, "newly_denied", denied)
		}
		s.Settle(running, 3).Is(http.StatusOK)
		s.Settle(last, 1).Is(http.StatusOK)
		s.simulate(team("")).Has("requests", 5, "spend_usd", "7")
	},
	"a queue holds requests for as long as they may wait": func(s *site) {
		for range 6 {
			s.Settle(s.Reserve(s.keys["a"], 1), 1).Is(http.StatusOK)
		}
		s.simulate(team("rps: 1, on_exceed: queue, max_wait_seconds: 3.5")).Has("requests", 6, "newly_queued", 3, "newly_denied", 2, "other_effects.0.kind", "wait")
	},
	"a slot is held until the Settle or the end of the lease, and then goes to the queue": func(s *site) {
		s.Reserve(s.keys["a"], 1, M{"lease_seconds": 10})
		s.w.Clock.Advance(9 * time.Second)
		s.use("b", 1)
		running := s.Reserve(s.keys["a"], 1)
		s.w.Clock.Advance(time.Second)
		s.use("b", 1, 1)
		s.Settle(running, 1).Is(http.StatusOK)
		s.use("b", 1)
		s.simulate(team("concurrency: 1")).Has("requests", 6, "newly_denied", 3, "denials.#.key_name", []string{"b"})
		s.simulate(team("concurrency: 1, on_exceed: queue, max_wait_seconds: 1.5")).Has("newly_denied", 1, "newly_queued", 2)
	},
	"a fallback is priced at the model that it gets, and a soft limit denies nothing": func(s *site) {
		s.use("a", 4, 4, 4)
		s.simulate(`groups: {team: {models: {acme/chat: {rpd: 1}, acme/mini: {}}, soft_rpm: 2, on_exceed: fallback, fallback_chain: [acme/mini]}}`).Has(
			"newly_denied", 0, "newly_fell_back", 2, "newly_warned", 1, "spend_saved_usd", "6",
			"other_effects.#.kind", []string{"fallback", "soft_breach"}, "other_effects.0.model", Model)
	},
	"a new price counts against budgets, unless the caller gave the cost": func(s *site) {
		s.apply(team("daily_budget_usd: 20"))
		s.Settle(s.Reserve(s.keys["a"], 1), 1, M{"cost_usd": "3"}).Is(http.StatusOK)
		s.w.Clock.Advance(time.Second)
		s.use("a", 4, 4)
		s.simulate(`models: {acme/chat: {price: {input: 500_000, output: 0}}}`).Has("newly_denied", 0, "spend_usd", "11", "spend_saved_usd", "4")
		s.simulate(`models: {acme/chat: {price: {input: 1_000_000, output: 0, request_usd: 5}}}`).Has("newly_denied", 1, "spend_saved_usd", "-1")
		s.simulate(`models: {acme/chat: {rpm: 100}}`).Has("newly_denied", 3, "denials.0.code", "model_not_priced", "denials.0.model", Model)
	},
	"refusals that are not about room are denials too": func(s *site) {
		s.use("a", 1, 1)
		expiry := s.now()
		s.use("b", 1)
		for file, want := range map[string][]any{
			`groups: {team: {models: [acme/mini]}}`: {3, "model_not_allowed"},
			team("require_end_user: true"):          {3, "end_user_required"},
			team("disabled: true"):                  {3, "disabled"},
			fmt.Sprintf(`groups: {team: {models: ["*"], keys: {a: {expires_at: %q}, b: {expires_at: %[1]q}}}}`, expiry): {1, "invalid_api_key"},
		} {
			s.simulate(file).Has("newly_denied", want[0], "denials.0.code", want[1])
		}
		s.simulate(`groups: {team: {models: ["*"], keys: [b]}}`).Has("newly_denied", 0)
		s.simulate(`groups: {team: {models: ["*"], keys: [b]}}`, M{"prune_keys": true}).Has("newly_denied", 2, "denials.#.key_name", []string{"a"})
	},
	"the requests of keys that were since revoked or rotated still take room": func(s *site) {
		s.use("a", 5)
		s.use("b", 5, 5)
		keys := Groups + "/" + s.groupID("team") + "/api_keys/"
		s.Write(http.MethodDelete, keys+s.prefix("a"), nil)
		s.Write(http.MethodPost, keys+s.prefix("b")+"/rotate", M{})
		s.simulate(`groups: {team: {models: ["*"], tpd: 10}}`, M{"prune": true}).Has("newly_denied", 1, "already_denied", 0, "denials.0.key", s.prefix("b"))
	},
	"a key is replayed in the group that it has been moved to, or would be": func(s *site) {
		s.use("a", 1, 1, 1)
		moved := fmt.Sprintf(`groups: {new: {models: ["*"], rpd: %%d, keys: {a: {prefix: %s}}}}`, s.prefix("a"))
		s.Do(http.MethodPost, route, s.withConfig(fmt.Sprintf(moved, 1))).Is(http.StatusBadRequest, "error.param", "config.groups[0].keys[0].prefix")
		s.simulate(fmt.Sprintf(moved, 1), M{"move": true}).Has("newly_denied", 2, "denials.0.group", "new", "denials.0.scope_name", "new")
		s.apply(fmt.Sprintf(moved, 3), M{"move": true})
		s.simulate(fmt.Sprintf(moved, 2)).Has("newly_denied", 1, "already_denied", 0)
	},
	"the requests of a caller that is refused today still take room": func(s *site) {
		s.use("a", 5)
		s.use("b", 5, 5)
		file := `groups: {team: {models: ["*"], total_budget_usd: %d, keys: {a: {}, b: {%s}}}}`
		for _, refusal := range []string{"disabled: true", "models: [acme/mini]", "require_end_user: true", `expires_at: "2026-01-01T00:00:00Z"`} {
			s.apply(fmt.Sprintf(file, 100, refusal))
			s.simulate(fmt.Sprintf(file, 15, refusal)).Has("newly_denied", 0, "already_denied", 0, "spend_usd", "15")
			s.simulate(fmt.Sprintf(file, 10, refusal)).Has("newly_denied", 1, "denials.0.code", "budget_limit", "denials.0.key_name", "b")
		}
	},
	"a request still fills the quotas of the groups that its caller has left": func(s *site) {
		file := func(parent string, budget int) string {
			return fmt.Sprintf(`groups: {old: {mode: cascading, models: ["*"], total_budget_usd: %d, keys: [stays]}, new: {mode: cascading, models: ["*"]},
    mover: {parent: %s, models: ["*"], keys: [goes]}}`, budget, parent)
		}
		s.apply(file("old", 100))
		s.use("stays", 1)
		s.use("goes", 5, 5)
		since, move := M{"start_time": s.now()}, M{"move": true}
		s.use("stays", 1)
		for range 2 {
			s.simulate(file("new", 12), move).Has("newly_denied", 0, "already_denied", 0)
			s.simulate(file("new", 11), move, since).Has("newly_denied", 1, "denials.0.key_name", "stays")
			s.simulate(file("new", 8), move).Has("newly_denied", 1, "denials.0.key_name", "goes", "denials.0.scope_name", "old")
			s.apply(file("new", 100), move)
		}
		// A limit that it has left does not hide its requests from those that it has now.
		s.apply(file("new", 1))
		s.simulate(`groups: {new: {mode: cascading, models: ["*"], total_budget_usd: 5}}`).Has("newly_denied", 1, "denials.0.scope_name", "new")
	},
	"a request still fills the quotas of its key's former user": func(s *site) {
		s.apply(`groups: {team: {models: ["*"], keys: {a: {user: ann}}}}`)
		s.use("a", 5, 5)
		s.apply(`groups: {team: {models: ["*"], keys: {a: {user: bob}}}}`)
		s.simulate(`users: {ann: {t_total: 7}}`).Has("newly_denied", 1, "denials.0.scope_id", "ann")
	},
	"a request holds what it reserved until its Settle": func(s *site) {
		running := s.Reserve(s.keys["a"], 1, M{"max_output_tokens": 99})
		s.w.Clock.Advance(time.Second)
		s.use("b", 10)
		s.Settle(running, 1).Is(http.StatusOK)
		s.use("b", 10)
		for limit, denied := range map[string][]string{"tpm: 110": {}, "tpm: 109": {"b"}, "daily_budget_usd: 109": {"b"}, "tpd: 99": {"a"}} {
			s.simulate(team(limit)).Has("newly_denied", len(denied), "denials.#.key_name", denied)
		}
	},
	"a default output and a fitted cap give way to a smaller limit": func(s *site) {
		s.apply(team("default_output_tokens: 500, daily_budget_usd: 1_000_000"))
		for _, fit := range []bool{false, true} {
			s.Settle(s.Reserve(s.keys["a"], 1, M{"fit_output": fit}), 1).Is(http.StatusOK)
			s.w.Clock.Advance(time.Minute + 2*time.Second)
		}
		s.simulate(team("default_output_tokens: 500, daily_budget_usd: 100, tpm: 100")).Has("newly_denied", 0)
	},
	"callers without a key meet their group's limits and their user's": func(s *site) {
		delegate := s.As(s.w.As(s.Token).Write(http.MethodPost, "/v1/tokens", M{"name": "gateway", "scopes": []string{"admit", "delegate"}}).Text("token"))
		for _, user := range []string{"ann", "bob", "ann", "bob"} {
			reservation := delegate.Do(http.MethodPost, "/v1/admit", M{"group": "team", "user_id": user, "model": Model}).Is(http.StatusOK).Text("reservation")
			s.Settle(reservation, 1).Is(http.StatusOK)
			s.w.Clock.Advance(time.Second)
		}
		s.simulate(`users: {ann: {rpd: 1}}`).Has("newly_denied", 1, "denials.0.user_id", "ann", "denials.0.layer", "user", "denials.0.key", Absent)
		s.simulate(team("rpd: 3")).Has("newly_denied", 1, "denials.0.user_id", "bob", "denials.0.group", "team")
		s.simulate(`groups: {other: {models: ["*"]}}`, M{"prune": true}).Has("newly_denied", 4, "denials.0.code", "unknown_group")
	},
}

func TestWhatAReplayMakesOf(t *testing.T) {
	t.Parallel()
	w := Embedded(t)
	for name, check := range cases {
		t.Run(name, func(t *testing.T) {
			// Each case begins on a new day.
			w.Clock.Advance(w.Clock.Now().Truncate(24 * time.Hour).Add(25 * time.Hour).Sub(w.Clock.Now()))
			s := newSite(w, name, team(""))
			s.T = t
			check(s)
		})
	}
}
