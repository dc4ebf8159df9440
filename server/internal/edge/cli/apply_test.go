package cli_test

import (
	"fmt"
	"net/http"
	"strings"
	"testing"

	. "github.com/weir-limits/weir/server/internal/test/servertest"
)

func tree(t testing.TB, org, team, app int) string {
	return file(t, fmt.Sprintf(`groups:
  org:
    mode: cascading
    models: []
    rpm: %d
    groups:
      team:
        models: [acme/chat]
        rpm: %d
        groups:
          app:
            models: [acme/chat]
            rpm: %d
            keys: [web]
`, org, team, app))
}

func writes(w *Weir) int64 { return w.Number("SELECT sum(version) FROM documents") }

func TestAWholeCascadingTreeIsRaisedAndLoweredAtOnce(t *testing.T) {
	Both(t, func(t *testing.T, w *Weir) {
		key := apply(w, tree(t, 30, 20, 10))["web"]
		weir(w, "apply", "-f", tree(t, 300, 200, 100)).shows("~ group org ~ rpm: 30 -> 300", "0 created, 3 updated, 0 deleted")
		w.B.Admit(key, 0).Is(200, "requests.limit", 100)
		apply(w, tree(t, 5, 4, 3))
		equal(t, "passes beside the one that is counted", w.Passes(5, key, 0), 2)
	})
}

func TestARefusedFileChangesNothingAndNamesItsLine(t *testing.T) {
	Both(t, func(t *testing.T, w *Weir) {
		apply(w, tree(t, 30, 20, 10))
		w.Group(Under(weir(w, "groups", "get", "team", "--json").json("id")), Policy(List(RPM(15))), M{"metadata": M{"external_entity_id": "unlisted"}})
		before := writes(w)
		try(w.Client, "apply", "-f", tree(t, 60, 40, 41)).exits(3, `weir.yaml:13: Child group exceeds parent group limit. The group "app" would have a higher limit than "team".`)
		try(w.Client, "apply", "-f", tree(t, 30, 14, 10)).exits(3, `weir.yaml:7: Child group exceeds parent group limit. The group "unlisted" would have a higher limit than "team".`)
		try(w.Client, "apply", "-f", tree(t, 60, 40, 0)).exits(3, "weir.yaml:13: rpm must be from 1 to")
		try(w.Client, "apply", "-f", file(t, "groups:\n  new: {models: []}\n  team: {models: []}")).exits(3, `weir.yaml:3:`, `the group "team" is under "org"`)
		try(w.Client, "apply", "-f", file(t, "groups:\n  org:\n    models: []\n    mode: independent")).exits(3, "weir.yaml:4: mode cannot change")
		equal(t, "writes", writes(w), before)
		// The ceiling is checked on the result, which no longer has the unlisted group.
		apply(w, tree(t, 30, 14, 10), "--prune")
	})
}

func TestADryRunShowsTheDifferenceAndWritesNothing(t *testing.T) {
	Both(t, func(t *testing.T, w *Weir) {
		before, path := writes(w), tree(t, 30, 20, 10)
		weir(w, "apply", "-f", path, "--dry-run").shows("+ group team + parent: org", "+ key web in app", "nothing was written", "4 created").hides("wk_")
		try(w.Client, "apply", "-f", path, "--dry-run", "--exit-code").exits(7)
		try(w.Client, "apply", "-f", tree(t, 1, 2, 1), "--dry-run").exits(3, "Child group exceeds")
		equal(t, "writes after dry runs", writes(w), before)

		weir(w, "apply", "-f", path).shows("New keys, shown only now: wk_")
		before = writes(w)
		weir(w, "apply", "-f", path, "--exit-code").shows("Nothing to change.").hides("wk_")
		equal(t, "writes after a second apply", writes(w), before)
	})
}

func TestApplyKeepsSpendThroughChangesAndARestart(t *testing.T) {
	Both(t, func(t *testing.T, w *Weir) {
		budget := func(more string) string {
			return file(t, "models: {acme/chat: {price: {input: 1M, output: 1M}}}\ngroups: {a: {models: [acme/chat], keys: [k], monthly_budget_usd: 10"+more+"}}")
		}
		key := apply(w, budget(""))["k"]
		w.Settle(w.Reserve(key, 7), 7).Is(200, "cost_usd", "7")
		apply(w, budget(""))
		apply(w, budget(", rpd: 100, name: Renamed"), "--prune")
		w.Restart()
		w.Admit(key, 4).Is(429, code, "budget_limit")
		w.Reserve(key, 3)
	})
}

