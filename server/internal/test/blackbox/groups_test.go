package blackbox

import (
	"fmt"
	"strings"
	"testing"

	. "github.com/weir-limits/weir/server/internal/test/servertest"
)

const exceedsParent = "Child group exceeds parent group limit."

func TestGroupReplyHasTheDocumentedShape(t *testing.T) {
	Both(t, func(t *testing.T, w *Weir) {
		created := w.Write("POST", Groups, `{"metadata": {"externalEntityId": "tenant-7"}, "hierarchy": {"limit_enforcement": "cascading"},
			"models": [{"slug": "acme/chat", "rateLimits": [{"type": "token", "unit": "Minute", "threshold": "200000"}]}]}`)
		id := created.Text("id")
		want := JSON(fmt.Sprintf(`{"id": %q, "metadata": {"name": null, "external_entity_id": "tenant-7"},
			"models": [{"slug": "acme/chat", "rate_limits": [{"type": "TOKEN", "unit": "MINUTE", "threshold": 200000}], "usage_limits": []}],
			"effective_models": [{"slug": "acme/chat", "rate_limits": [{"type": "TOKEN", "unit": "MINUTE", "threshold": 200000, "source_group": %[1]q}], "usage_limits": []}],
			"hierarchy": {"limit_enforcement": "CASCADING", "parent_group_id": null}, "created_at": "2026-01-14T12:00:00Z"}`, id))
		created.Has("@this", want)
		w.B.Get(Groups+"/"+id).Has("@this", want)
		w.Restart()
		w.Get(Groups).Has("items.0", want, "pagination", JSON(`{"has_more": false, "cursor": null}`))
	})
}

func TestIndependentChildrenInheritOrOverrideOnTheirOwnCounters(t *testing.T) {
	Both(t, func(t *testing.T, w *Weir) {
		root := w.Group(OnModel(TPM(100 * million)))
		a, b := w.Group(Under(root)), w.Group(Under(root), OnModel(TPM(120*million)))
		effective := func(group string, threshold int, source string) {
			t.Helper()
			w.B.Get(Groups+"/"+group).Has("hierarchy.limit_enforcement", "INDEPENDENT", "effective_models.0.rate_limits", List(TPM(int64(threshold), M{"source_group": source})))
		}
		effective(a, 100*million, root)
		effective(b, 120*million, b)
		keyA, keyB := w.Key(a), w.Key(b)
		w.Reserve(keyA, 100*million)
		w.Reserve(keyB, 120*million)
		w.Reserve(w.Key(root), 100*million)
		w.B.Admit(keyA, 1).Is(429, scopeID, a)

		w.Patch(root, OnModel(TPM(150*million)))
		effective(a, 150*million, root)
		effective(b, 120*million, b)
		w.B.Admit(keyA, 50*million).Is(200, left, 0)
		w.B.Admit(keyB, 1).Is(429)
	})
}

func TestCascadingSiblingsShareTheirParent(t *testing.T) {
	Both(t, func(t *testing.T, w *Weir) {
		root := w.Group(Cascading, OnModel(TPM(100*million)))
		a, b := w.Group(Under(root), OnModel(TPM(70*million))), w.Group(Under(root), OnModel(TPM(70*million)))
		w.Get(Groups+"/"+a).Has("effective_models.0.rate_limits.#.source_group", []string{a, root})
		w.Reserve(w.Key(a), 70*million)
		key := w.Key(b)
		denial := w.B.Admit(key, 30*million+1).Is(429, scopeID, root, "error._extra.remaining", 30*million)
		equal(t, "the group header", denial.Header.Get("X-Weir-Limit-Group"), root)
		w.B.Admit(key, 30*million).Is(200, left, 0)
	})
}

func TestNoChildMayExceedAnAncestor(t *testing.T) {
	Both(t, func(t *testing.T, w *Weir) {
		root := w.Group(Cascading, OnModel(TPM(100*million)), Policy(List(Budget("DAY", "10"))))
		middle := w.Group(Under(root))
		child := w.Group(Under(middle), OnModel(TPM(70*million)))
		refused := func(method, path string, body M, field string) Reply {
			t.Helper()
			return w.B.Do(method, Groups+path, body).Is(400, "error.message", exceedsParent, param, field, "error.ceiling.group_id", root)
		}
		refused("POST", "", GroupBody(Under(middle), OnModel(TPM(101*million))), "models[0].rate_limits[0].threshold")
		refused("PATCH", "/"+child, OnModel(TPM(101*million)), "models[0].rate_limits[0].threshold")
		refused("PATCH", "/"+root, OnModel(TPM(69*million)), "models").Has("error.ceiling.model", Model, "error.ceiling.limit", TPM(69*million),
			"error.ceiling.child_limit", TPM(70*million), "error.ceiling.child_external_entity_id", w.Get(Groups+"/"+child).Text("metadata.external_entity_id"))
		refused("PATCH", "/"+root, M{"models": List(M{"slug": "*", "rate_limits": List(TPM(1))})}, "models")
		refused("PATCH", "/"+child, Policy(List(Budget("DAY", "10.01"))), "policy.limits[0].usd").Has("error.ceiling.limit", Budget("DAY", "10"), "error.ceiling.model", Absent)
		w.Get(Groups+"/"+child).Has("models.0.rate_limits.0.threshold", 70*million, "policy", Absent)

		w.Patch(child, Policy(List(Budget("DAY", "11", M{"soft": true}))))
		w.Patch(root, OnModel(TPM(200*million)))
		w.Patch(child, OnModel(TPM(150*million)))
		w.Patch(child, OnModel(TPM(10)))
		w.Patch(root, OnModel(TPM(10)))
	})
}

