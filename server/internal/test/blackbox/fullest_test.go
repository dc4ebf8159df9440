package blackbox

import (
	"fmt"
	"testing"
	"time"

	"github.com/weir-limits/weir/server/internal/report/analytics"
	. "github.com/weir-limits/weir/server/internal/test/servertest"
)

func TestOneListHasTheFullestLimitsOfGroupsKeysAndUsers(t *testing.T) {
	Both(t, func(t *testing.T, w *Weir) {
		plan := w.Group(labelled("plan", "plan"), M{"models": List(M{"slug": "*", "rate_limits": List(TPM(100))}, M{"slug": "fam*", "rate_limits": List(TPM(1000))})})
		heir := w.Group(labelled("heir", "tenant"), Under(plan), everyModel)
		org := w.Group(labelled("org", "org"), Cascading, Policy(List(Limit("TOKEN", "DAY", 100)), M{"end_user_limits": List(RPM(1))}))
		team := w.Group(Under(org), Policy(List(RPM(100))))
		w.Write("PUT", "/v1/gateway/users/ann", Policy(List(Slots(2))))
		key := w.Key(team, M{"name": "bot", "user_id": "ann"}, Policy(List(TPM(40))))
		w.Key(team, Policy(List(RPM(1))))
		w.Reserve(key, 36, M{"end_user": "bo"})
		spend(w.B, w.Key(heir), 70)
		for _, model := range []string{"fam-a", "fam-b"} {
			spend(w.B, w.Key(heir), 100, M{"model": model})
		}

		const scopes = "items.#.counter.scope_id"
		w.B.Get(reports+"fullest").Has(scopes, []string{prefixOf(key), heir, "ann", org, heir, team}, "items.#.utilization", []float64{0.9, 0.7, 0.5, 0.36, 0.2, 0.01},
			"items.#.kind", []string{"key", "group", "user", "group", "group", "group"}, "items.0.name", "bot", "items.0.group_id", team,
			"items.1.counter.model", Model, "items.1.counter.source_group", plan, "items.4.counter.model", "fam*", "complete", true)
		w.Get(reports+"fullest?n=2&group_id="+org).Has(scopes, []string{prefixOf(key), org})
		w.Get(reports+"fullest?layer=org").Has(scopes, []string{org})
		w.Get(reports+"fullest?layer=group&counter=tpm").Has(scopes, []string{heir, heir})
		lead := groupToken(w.Client, team, "read")
		lead.Get(reports+"fullest").Has(scopes, []string{prefixOf(key), team})
	})
}

func TestABudgetIsProjectedInItsOwnPeriodWithItsGrants(t *testing.T) {
	Both(t, func(t *testing.T, w *Weir) {
		w.Price(Model, dollar, "0")
		// The period runs from 10 January to 10 February in Tokyo, which ends at 15:00 UTC on the 9th.
		group := w.Group(Policy(List(Budget("MONTH", "204", M{"reset_day": 10})), M{"time_zone": "Asia/Tokyo"}))
		key := w.Key(group, Policy(List(Budget("TOTAL", "0"))))
		grant(w.Client, "paid", "COST", "TOTAL", M{"key": prefixOf(key), "usd": "480"}).Is(200)
		// The customer comes on the 14th, and spends a dollar an hour.
		for range 4 {
			spend(w.Client, key, 12)
			w.Clock.Advance(12 * time.Hour)
		}
		w.B.Get(reports+"fullest").Has("items.0.counter.used_usd", "48", "items.0.projected_usd", "627", "items.0.time_zone", "Asia/Tokyo",
			"items.0.runs_out_at", "2026-01-23T00:00:00Z", "items.0.runs_out_on", "2026-01-23", "items.1.runs_out_on", "2026-02-03", "items.1.utilization", 0.1)
		grant(w.Client, "more", "COST", "MONTH", M{"group_id": group, "usd": "16"}).Is(200)
		w.Get(reports+"fullest").Has("items.0.runs_out_at", "2026-01-23T16:00:00Z", "items.0.runs_out_on", "2026-01-24", "items.0.projected_usd", "627")
		grant(w.Client, "plenty", "COST", "MONTH", M{"group_id": group, "usd": "500"}).Is(200)
		if lasting := w.Get(reports+"fullest?layer=group").Has("items.0.projected_usd", "627"); lasting.Get("items.0.runs_out_at").Value() != nil {
			t.Errorf("a budget that lasts runs out: %s", lasting.Raw)
		}

		// A month has up to 744 hours.
		w.Get(reports+"recommendations?group_id="+group).Has("items.0.peak_usd", "48", "items.0.projected_usd", "744", "items.0.basis", "projection",
			"items.0.recommended_min_usd", "1488", "items.0.recommended_max_usd", "2232")
		young := w.Get(reports+"recommendations?end_time=2026-01-15T06:00:00Z&group_id="+group).Has("items.0.basis", "too_little_history", "items.0.peak_usd", "24")
		if young.Get("items.0.recommended_min_usd").Value() != nil {
			t.Errorf("18 hours have sized a month: %s", young.Raw)
		}
	})
}