func TestOnlyPruneDeletesAndOnlyPruneKeysTouchesAListedGroupsKeys(t *testing.T) {
	Both(t, func(t *testing.T, w *Weir) {
		keys := apply(w, file(t, `
users: {ci: {rpm: 5}}
models: {acme/old: {rpm: 5}}
groups:
  kept: {models: [acme/chat], keys: [listed, unlisted], end_users: {u-1: {rpm: 1}}}
  gone: {models: [], groups: {inner: {models: [acme/chat], keys: [lost]}}}`))
		less := file(t, "groups: {kept: {models: [acme/chat], keys: [listed]}}")
		weir(w, "apply", "-f", less).shows("Nothing to change.")

		weir(w, "apply", "-f", less, "--prune").shows("- model acme/old", "- user ci", "- end user u-1 in kept",
			"- key lost ("+prefix(keys["lost"])+") in inner - group inner - group gone", "6 deleted, with 1 key revoked", "Kept 1 key")
		w.B.Admit(keys["lost"], 0).Is(401)
		w.B.Reserve(keys["unlisted"], 0)

		weir(w, "apply", "-f", less, "--prune-keys").shows("- key unlisted")
		w.B.Admit(keys["unlisted"], 0).Is(401)
		w.B.Reserve(keys["listed"], 0)
		try(w.Client, "apply", "-f", file(t, "# nothing\n"), "--prune").exits(3, "The file is empty")
	})
}

func TestKeysAreMatchedByPrefixOrElseByName(t *testing.T) {
	t.Parallel()
	w := Embedded(t)
	group := w.Group(M{"metadata": M{"external_entity_id": "a"}})
	twin, other, solo, revoked := w.Key(group, M{"name": "twin"}), w.Key(group, M{"name": "twin"}), w.Key(group, M{"name": "solo"}), w.Key(group)
	w.Write(http.MethodDelete, Groups+"/"+group+"/api_keys/"+prefix(revoked), nil)
	with := func(keys ...string) string {
		return file(t, "groups:\n  a:\n    models: [acme/chat]\n    keys:\n      - "+strings.Join(keys, "\n      - "))
	}
	for entries, want := range map[string]string{
		"twin":                                ":5: A name in keys matches 2 keys",
		"solo;solo":                           `:6: A name in keys repeats "solo"`,
		"{rpm: 1}":                            ":5: keys.name is required",
		"{prefix: wk_neverexisted}":           ":5: keys.name is required",
		"solo;prefix: " + prefix(revoked):     ":6: prefix belongs to a revoked key",
		"prefix: " + prefix(w.Key(w.Group())): ":5: prefix belongs to a key of the group",
		"prefix: " + solo:                     ":5: prefix must be a key's prefix, and not the whole key",
		strings.Repeat(";prefix: "+prefix(solo), 2)[1:]: ":6: prefix repeats",
	} {
		try(w.Client, "apply", "-f", with(strings.Split(entries, ";")...)).exits(3, want).hides(solo)
	}

	minted := apply(w, with("{name: twin, rpm: 2}", "{prefix: "+prefix(twin)+", name: renamed, rpm: 1}", "{name: solo, rpm: 3}", "{prefix: wk_fromanother1, name: new, rpm: 4}"))
	equal(t, "minted keys", len(minted), 1)
	for want, key := range []string{twin, other, solo, minted["new"]} {
		equal(t, "passes", w.Passes(5, key, 0), want+1)
	}
}

func TestAnExportSetsUpAnotherWorkspace(t *testing.T) {
	t.Parallel()
	w := Embedded(t)
	apply(w, tree(t, 30, 20, 10))
	for _, format := range []string{"--json", "--json=false"} {
		other := w.NewWorkspace(format)
		exported := file(t, weir(w, "export", format).out)
		offline(t, "", "check", "-f", exported).exits(0).shows("3 groups, 1 key")
		try(other, "apply", "-f", exported).exits(0).shows("4 created")
		try(other, "apply", "-f", exported, "--exit-code").exits(0)
		equal(t, "tree", try(other, "groups", "tree").out, weir(w, "groups", "tree").out)
	}
}

func TestApplyAndExportOverREST(t *testing.T) {
	t.Parallel()
	w := Embedded(t)
	config := func(limit M) M {
		return M{"config": M{"groups": List(M{"external_entity_id": "a", "models": List(M{"slug": Model, "rate_limits": List(limit)})})}}
	}
	reader := w.As(w.Write(http.MethodPost, "/v1/tokens", M{"name": "r", "scopes": []string{"read"}}).Text("token"))
	reader.Do(http.MethodPost, "/v1/config/apply", config(RPM(5))).Is(403)
	w.Do(http.MethodPost, "/v1/config/apply", M{"prune": true}).Is(400, "error.param", "config")
	w.Do(http.MethodPost, "/v1/config/apply", config(RPM(0))).Is(400, "error.param", "config.groups[0].models[0].rate_limits[0].threshold")
	w.Write(http.MethodPost, "/v1/config/apply", config(RPM(5))).Has("changes.#.action", []string{"create"})
	reader.Get("/v1/config").Has("groups.0.models.0.rate_limits", List(RPM(5)))
}