func TestRacingWritesCannotBreakTheCeiling(t *testing.T) {
	Both(t, func(t *testing.T, w *Weir) {
		for range 10 {
			root := w.Group(Cascading, OnModel(TPM(100)))
			child := w.Group(Under(root), OnModel(TPM(50)))
			replies := together(2, func(i int) Reply {
				return w.On(i).Do("PATCH", Groups+"/"+[]string{root, child}[i], OnModel(TPM([]int64{60, 90}[i])))
			})
			equal(t, "writes accepted", withStatus(200, replies), 1)
			equal(t, "writes refused", withStatus(400, replies), 1)
		}
	})
}

func TestATreeHasOneModeAndFiveLevels(t *testing.T) {
	Both(t, func(t *testing.T, w *Weir) {
		root := w.Group(Cascading, OnModel(RPM(1)))
		last := root
		for range 4 {
			last = w.Group(Under(last))
		}
		w.Do("POST", Groups, GroupBody(Under(last))).Is(400, param, "hierarchy.parent_group_id")
		w.Do("POST", Groups, GroupBody(M{"hierarchy": M{"parent_group_id": root, "limit_enforcement": "INDEPENDENT"}})).Is(400, param, "hierarchy.limit_enforcement")
		w.Do("POST", Groups, GroupBody(Under("grp_nothing"))).Is(404, param, "hierarchy.parent_group_id")
		equal(t, "passes from the fifth level", w.Passes(2, w.Key(last), 0), 1)
	})
}

func TestLimitsAreInheritedAndAccessIsNot(t *testing.T) {
	Both(t, func(t *testing.T, w *Weir) {
		root := w.Group(M{"models": List(M{"slug": "*", "rate_limits": List(RPM(1))}, M{"slug": "big", "rate_limits": List(RPM(3))})})
		child := w.Key(w.Group(Under(root)))
		w.Admit(child, 0, M{"model": "big"}).Is(403, code, "model_not_allowed", "allowed", false)
		equal(t, "passes under the inherited *", w.Passes(3, child, 0), 1)

		key := w.Key(root)
		for model, want := range map[string]int{"big": 3, "one": 1, "two": 1} {
			equal(t, "passes of "+model, w.Passes(4, key, 0, M{"model": model}), want)
		}
		narrowed := w.Key(root, M{"models": []string{"three"}})
		w.Admit(narrowed, 0, M{"model": "four"}).Is(403)
		w.Reserve(narrowed, 0, M{"model": "three"})
		rpc(w.Client, "AdmissionService/ListAllowedModels", M{"api_key": narrowed}).Is(200, "models", []string{"three"})
	})
}

func TestPatchKeepsWhatItOmitsAndTheCounters(t *testing.T) {
	Both(t, func(t *testing.T, w *Weir) {
		group := w.Group(M{"metadata": M{"external_entity_id": "x", "name": "Old", "layer": "team"}}, OnModel(TPM(100)), Policy(List(RPM(9))))
		key := w.Key(group)
		w.Reserve(key, 60)
		w.Patch(group, M{"metadata": M{"name": "New"}, "models": nil}).Has("metadata", M{"name": "New", "layer": "team", "external_entity_id": "x"}, "models.#", 1, "policy.limits", List(RPM(9)))
		w.Patch(group, M{"metadata": M{"name": nil, "external_entity_id": "x"}, "policy": nil}).Has("metadata.name", nil, "policy", Absent, "effective_policy", Absent)
		w.Patch(group, M{"models": List()}).Has("models", List())
		w.B.Admit(key, 1).Is(403)
		w.Patch(group, OnModel(TPM(70)))
		w.B.Admit(key, 11).Is(429, layer, "team", "error._extra.remaining", 10)

		for _, empty := range []string{"", "{}", `{"metadata": {}}`} {
			w.Do("PATCH", Groups+"/"+group, empty).Is(400)
		}
		w.Do("PATCH", Groups+"/"+group, Cascading).Is(400, param, "hierarchy")
		w.Do("PATCH", Groups+"/"+group, M{"metadata": M{"external_entity_id": "y"}}).Is(400, param, "metadata.external_entity_id")
	})
}

