package blackbox

import (
	"maps"
	"regexp"
	"strings"
	"testing"

	. "github.com/weir-limits/weir/server/internal/test/servertest"
)

// withTwins adds the camelCase spelling of each of an object's names.
func withTwins(fields M) M {
	both := maps.Clone(fields)
	for name, value := range fields {
		both[regexp.MustCompile(`_.`).ReplaceAllStringFunc(name, func(s string) string { return strings.ToUpper(s[1:]) })] = value
	}
	return both
}

func TestOnlyListedBillingEventsHaveBothSpellings(t *testing.T) {
	t.Parallel()
	w := Embedded(t)
	w.Settle(w.Reserve(w.Key(w.Group()), 1), 7, M{"metadata": M{"order_id": 1}, "usage": M{"input_tokens": 7, "uses": M{"web_search": 2}}}).Is(200)
	w.Get(billingEvents).Has("items.0.tokens.inputTokens", 7, "items.0.tokens.input_tokens", 7, "items.0.endUser", nil,
		"items.0.requestMetadata", M{"order_id": 1}, "items.0.uses", M{"web_search": 2}, "pagination.hasMore", Absent)
	w.Get(reports+"requests").Has("items.0.tokens.input_tokens", 7, "items.0.tokens.inputTokens", Absent)
}

func TestAModelsConcurrencyLimitTakesAUnitThatIsNotStored(t *testing.T) {
	Both(t, func(t *testing.T, w *Weir) {
		const onModel = "models.0.rate_limits"
		slots := func(unit string, n int64) M { return Limit("CONCURRENT_REQUEST", unit, n) }
		created := w.Write("POST", Groups, GroupBody(OnModel(slots("MINUTE", 2)), Policy(List(Slots(9)))))
		group := created.Has(onModel, List(slots("SECOND", 2)), "policy.limits", List(Slots(9))).Text("id")
		w.Patch(group, OnModel(slots("SECOND", 1))).Has(onModel, List(slots("SECOND", 1)))
		w.B.Get(Groups).Has("items.0."+onModel+".0.unit", "SECOND", "items.0.effective_"+onModel+".0.unit", "SECOND", "items.0.effective_policy.limits.0.unit", Absent)
		w.Get(Groups+"/"+w.Group(Under(group))).Has(onModel, List(), "effective_"+onModel+".0.unit", "SECOND")

		rpc(w.Client, "GroupService/GetGroup", M{"group_id": group}).
			Is(200, "group.models.0.rateLimits.0.threshold", "1", "group.models.0.rateLimits.0.unit", "LIMIT_UNIT_UNSPECIFIED", "group.effectiveModels.0.rateLimits.0.unit", "LIMIT_UNIT_UNSPECIFIED")
		w.Get("/v1/config").Has("groups.0."+onModel, List(Slots(1)))
		w.Get("/v1/audit-log?id="+group).Has("items.0.spec."+onModel, List(Slots(1)))

		key := w.Key(group)
		w.Reserve(key, 0)
		w.Admit(key, 0).Is(429, code, "concurrency_limit")

		config := M{"config": M{"groups": List(M{"external_entity_id": "applied", "models": OnModel(slots("MINUTE", 3))["models"]})}}
		w.Write("POST", "/v1/config/apply", config).Has("changes.#", 1)
		w.Write("POST", "/v1/config/apply", config).Has("changes.#", 0)

		w.Do("PATCH", Groups+"/"+group, M{"models": List(M{"slug": Model, "rate_limits": List(slots("DAY", 1))})}).Is(400, param, "models[0].rate_limits[0].unit")
		w.Do("PATCH", Groups+"/"+group, Policy(List(slots("SECOND", 1)))).Is(400, param, "policy.limits[0].unit")
	})
}
