package cli_test

import (
	"testing"
	"time"

	. "github.com/weir-limits/weir/server/internal/test/servertest"
)

func TestCommandsSayWhyARequestIsDeniedAndWhatHappened(t *testing.T) {
	t.Parallel()
	w := Embedded(t)
	w.Price(Model, "1000000", "0")
	weir(w, "groups", "create", "acme", "--model", Model, "--set", "monthly_budget_usd=100", "--set", "end_user_limit={rpm: 1}")
	key, gone := weir(w, "keys", "create", "acme", "--name", "web", "--user", "ann").line(), weir(w, "keys", "create", "acme").line()
	weir(w, "keys", "revoke", gone)
	w.Settle(w.Reserve(key, 60, M{"end_user": "eve", "request_id": "r-1"}), 60).Is(200)
	equal(t, "passed", w.Passes(2, key, 1, M{"end_user": "eve"}), 0)
	w.Admit(gone, 1).Is(401)
	Eventually(t, "the denials are stored", func() bool { return w.Get("/v1/rate-limits/denials").Get("denials").Int() == 3 })

	weir(w, "denials", "--key", key).shows("2 rpm_limit rpm 1 end_user eve (2)").hides("revoked")
	weir(w, "denials", "--key", gone).shows("1 invalid_api_key (revoked)").hides(gone)
	weir(w, "dry-run", Model, "--key", prefix(key), "--input-tokens", "0.05k", "--end-user", "eve").
		shows("Denied with 429 budget_limit.", "retry in 18 days.", "denies $50 group acme monthly_budget_usd $100 $60 $40 18 days", "denies 1 end_user eve rpm 1 1 0")
	weir(w, "dry-run", Model, "--group", "acme", "--user", "bo").shows("Allowed.", "fits $0 group acme")
	weir(w, "dry-run", Model, "--key", gone).shows("401 invalid_api_key", "The key is revoked.")
	try(w.Client, "dry-run", Model).exits(2)

	weir(w, "requests", "--user", "ann").shows("settled acme " + prefix(key) + " ann eve " + Model + " 60 0 $60 r-1")
	weir(w, "requests", "--request-id", "r-2").exits(0, "No such request")
	equal(t, "the event", weir(w, "events", "--since", "2026-01-01", "--end-user", "eve", "--json").json("0.request_id"), "r-1")
	equal(t, "no event", weir(w, "events", "--since", "2026-01-01", "--request-id", "r-2", "--json").line(), "[]")
	weir(w, "keys", "search").shows(prefix(gone)+" - acme - revoked -", "web acme ann active 2026-01-14T12:00:00Z")
	weir(w, "keys", "search", gone).shows(prefix(gone)).hides("web").hides(gone)
	weir(w, "keys", "search", "-n", "1").exits(0, "the newest 1").hides("web")

	weir(w, "groups", "update", "acme", "--set", "monthly_budget_usd=2k")
	weir(w, "audit", "-n", "1").shows("update group acme (grp_", "by operator ~ monthly_budget_usd: 100 -> 2000")
}

func TestDenialsNameEachKeyAndEachBudgetsPeriod(t *testing.T) {
	t.Parallel()
	w := Embedded(t)
	w.Price(Model, "1", "1")
	keys := apply(w, file(t, `
groups:
  acme: {models: [acme/chat], keys: {old: {expires_at: 2026-01-14T12:00:01Z}, gone: {}, idle: {disabled: true}, lost: {}}}
  prepaid: {models: [acme/chat], total_budget_usd: 0, keys: [broke]}`))
	weir(w, "keys", "revoke", keys["gone"])
	w.Clock.Advance(time.Second)
	for _, name := range []string{"old", "gone", "idle", "broke"} {
		w.Admit(keys[name], 0)
	}
	w.Admit(keys["lost"], 0, large)
	Eventually(t, "the denials are stored", func() bool { return w.Get("/v1/rate-limits/denials").Get("denials").Int() == 5 })
	whose := func(name string) string { return name + " (" + prefix(keys[name]) + ")" }
	weir(w, "denials").shows("(expired) - - "+whose("old"), "(revoked) - - "+whose("gone"), "disabled - key "+whose("idle"),
		"model_not_allowed - - "+whose("lost")+", acme/large (1)", "budget_limit total_budget_usd $0 group prepaid")
	weir(w, "fullest").shows("group prepaid total_budget_usd $0.00 $0.00 100.0% - used up")
}

func TestASecretThatNoLongerOpensItsKeyIsDenied(t *testing.T) {
	t.Parallel()
	w := Embedded(t)
	old := w.Key(w.Group())
	present := weir(w, "keys", "rotate", old).line()
	for secret, why := range map[string]string{old: "was rotated away", present + "x": "not one that the key has had"} {
		weir(w, "dry-run", Model, "--key", secret).shows("Denied with 401", why).hides(secret)
		weir(w, "explain", secret, Model).shows(why).hides(secret)
	}
	weir(w, "dry-run", Model, "--key", present).shows("Allowed.")
	weir(w, "dry-run", Model, "--key", prefix(old)).shows("Allowed.")
	weir(w, "explain", present, Model).hides("secret")
}
