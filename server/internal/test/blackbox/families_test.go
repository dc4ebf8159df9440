package blackbox

import (
	"fmt"
	"strings"
	"testing"

	. "github.com/weir-limits/weir/server/internal/test/servertest"
)

func slugWithQuota(slug string, tokens int64) M {
	return M{"slug": slug, "usage_limits": List(Limit("TOKEN", "DAY", tokens))}
}

func listing(entries ...M) M { return M{"models": entries} }

func calling(model string) M { return M{"model": model} }

// hasLeft checks that exactly so many tokens of a model fit.
func hasLeft(w *Weir, key, model string, tokens int64) {
	w.T.Helper()
	w.On(0).Admit(key, tokens+1, calling(model), dryRun).Is(429)
	w.On(1).Admit(key, tokens, calling(model), dryRun).Is(200)
}

func TestAFamilyCountsItsModelsTogetherAndRebuildsWithoutThoseTakenOut(t *testing.T) {
	Both(t, func(t *testing.T, w *Weir) {
		family, longer, exact, rest := slugWithQuota("gpt_é*", 1000), slugWithQuota("gpt_é4*", 1000), slugWithQuota("gpt_é4o", 1000), slugWithQuota("*", 1000)
		group := w.Group(listing(family, longer, exact, rest))
		key := w.Key(group)
		// The last two would match under LIKE.
		for i, model := range []string{"gpt_é", "gpt_é5", "gpt_é4", "gpt_é4o-mini", "gpt_é4o", "GPT_é5", "gpt-é5"} {
			if reservation := w.On(i).Reserve(key, 1<<i, calling(model)); i != 1 {
				w.Settle(reservation, 1<<i).Is(200)
			}
		}
		check := func() {
			hasLeft(w, key, "gpt_é6", 1000-1-2)
			hasLeft(w, key, "gpt_é41", 1000-4-8)
			hasLeft(w, key, "gpt_é4o", 1000-16)
			hasLeft(w, key, "GPT_é5", 1000-32)
		}
		check()
		w.Get("/v1/rate-limits/counters?group_id="+group).Has(`items.#(model=="gpt_é*")#.used`, JSON("[3]"), `items.#(model=="gpt_é*")#.reserved`, JSON("[2]"))
		w.Get(Groups+"/"+group+"/usage").Has(`usage.gpt_é\*.#.current_usage`, JSON("[3]"), "usage.gpt_é5", Absent)
		w.Restart()
		check()

		w.Patch(group, listing(family, exact))
		hasLeft(w, key, "gpt_é6", 1000-1-2-4-8)
		w.Admit(key, 1, calling("gpt-é5")).Is(403, "error.code", "model_not_allowed")
		w.Patch(group, listing(family, M{"slug": "gpt_é5"}))
		hasLeft(w, key, "gpt_é6", 1000-1-4-8-16)
		w.Write("POST", "/v1/gateway/grants", M{"group_id": group, "model": "gpt_é*", "type": "TOKEN", "unit": "DAY", "amount": 29, "idempotency_key": "more"})
		hasLeft(w, key, "gpt_é6", 1000)
		w.As(key).Get("/v1/me/limits").Has("items.#.granted", []int{29})
	})
}

func TestAFamilyRebuildsBesideAsManySlugsAsAGroupMayList(t *testing.T) {
	Both(t, func(t *testing.T, w *Weir) {
		group := w.Group(listing(M{"slug": "*"}))
		key, entries := w.Key(group), List(slugWithQuota("m*", 100))
		for i, model := range []string{"mine", "m0-", "m1-2"} {
			w.Settle(w.Reserve(key, 1<<i, calling(model)), 1<<i).Is(200)
		}
		for i := range 999 {
			entries = append(entries, M{"slug": fmt.Sprint("m", i, strings.Repeat("-", 1+i/4), strings.Repeat("*", i%2))})
		}
		w.Patch(group, listing(entries...))
		hasLeft(w, key, "more", 99)
	})
}

func TestAnAncestorsFamilyFollowsItsOwnList(t *testing.T) {
	Both(t, func(t *testing.T, w *Weir) {
		root := w.Group(Cascading, listing(slugWithQuota("gpt*", 100)))
		child := w.Group(Under(root), listing(M{"slug": "gpt-4"}, M{"slug": "gpt-5"}))
		key := w.Key(child)
		w.Reserve(key, 30, calling("gpt-4"))
		hasLeft(w, key, "gpt-5", 70)
		w.Get("/v1/rate-limits/counters?group_id="+child).Has("items.#.model", JSON(`["gpt*"]`))
		w.Do("POST", Groups, GroupBody(Under(root), listing(slugWithQuota("gpt-4*", 101)))).Is(400, "error.code", "exceeds_parent_limit")

		// The child takes gpt-4 out of its own family, and not out of the one that it inherits.
		root = w.Group(listing(slugWithQuota("gpt*", 100)))
		key = w.Key(w.Group(Under(root), listing(M{"slug": "gpt*", "usage_limits": List(Limit("TOKEN", "MONTH", 50))}, M{"slug": "gpt-4"})))
		w.Settle(w.Reserve(key, 30, calling("gpt-4")), 30).Is(200)
		w.Settle(w.Reserve(key, 5, calling("gpt-5")), 5).Is(200)
		for range 2 {
			hasLeft(w, key, "gpt-4", 65)
			hasLeft(w, key, "gpt-5", 45)
			w.Restart()
		}
	})
}

