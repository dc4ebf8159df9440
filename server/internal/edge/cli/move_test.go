package cli_test

import (
	"fmt"
	"testing"

	. "github.com/weir-limits/weir/server/internal/test/servertest"
)

func TestCommandsPauseResumeAndMove(t *testing.T) {
	t.Parallel()
	w := Embedded(t)
	keys := apply(w, file(t, `
groups:
  north: {models: ["*"], groups: {shop: {models: ["*"], keys: [{name: web, user: ann}]}}}
  south: {models: ["*"]}`))
	key, asEve := keys["web"], M{"end_user": "eve"}
	for _, args := range [][]string{{"groups", "north"}, {"keys", key}, {"users", "ann"}, {"end-users", "north", "eve"}} {
		weir(w, append([]string{args[0], "pause"}, args[1:]...)...).shows("Paused the").hides(key)
		w.Admit(key, 0, asEve).Is(403, "error.code", "disabled")
		weir(w, "explain", key, Model, "--end-user", "eve").shows("is paused")
		weir(w, append([]string{args[0], "resume"}, args[1:]...)...).shows("Resumed the")
		w.Admit(key, 0, asEve).Is(200)
	}
	weir(w, "groups", "pause", "south")
	weir(w, "groups", "move", "shop", "south").shows("south (paused) > shop")
	try(w.Client, "groups", "move", "shop").exits(2, "--root")
	try(w.Client, "groups", "move", "south", "shop").exits(3, "descendants")
	w.Admit(key, 0).Is(403)
	weir(w, "groups", "move", "shop", "--root").shows("Group shop (independent)")
	weir(w, "keys", "move", key, "north").shows("from shop to north")
	weir(w, "keys", "list", "north").shows(prefix(key))
}

func TestAFileLeavesAPauseThatItDoesNotMention(t *testing.T) {
	t.Parallel()
	w := Embedded(t)
	const text = `
groups:
  shop:
    {models: ["*"], rpm: %d, end_user_limit: {rpm: 5}, keys: [{name: web, user: ann, rpm: %[1]d%[2]s}], end_users: {vip: {%[3]s}}%[2]s}`
	key := apply(w, file(t, fmt.Sprintf(text, 100, "", "")))["web"]
	for _, args := range [][]string{{"groups", "shop"}, {"keys", key}, {"users", "bob"}, {"end-users", "shop", "eve"}, {"end-users", "shop", "vip"}} {
		weir(w, append([]string{args[0], "pause"}, args[1:]...)...)
	}
	weir(w, "apply", "--prune", "-f", file(t, fmt.Sprintf(text, 100, "", ""))).shows("Nothing to change")
	weir(w, "apply", "--prune", "-f", file(t, fmt.Sprintf(text, 90, "", ""))).hides("disabled")
	exported := file(t, weir(w, "export").out)
	weir(w, "apply", "-f", exported).shows("Nothing to change")
	w.Admit(key, 0).Is(403)

	// The export carries the pauses, and which of the records lifts the default limits.
	other := Embedded(t)
	copied := apply(other, exported)["web"]
	other.Get("/v1/gateway/users/bob").Has("disabled", true)
	other.Admit(copied, 0).Is(403)
	apply(other, file(t, fmt.Sprintf(text, 90, ", disabled: false", "disabled: false, default_limits: false")))
	other.Admit(copied, 0, M{"end_user": "eve"}).Is(403)
	weir(other, "end-users", "resume", "shop", "eve")
	other.Admit(copied, 0, M{"end_user": "eve"}).Is(200, "requests.limit", 5)
	other.Admit(copied, 0, M{"end_user": "vip"}).Is(200, "requests.limit", 90)
}

func TestAFileMovesOnlyWithTheFlag(t *testing.T) {
	t.Parallel()
	w := Embedded(t)
	chain := func(names ...string) (text string) {
		for i, name := range names {
			if text += fmt.Sprintf("  - {id: %s, models: [\"*\"]", name); i > 0 {
				text += ", parent: " + names[i-1]
			}
			text += "}\n"
		}
		return text
	}
	key := apply(w, file(t, "groups:\n"+chain("a", "b", "c", "d", "e")+`  - {id: old, models: ["*"], keys: [web]}`))["web"]

	// On the way to this tree, some groups stand too deep.
	reversed := file(t, "groups:\n"+chain("e", "d", "c", "b", "a"))
	try(w.Client, "apply", "-f", reversed).exits(3, "weir.yaml:2", "--move")
	weir(w, "apply", "--move", "-f", reversed).shows("~ parent: b -> d")
	weir(w, "groups", "get", "a").shows("e > d > c > b > a")
	weir(w, "apply", "-f", file(t, weir(w, "export").out)).shows("Nothing to change")
	try(w.Client, "apply", "--move", "-f", file(t, "groups:\n"+chain("old", "e"))).exits(3, "weir.yaml:3", "at most 5 levels")

	listing := `  - {id: %s, models: ["*"], keys: [{name: web, prefix: ` + prefix(key) + "}]}\n"
	moved := file(t, "groups:\n"+chain("old")+fmt.Sprintf(listing, "new"))
	try(w.Client, "apply", "-f", moved).exits(3, "--move")
	try(w.Client, "apply", "--move", "-f", file(t, "groups:\n"+fmt.Sprintf(listing, "new")+fmt.Sprintf(listing, "old"))).exits(3, "repeats")
	weir(w, "apply", "--move", "--prune", "--prune-keys", "-f", moved).shows("~ group: old -> new", "5 deleted")
	w.Admit(key, 0).Is(200, "group_id", weir(w, "groups", "get", "new", "--json").json("id"))
}