func TestDeleteRemovesTheSubtreeAndKeepsItsLedger(t *testing.T) {
	Both(t, func(t *testing.T, w *Weir) {
		root := w.Group(Cascading, OnModel(TPM(100)))
		named := M{"metadata": M{"external_entity_id": "reused"}}
		team := w.Group(Under(root))
		leaf := w.Group(Under(team), named)
		key := w.Key(leaf)
		open := w.Reserve(key, 80)
		w.Do("POST", Groups, GroupBody(named)).Is(400, param, "metadata.external_entity_id")

		w.Write("DELETE", Groups+"/"+team, nil).Has("id", team, "deleted_at", "2026-01-14T12:00:00Z")
		w.B.Do("GET", Groups+"/"+leaf, nil).Is(404)
		w.Do("DELETE", Groups+"/"+team, nil).Is(404)
		w.B.Admit(key, 1).Is(401, code, "invalid_api_key")
		again := w.Group(named)
		w.B.Settle(open, 30).Is(200, "tokens", 30)
		w.Admit(w.Key(root), 0).Is(200, left, 70)
		w.Restart()
		w.Get(Groups+"?external_entity_id=reused").Has("items.#.id", []string{again})
		equal(t, "ledger rows of the deleted group", w.Number("SELECT count(*) FROM ledger WHERE group_id = $1", leaf), 1)
	})
}

func TestPagesCoverAListOnceWhileItChanges(t *testing.T) {
	Both(t, func(t *testing.T, w *Weir) {
		root, want := w.Group(), []string{}
		for range 6 {
			want = append(want, w.Group(Under(root)))
		}
		var got []string
		for turn, cursor := 0, ""; turn == 0 || cursor != ""; turn++ {
			page := w.On(turn).Get(Groups + "?limit=2&parent_group_id=" + root + "&cursor=" + cursor)
			cursor = page.Text("pagination.cursor")
			page.Has("items.#", 2, "pagination.has_more", cursor != "")
			got = append(got, page.Text("items.0.id"), page.Text("items.1.id"))
			w.Write("DELETE", Groups+"/"+page.Text("items.1.id"), nil)
		}
		equal(t, "the pages", strings.Join(got, " "), strings.Join(want, " "))
		w.Get(Groups+"?external_entity_id=nobody").Has("items", List())
		for query, field := range map[string]string{"limit=0": "limit", "limit=1001": "limit", "limit=x": "limit", "cursor=junk": "cursor", "parent=x": "parent"} {
			w.Do("GET", Groups+"?"+query, nil).Is(400, param, field)
		}
	})
}

func TestUsageShowsEachEffectiveQuota(t *testing.T) {
	Both(t, func(t *testing.T, w *Weir) {
		root := w.Group(Cascading, OnModel(Limit("TOKEN", "DAY", 1000)))
		child := w.Group(Under(root), M{"metadata": M{"external_entity_id": "kid"}}, OnModel(RPM(5), Limit("REQUEST", "MONTH", 9)))
		usage := func(requests, tokens, monthEnd, dayEnd any) {
			t.Helper()
			w.B.Get(Groups+"/"+child+"/usage").Has("@this", M{"customer_id": "kid", "usage": M{Model: List(
				Limit("REQUEST", "MONTH", 9, M{"current_usage": requests, "reset_at": monthEnd, "source_group": child}),
				Limit("TOKEN", "DAY", 1000, M{"current_usage": tokens, "reset_at": dayEnd, "source_group": root}))}})
		}
		usage(nil, nil, nil, nil)
		key := w.Key(child)
		w.Settle(w.Reserve(key, 500), 0).Is(200)
		usage(1, 0, "2026-02-01T00:00:00Z", "2026-01-15T00:00:00Z")
		w.Settle(w.Reserve(key, 500), 120).Is(200)
		w.Restart()
		usage(2, 120, "2026-02-01T00:00:00Z", "2026-01-15T00:00:00Z")
		w.Reserve(key, 30)
		usage(3, 150, "2026-02-01T00:00:00Z", "2026-01-15T00:00:00Z")
	})
}

func TestUsageShowsThePolicysQuotas(t *testing.T) {
	Both(t, func(t *testing.T, w *Weir) {
		root := w.Group(Cascading, Policy(List(Limit("TOKEN", "MONTH", 900))))
		child := w.Group(Under(root), Policy(List(RPM(5), Limit("TOKEN", "DAY", 100))))
		w.Reserve(w.Key(root), 7)
		w.Reserve(w.Key(child), 30)
		w.Get(Groups+"/"+child+"/usage").Has("usage", M{}, "policy_usage.#.threshold", []int{100, 900},
			"policy_usage.#.current_usage", []int{30, 37}, "policy_usage.#.source_group", []string{child, root})
		w.Get(Groups+"/"+w.Group()+"/usage").Has("policy_usage", Absent)
	})
}
