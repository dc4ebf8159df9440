package cli_test

import (
	"strings"
	"testing"

	. "github.com/weir-limits/weir/server/internal/test/servertest"
)

func TestSimulateShowsProgressAndEffectsAndNamesWhatIsWrong(t *testing.T) {
	t.Parallel()
	w := Embedded(t)
	const shop = "groups:\n  shop:\n    models: [acme/chat]\n    keys: [web]\n"
	key := apply(w, file(t, shop))["web"]
	for _, endUser := range []string{"ann", "ann", "ann", "bob", "bob"} {
		w.Settle(w.Reserve(key, 10, M{"end_user": endUser}), 10)
	}
	simulate := func(args ...string) outcome { return try(w.Client, append([]string{"simulate"}, args...)...) }
	tighter := file(t, shop+"    soft_rpm: 1\n    end_user_limit: {rpd: 1}\n")

	simulate(tighter, "--limit", "1").exits(0, "Replaying the requests since 2026-01-07T12:01:00Z").shows("Newly denied: 3 of 5 requests", "Newly over a soft limit: 1.",
		"denial 2 shop web rpd 1 end_user ann 2026-01-14T12:00:00Z", "soft breach 1 shop web soft_rpm 1 group shop", "And 1 more row", "denied at the time").hides("bob")
	equal(t, "newly_denied", simulate("-f", tighter, "--json", "--exit-code").exits(7).json("newly_denied"), "3")
	simulate(file(t, shop), "--exit-code").exits(0).shows("Newly denied: 0 of 5", "The file changes nothing.")
	simulate(file(t, strings.Replace(shop, "web", "app", 1)), "--prune-keys").exits(0).shows("denial 5 shop web invalid_api_key").hides("wk_")

	simulate().exits(2, "give a policy file")
	simulate(tighter, "-f", tighter).exits(2, "give one file")
	simulate(file(t, shop+"    mode: cascading\n")).exits(3, "weir.yaml:5:", "cannot change")
	simulate(tighter, "--since", "2026-02-01").exits(3, "--since must be before --until")
	simulate(tighter, "--max-seconds", "0").exits(3, "--max-seconds must be from 1 to 600")
	try(w.As("a-wrong-token"), "simulate", tighter).exits(5)
}