func TestAFamilysSlotsOutlastAChangeOfMembers(t *testing.T) {
	Both(t, func(t *testing.T, w *Weir) {
		family := M{"slug": "gpt*", "rate_limits": List(Slots(1))}
		group := w.Group(listing(family))
		key := w.Key(group)
		reservation := w.Reserve(key, 1, calling("gpt-4"))
		w.Patch(group, listing(family, M{"slug": "gpt-4"}))
		w.Admit(key, 1, calling("gpt-5")).Is(429, "error.code", "concurrency_limit")
		w.Settle(reservation, 1).Is(200)
		w.Reserve(key, 1, calling("gpt-5"))
	})
}

func TestAPatternsRecordPricesItsModelsAndLeavesThemThePolicyOfAny(t *testing.T) {
	Both(t, func(t *testing.T, w *Weir) {
		w.Price("*", "1", "1", Policy(List(Limit("TOKEN", "DAY", 10_000))))
		w.Price("gpt*", "2", "2", M{"max_output_tokens": 700})
		w.Price("gpt-4*", "3", "3")
		w.Price("gpt-4o", "4", "4")
		key := w.Key(w.Group(listing(M{"slug": "*"}), Policy(List(Budget("DAY", "100")))))
		for model, cost := range map[string]string{"other": "0.001", "gpt-5": "0.002", "gpt-4o-2024": "0.003", "gpt-4o": "0.004"} {
			w.Settle(w.Reserve(key, 1000, calling(model)), 1000).Is(200, "cost_usd", cost)
		}
		hasLeft(w, key, "gpt-5", 9000)
		hasLeft(w, key, "gpt-6", 10_000)
		w.Settle(w.Reserve(key, 1000, calling("other")), 1000, calling("gpt-4-0613")).Is(200, "cost_usd", "0.003")
		w.Admit(key, 1, calling("gpt-4-0613"), M{"fit_output": true, "dry_run": true}).Is(200, "max_output_tokens", 700)

		// A reservation keeps its price, though a dated version serves it.
		w.Write("PUT", "/v1/gateway/models/o3*", M{"price": M{"input_usd_per_million": "5", "output_usd_per_million": "5", "request_usd": "1"}})
		reservation := w.Reserve(key, 1000, calling("o3"))
		w.Price("o3*", "9", "9")
		w.Settle(reservation, 1000, calling("o3-2025")).Is(200, "cost_usd", "1.005")

		// While the pattern has a policy, that of "*" does not count.
		w.Price("gpt*", "2", "2", Policy(List()))
		w.Settle(w.Reserve(key, 500, calling("gpt-5")), 500).Is(200)
		w.Price("gpt*", "2", "2")
		hasLeft(w, key, "gpt-5", 8500)
	})
}

func TestAKeyIsRefusedEarlyOnlyWhenEveryFamilyIsSpent(t *testing.T) {
	Both(t, func(t *testing.T, w *Weir) {
		root := w.Group(Cascading, listing(slugWithQuota("gpt*", 10), slugWithQuota("gpt-4*", 10), slugWithQuota("gpt-5", 10)), Policy(List(Budget("DAY", "9"))))
		key := w.Key(w.Group(Under(root), listing(M{"slug": "g*"})), M{"models": []string{"gpt*", "claude*"}})
		screen := func() Reply {
			return w.Do("POST", "/weir.v1.AdmissionService/ListAllowedModels", M{"api_key": key, "check_limits": true}, "Content-Type", "application/json").Is(200)
		}
		w.Admit(key, 1, calling("gemini")).Is(403, "error.code", "model_not_allowed")
		w.Admit(key, 1, calling("claude-4")).Is(403, "error.code", "model_not_allowed")
		for _, model := range []string{"gpt-3", "gpt-4o", "gpt-5"} {
			w.Price(model, "1", "1", M{"price_source": "litellm"})
		}
		for _, model := range []string{"gpt-3", "gpt-4o", "gpt-5"} {
			screen().Has("denial", Absent, "families", JSON(`["gpt*"]`))
			w.Settle(w.Reserve(key, 10, calling(model)), 10).Is(200)
		}
		screen().Has("denial.status", 429)
	})
}
