package cli_test

import (
	"strings"
	"testing"

	. "github.com/weir-limits/weir/server/internal/test/servertest"
)

const storefront = `group: storefront
quota: {rpm: 400, tpm: 80_000, concurrency: 8, monthly_budget_usd: 900, soft_budget_usd: 800}
end_user_limit: {rpm: 12}
network: {ip_rate_limit: 45}
on_exceed: queue
on_budget_breach: {threshold_pct: 100, action: reject_writes_only}
burst: {enabled: true, multiplier: 4, duration: 120, triggers_per_day: 3, cooldown: 900}
alerts: {webhook: "https://example.com/hook", thresholds: {budget: 75, rpm_utilization: 85}}
`

func TestAOneGroupFileMakesItsGroupOrKeepsItsPlace(t *testing.T) {
	t.Parallel()
	w, path := Embedded(t), file(t, storefront)
	stored := func() Reply { return w.Get(Groups + "?external_entity_id=storefront") }
	weir(w, "apply", "-f", path)
	stored().Has("items.0.models.#.slug", []string{"*"}, "items.0.policy", M{
		"limits": List(RPM(400, M{"alert_at_percent": []int{85}}), TPM(80_000), Slots(8),
			Budget("MONTH", "900", M{"alert_at_percent": []int{75}}), Budget("MONTH", "800", M{"soft": true})),
		"end_user_limits": List(RPM(12)), "ip_limits": List(RPM(45)), "on_exceed": "QUEUE", "on_budget_exceeded": "REJECT_WRITES",
		"burst":  M{"multiplier": 4, "duration_seconds": 120, "triggers_per_day": 3, "cooldown_seconds": 900},
		"alerts": M{"webhook_url": "https://example.com/hook"},
	})
	weir(w, "apply", "-f", path).shows("Nothing to change.")

	w.Write("DELETE", Groups+"/"+stored().Text("items.0.id"), nil)
	parent := w.Group(Cascading, Policy(List(RPM(500))))
	w.Group(Under(parent), OnModel(TPM(9)), M{"metadata": M{"external_entity_id": "storefront", "name": "Shop"}})
	weir(w, "apply", "-f", file(t, strings.Replace(storefront, "enabled: true", "enabled: false", 1)))
	stored().Has("items.0.hierarchy.parent_group_id", parent, "items.0.metadata.name", "Shop", "items.0.models.0.rate_limits", List(TPM(9)),
		"items.0.policy.on_exceed", "QUEUE", "items.0.policy.burst", Absent)
	try(w.Client, "apply", "-f", file(t, strings.Replace(storefront, "400", "501", 1))).exits(3, ":2: ", "exceeds parent")
	try(w.Client, "apply", "--prune", "-f", path).exits(3, "cannot be applied with prune")
	weir(w, "apply", "-f", file(t, storefront+"models: []\n"))
	stored().Has("items.0.models", List())
}

func TestAMistakeInAOneGroupFileHasItsLine(t *testing.T) {
	t.Parallel()
	for _, c := range [][3]string{
		{"quota", "qouta", `stdin:2: "qouta" is not a known name here; did you mean "quota"?`},
		{"45", "-1", "stdin:4: "},
		{"on_exceed: queue", "parent: mall", "stdin:5: parent does not belong"},
		{"pct: 100", "pct: 90", "stdin:6: threshold_pct must be 100"},
		{"reject_writes_only", "explode", "stdin:6: action cannot be"},
		{"duration: 120", "duration: 0", "stdin:7: duration must be"},
		{"budget: 75", "budget: 175", "stdin:8: budget must be"},
		{"rpm_util", "rps_util", "stdin:8: rps_utilization has nothing to watch"},
	} {
		offline(t, strings.Replace(storefront, c[0], c[1], 1), "check", "-f", "-").exits(3, c[2])
	}
}

func TestWarningsNameTheirLinesAndFailNothing(t *testing.T) {
	t.Parallel()
	const text = `groups:
  shop:
    models: {chat: {rpm: 10}}
    burst: {multiplier: 2, duration: 5, triggers_per_day: 1}
    keys:
      web: {models: []}
`
	w, path := Embedded(t), file(t, text)
	want := []string{":4: warning: burst has no effect", ":6: warning: models is empty"}
	offline(t, text, "check", "-f", "-").exits(0, want...)
	try(w.Client, "apply", "-f", path).exits(0, want...)
	equal(t, "the warnings of an apply that changes nothing", try(w.Client, "apply", "--json", "-f", path).json("warnings.#.code"), `["burst_unused","empty_models"]`)
	exported := file(t, weir(w, "export", "--json").out)
	equal(t, "the warnings of an export", try(w.Client, "apply", "--json", "-f", exported).json("warnings.#.code"), `["burst_unused"]`)
	try(w.Client, "groups", "update", "shop", "--set", "daily_budget_usd=5").exits(0, `warning: policy puts "chat" under a hard budget`)
}