func TestADailyQuotaIsSizedForAWholeDayWhenNoneHasBeenSeen(t *testing.T) {
	t.Parallel()
	w := Embedded(t)
	group := w.Group(Policy(List(Limit("TOKEN", "DAY", 1000))))
	key := w.Key(group)
	// From noon to noon is half of two days.
	for range 4 {
		spend(w.Client, key, 10)
		w.Clock.Advance(6 * time.Hour)
	}
	w.Get(reports+"recommendations").Has("items.0.peak", 20, "items.0.projected", 40, "items.0.recommended_min", 80)
}

func TestWithTooManyLimitsToReadTheFullestAreStillFound(t *testing.T) {
	Both(t, func(t *testing.T, w *Weir) {
		limits := List(Limit("TOKEN", "MONTH", 100), RPM(10), Slots(2))
		var keys []M
		for i := range analytics.MaxProbes + 1 {
			keys = append(keys, M{"name": fmt.Sprint("key-", i), "policy": M{"limits": limits}})
		}
		applied := w.Write("POST", "/v1/config/apply", M{"config": M{"groups": List(M{"external_entity_id": "many", "models": List(M{"slug": Model}), "keys": keys})}})
		secret := func(n int) string { return applied.Text(fmt.Sprintf(`changes.#(name=="key-%d").api_key`, n)) }
		// One key has been idle for days, one is busy now, and one has no request in the ledger.
		spend(w.Client, secret(1000), 95)
		w.Clock.Advance(72 * time.Hour)
		for range 3 {
			spend(w.Client, secret(999), 1)
		}
		equal(t, "passed", w.Passes(3, secret(998), 0), 2)
		awaitEvents(w, 1)
		w.B.Get(reports+"fullest?n=3").Has("items.#.name", []string{"key-998", "key-1000", "key-999"}, "items.#.counter.counter", []string{"concurrency", "tpmo", "rpm"}, "complete", false)

		// The shortlist is kept, but its counters are read afresh.
		spend(w.Client, secret(1000), 1)
		w.B.Get(reports+"fullest?n=3").Has("items.1.utilization", 0.96)
	})
}

func TestAdviceHasRoomForWhatALimitTurnedAway(t *testing.T) {
	Both(t, func(t *testing.T, w *Weir) {
		plan := w.Group(Policy(List(RPM(2))))
		heir := w.Group(Under(plan))
		key, spaced := w.Key(heir), w.Group(Policy(List(RPM(60, M{"algorithm": "LEAKY_BUCKET"}))))
		spend(w.Client, w.Key(spaced), 1)
		spend(w.Client, key, 1)
		spend(w.B, key, 1)
		equal(t, "passed", w.Passes(9, key, 0), 0)
		awaitEvents(w, 9)
		advice := reports + "recommendations?group_id="
		w.Get(advice+plan).Has("items.0.peak", 2, "items.0.hits", 9, "items.0.heirs", 1, "items.0.recommended_min", 11, "items.0.basis", "denied_demand")
		// Taking the advice does not make it forget them.
		w.Patch(plan, Policy(List(RPM(11))))
		w.Get(advice+plan).Has("items.0.hits", 0, "items.0.recommended_min", 11)
		if reply := w.Get(advice+spaced).Has("items.0.basis", "leaky_bucket", "items.0.peak", 1); reply.Get("items.0.recommended_min").Value() != nil {
			t.Errorf("a leaky bucket has a recommended size: %s", reply.Raw)
		}
	})
}
