package cli_test

import (
	"net/http"
	"testing"

	. "github.com/weir-limits/weir/server/internal/test/servertest"
)

func TestGrantsAreAddedListedAndWithdrawn(t *testing.T) {
	t.Parallel()
	w := Embedded(t)
	w.Price(Model, "1000", "1000")
	weir(w, "groups", "create", "acme", "--model", Model, "--set", "total_budget_usd=0", "--set", "end_user_limit={rph: 9}")
	key := weir(w, "keys", "create", "acme", "--set", "tpw={threshold: 5000, reset_day: 5}").line()
	weir(w, "explain", key, Model).shows("total_budget_usd $0 $0 $0 never", "has nothing left, and never resets")

	var id string
	for range 2 {
		id = weir(w, "grants", "add", "total_budget_usd", "5", "--group", "acme", "--idempotency-key", "payment-7", "--note", "Card", "--json").json("id")
	}
	w.Settle(w.Reserve(key, 1000), 1000).Is(http.StatusOK)
	weir(w, "grants", "add", "tpw", "2k", "--key", key).shows("adds 2000 to tpw until 2026-01-16T00:00:00Z").hides(key)
	weir(w, "grants", "reset", "tpw", "--key", prefix(key)).shows("adds 1000 to tpw")
	for range 2 {
		weir(w, "grants", "add", "rph", "1", "--group", "acme", "--end-user", "ann")
	}
	weir(w, "explain", key, Model, "--end-user", "ann").shows("total_budget_usd $5 ($5 granted) $1 $4 never", "tpw 8000 (3000 granted) 1000 7000 36 hours", "rph 11 (2 granted)")
	weir(w, "keys", "list").shows("tpw 5000 from day 5")

	weir(w, "grants").shows(id+" group acme - total_budget_usd $5 2026-01-14T12:00:00Z never Card", "key "+prefix(key)+" - tpw 1000 (reset)")
	weir(w, "grants", "list", "--group", "acme", "--end-user", "ann").shows("group acme ann rph 1").hides(id)
	weir(w, "grants", "withdraw", id).shows("Withdrew")
	weir(w, "grants", "list", "--group", "acme").shows("withdrawn Card")
	weir(w, "grants", "add", "total_budget_usd", "5", "--group", "acme", "--idempotency-key", "payment-7").shows("nothing is added")
	w.Admit(key, 1).Is(http.StatusTooManyRequests)

	for _, c := range []struct {
		code int
		says string
		args []string
	}{
		{2, "at least one of the flags", []string{"add", "tpw", "5"}},
		{2, "--end-user is empty", []string{"add", "rph", "5", "--group", "acme", "--end-user", ""}},
		{2, "plain amount", []string{"add", "tpw", "{threshold: 5}", "--key", key}},
		{3, "not a quota", []string{"add", "rpm", "5", "--group", "acme"}},
		{3, "not a quota", []string{"reset", "concurrency", "--group", "acme"}},
		{3, "not a quota", []string{"reset", "max_wait_seconds", "--group", "acme"}},
		{3, `did you mean "total_budget_usd"`, []string{"add", "total_budget", "5", "--group", "acme"}},
		{3, "no tpw limit of its own", []string{"add", "tpw", "5", "--group", "acme"}},
		{3, "above 0", []string{"add", "total_budget_usd", "0", "--group", "acme"}},
		{4, "No group", []string{"reset", "tpw", "--group", "nobody"}},
		{4, "grant", []string{"withdraw", "grt_unknown"}},
	} {
		try(w.Client, append([]string{"grants"}, c.args...)...).exits(c.code, c.says)
	}
	equal(t, "grants", weir(w, "grants", "--json").json("#"), "5")
}

func TestEveryPeriodSurvivesAnExport(t *testing.T) {
	t.Parallel()
	w := Embedded(t)
	limits := []M{
		Budget("TOTAL", "0"), Budget("HOUR", "1"), Budget("WEEK", "2", M{"reset_day": 7}), Budget("MONTH", "3", M{"reset_day": 31}),
		Budget("MONTH", "2", M{"soft": true}), Budget("TOTAL", "0", M{"soft": true, "alert_at_percent": []int{50}}),
		Limit("REQUEST", "TOTAL", 5), Limit("TOKEN", "HOUR", 6), Limit("OUTPUT_TOKEN", "WEEK", 7, M{"reset_day": 1}),
	}
	w.Group(M{"models": List(M{"slug": Model, "usage_limits": limits})}, Policy(limits, M{"end_user_limits": limits}))
	exported := weir(w, "export").shows("total_budget_usd: 0", "reset_day: 31").out
	weir(w, "apply", "--dry-run", "--exit-code", "-f", file(t, exported))
}
