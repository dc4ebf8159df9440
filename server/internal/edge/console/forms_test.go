package console_test

import (
	"fmt"
	"net/http"
	"net/url"
	"strings"
	"testing"
	"time"

	st "github.com/weir-limits/weir/server/internal/test/servertest"
)

// fullPolicy sets every field that any scope's policy can have.
func fullPolicy() st.M {
	return st.M{
		"limits": st.List(st.RPM(600, st.M{"algorithm": "TOKEN_BUCKET", "burst_percent": 50}), st.Slots(20), st.Limit("OUTPUT_TOKEN", "DAY", 1e15),
			st.Budget("MONTH", "4000.000000001", st.M{"alert_at_percent": []int{80, 95}}), st.Budget("MONTH", "3500", st.M{"soft": true})),
		"end_user_limits": st.List(st.RPM(25)), "ip_limits": st.List(st.Limit("UNCACHED_INPUT_TOKEN", "SECOND", 80)), "require_end_user": false,
		"algorithm": "FIXED_WINDOW", "time_zone": "Europe/Berlin", "default_output_tokens": 0, "fit_output": false, "end_users_per_group": true,
		"on_exceed": "QUEUE", "on_budget_exceeded": "REJECT_WRITES", "max_wait_seconds": 0.25, "fallback_chain": []string{"a, b", " c"},
		"burst":    st.M{"multiplier": 1.15, "duration_seconds": 300, "triggers_per_day": 2, "cooldown_seconds": 900},
		"schedule": st.List(st.M{"cron": "0 8-17 * * 1-5", "limits": st.List(st.RPM(9))}, st.M{"from": "2026-12-24", "until": "2026-12-26T10:00:00Z"}),
		"brake":    st.M{"at_percent": 95, "limits": st.List(st.RPM(3))}, "alerts": st.M{"webhook_url": "https://example.invalid/a?b=c&d"},
	}
}

func TestSavingAnUntouchedFormChangesNothing(t *testing.T) {
	w := embedded(t)
	withTiers := fullPolicy()
	withTiers["tiers"] = st.M{"paid.plus[1]": st.M{"limits": st.List(st.RPM(250))}, "free": st.M{}}
	group := w.Group(st.M{"metadata": st.M{"external_entity_id": "x", "name": ` "A" & B `, "layer": "org"}, "policy": withTiers},
		st.OnModel(st.TPM(7), st.Slots(2), st.Budget("DAY", "0.5")))
	prefix := prefixOf(w.Key(group, st.M{"name": "k", "user_id": "ann", "models": []string{st.Model}, "policy": fullPolicy(), "expires_at": "2027-01-01T00:00:00.123Z"}))
	w.Write(http.MethodPut, "/v1/gateway/users/ann", st.M{"policy": fullPolicy()})
	w.Write(http.MethodPut, "/v1/gateway/models/a/b", st.M{"policy": fullPolicy(), "price": st.M{
		"input_usd_per_million": "0", "output_usd_per_million": "1.5", "cached_input_usd_per_million": "0", "cache_write_usd_per_million": "2",
		"cache_write_1h_usd_per_million": "3", "audio_input_usd_per_million": "4", "audio_output_usd_per_million": "5", "reasoning_usd_per_million": "6",
		"request_usd": "0.007", "fees_usd": st.M{"web_search": "0.01", "a.b[0]": "0"}, "variants": st.List(
			st.M{"above_input_tokens": 0, "price": st.M{"input_usd_per_million": "8", "reasoning_usd_per_million": "0", "fees_usd": st.M{"web_search": "0.02"}}},
			st.M{"service_tier": "flex", "above_input_tokens": 200_000, "price": st.M{}}),
	}, "price_source": "litellm", "max_output_tokens": 4096})
	w.Write(http.MethodPut, st.Groups+"/"+group+"/end_users/e", st.M{"tier": "paid.plus[1]"})
	w.Write(http.MethodPut, st.Groups+"/"+group+"/end_users/f", st.M{"limits": st.List(st.RPM(4))})

	v := signedIn(w.Client)
	for form, record := range map[string]string{
		"/group/edit?id=" + group:            st.Groups + "/" + group,
		"/key/edit?id=" + prefix:             st.Groups + "/" + group + "/api_keys/" + prefix,
		"/user/edit?id=ann":                  "/v1/gateway/users/ann",
		"/model/edit?id=a/b":                 "/v1/gateway/models/a/b",
		"/end-user/edit?id=e&group=" + group: st.Groups + "/" + group + "/end_users/e",
		"/end-user/edit?id=f&group=" + group: st.Groups + "/" + group + "/end_users/f",
		"/webhooks/edit":                     "/v1/workspace",
	} {
		before := w.Get(record).Raw
		v.open(form).submit().saved()
		w.Get(record).Has("@this", st.JSON(before))
	}
}

func TestGroupIsBuiltRowByRow(t *testing.T) {
	w := embedded(t)
	page := signedIn(w.Client).open("/").follow("New group").
		press("add models[0].rate_limits rate", "metadata.external_entity_id", "acme", "models[0].slug", st.Model, "hierarchy.limit_enforcement", "CASCADING").
		press("add models[0].usage_limits budget", "models[0].rate_limits[0].threshold", "60,000").
		press("add policy.limits quota", "models[0].usage_limits[0].threshold", "$1,200.50").
		press("add policy.limits rate").
		press("remove policy.limits[0]", "policy.limits[1].type", "CONCURRENT_REQUEST", "policy.limits[1].threshold", "3").
		submit().saved().at("/group")
	w.Get(st.Groups).Has("items.0.models", st.OnModel(st.RPM(60000), st.Budget("MONTH", "1200.50"))["models"], "items.0.policy.limits", st.List(st.Slots(3)))

	page.follow("Add subgroup").press("add policy.limits rate", "metadata.external_entity_id", "child").
		submit("policy.limits[0].type", "CONCURRENT_REQUEST", "policy.limits[0].threshold", "4").
		refuses("policy.limits[0].threshold", "4", "Child group exceeds parent group limit. “acme” allows 3 (concurrent requests), and “child” would have 4.").
		submit("policy.limits[0].threshold", "2").saved().shows(".crumbs", "acme").shows(".gauges", "0 of 2", "0 of 3", "0 of 60,000", "$0.00 of $1,200.50")
	w.Get(st.Groups).Has("items.1.hierarchy.limit_enforcement", "CASCADING", "items.1.models.0.slug", st.Model)

	page.follow("Delete group").shows("main", "2 groups").submit().at("/groups")
	w.Get(st.Groups).Has("items.#", 0)
}

func TestErrorStandsBesideItsFieldAndKeepsTheInput(t *testing.T) {
	w := embedded(t)
	policy := fullPolicy()
	policy["tiers"] = st.M{"a": st.M{}, "a.b": st.M{"limits": st.List(st.RPM(1))}}
	group := w.Group(st.M{"policy": policy}, st.OnModel(st.RPM(5)))
	before := w.Get(st.Groups + "/" + group).Raw
	form := signedIn(w.Client).open("/group/edit?id=" + group)
	for _, mistake := range [][3]string{
		{"metadata.name", strings.Repeat("n", 256), "at most 255"},
		{"models[0].slug", "", "Is required"},
		{"models[0].rate_limits[0].threshold", "lots", "Must be a number such as"},
		{"models[0].rate_limits[0].threshold", "1,5", "Must be a number such as"},
		{"models[0].rate_limits[0].threshold", "", "Is required"},
		{"policy.limits[3].threshold", "-1", "Must not be negative"},
		{"policy.limits[3].unit", "MINUTE", "MONTH or TOTAL"},
		{"policy.limits[3].alert_at_percent", "80, 101", "from 1 to 100"},
		{"policy.tiers[1].value.limits[0].threshold", "0", "Must be from 1"},
		{"policy.tiers[1].key", "a", "already in use"},
		{"policy.schedule[0].cron", "soon", "cron line"},
		{"policy.schedule[1].until", "2020-01-01", "before from"},
		{"policy.time_zone", "Mars/Olympus", "Must be"},
		{"policy.fallback_chain", "a\r\na", "Repeats"},
		{"policy.burst.multiplier", "1", "above 1"},
		{"policy.alerts.webhook_url", "ftp://example.invalid", "http or https"},
	} {
		form.submit(mistake[0], mistake[1]).refuses(mistake[0], mistake[1], mistake[2])
	}
	form.submit("policy.limits[4].soft", "").is(http.StatusBadRequest).shows(".limit > .problem", "Repeats the type and unit")
	w.Get(st.Groups+"/"+group).Has("@this", st.JSON(before))
}

func TestScheduleTemplatesApplyAtTheirTimes(t *testing.T) {
	w := embedded(t)
	group := w.Group(st.Policy(st.List(st.RPM(100))))
	v := signedIn(w.Client)
	form := v.open("/group/edit?id=" + group)
	for _, template := range []string{"office", "weekends", "nights", "dates"} {
		form = form.press("add policy.schedule " + template)
	}
	form.submit("policy.schedule[0].limits[0].threshold", "1", "policy.schedule[1].limits[0].threshold", "2", "policy.schedule[2].limits[0].threshold", "3",
		"policy.schedule[3].limits[0].threshold", "4", "policy.schedule[3].from", "2026-01-19", "policy.schedule[3].until", "2026-01-19").saved()
	for _, moment := range []struct {
		at    string
		limit int
	}{{"14T16:59", 1}, {"14T17:00", 100}, {"14T22:00", 3}, {"15T05:59", 3}, {"15T06:00", 100}, {"15T09:00", 1}, {"17T12:00", 2}, {"18T12:00", 2}, {"19T12:00", 4}} {
		w.Clock.Set("2026-01-" + moment.at + ":00Z")
		w.Get("/v1/rate-limits/counters?group_id="+group).Has("items.0.limit", moment.limit)
	}
}

func TestKeyIsShownOnceThenRotatedAndRevoked(t *testing.T) {
	w := embedded(t)
	v := signedIn(w.Client)
	minted := v.open("/group?id="+w.Group()).follow("Mint key").submit("expires_at", "tomorrow").refuses("expires_at", "tomorrow", "timestamp").
		submit("expires_at", "", "name", "Production", "user_id", "ann").is(http.StatusOK)
	first := minted.text("#secret")
	if got := minted.response.Header.Get("Cache-Control"); got != "no-store" {
		t.Errorf("Cache-Control is %q", got)
	}
	w.Reserve(first, 1)
	page := minted.follow("I have copied it").shows("h1", "Production").hides(first)
	page.follow("ann").shows("aside", "Production")
	v.open("/audit").hides(first)

	second := page.follow("Rotate").submit("grace_seconds", "300").text("#secret")
	w.Reserve(first, 1)
	w.Clock.Advance(5 * time.Minute)
	w.Admit(first, 1).Is(http.StatusUnauthorized)
	asking := page.follow("Revoke key")
	w.Reserve(second, 1)
	asking.submit().at("/group").shows("[role=status]", "revoked")
	w.Admit(second, 1).Is(http.StatusUnauthorized)
}

func TestRecordsAreCreatedAndRemovedButNeverReplacedUnseen(t *testing.T) {
	w := embedded(t)
	group := w.Group(st.Policy(nil, st.M{"tiers": st.M{"paid": st.M{"limits": st.List(st.RPM(250))}}}))
	v := signedIn(w.Client)
	for _, r := range []struct {
		form               *screen
		id, record, remove string
		field, value       string
	}{
		{v.open("/users").follow("New user policy"), "user_id", "/v1/gateway/users/", "Remove policy", "policy.on_exceed", "QUEUE"},
		{v.open("/models").follow("New model"), "slug", "/v1/gateway/models/", "Remove price and policy", "policy.time_zone", "Asia/Tokyo"},
		{v.open("/group?id=" + group).follow("Add a record"), "end_user", st.Groups + "/" + group + "/end_users/", "Remove record", "tier", "paid"},
	} {
		const id = "a/b ?#&é"
		r.form.submit().refuses(r.id, "", "Is required")
		page := r.form.submit(r.id, id, r.field, r.value).saved().shows("h1", id)
		r.form.submit(r.id, id).refuses(r.id, id, "already in use")
		w.Get(r.record+url.PathEscape(id)).Has(r.field, r.value)
		page.follow(r.remove).submit().shows("[role=status]", "Deleted")
		w.Do(http.MethodGet, r.record+url.PathEscape(id), nil).Is(http.StatusNotFound)
	}
}

func TestPriceNeedsBothInputAndOutput(t *testing.T) {
	w := embedded(t)
	v := signedIn(w.Client)
	v.open("/model/edit?id=m").submit("price.input_usd_per_million", "2.5").refuses("price.output_usd_per_million", "", "Is required").
		submit("price.output_usd_per_million", "10").saved()
	w.Get("/v1/gateway/models/m").Has("price.input_usd_per_million", "2.5", "price.output_usd_per_million", "10")
	v.open("/models").shows("tbody", "$2.50", "$10.00")
}

func TestSomeoneElsesChangeIsNotOverwrittenUnasked(t *testing.T) {
	w := embedded(t)
	group := w.Group()
	form := signedIn(w.Client).open("/group/edit?id=" + group)
	w.Patch(group, st.Policy(st.List(st.RPM(5))))
	warned := form.press("add policy.limits rate").submit("policy.limits[0].threshold", "9").is(http.StatusBadRequest).shows("[role=alert]", "Someone changed this")
	w.Get(st.Groups+"/"+group).Has("policy.limits.0.threshold", 5)
	warned.submit().saved()
	w.Get(st.Groups+"/"+group).Has("policy.limits.0.threshold", 9)
}

func TestGroupWithAThousandModelsCanBeEdited(t *testing.T) {
	w := embedded(t)
	var models []st.M
	for i := range 1000 {
		models = append(models, st.M{"slug": fmt.Sprint("m", i), "rate_limits": st.List(st.RPM(5), st.TPM(9))})
	}
	group := w.Group(st.M{"models": models})
	signedIn(w.Client).open("/group/edit?id="+group).submit("models[999].rate_limits[1].threshold", "8").saved()
	w.Get(st.Groups+"/"+group).Has("models.#", 1000, "models.999.rate_limits", st.List(st.RPM(5), st.TPM(8)))
}

func TestMalformedFormIsRefused(t *testing.T) {
	w := embedded(t)
	form := signedIn(w.Client).open("/group/new")
	for name, value := range map[string]string{
		"models[9999].slug": "m", "models[-1]": "m", "a..b": "m", "polcy.limits": "1", "metadata.name": "\xff", "_do": "remove models", "policy.limits[0].type": "NONE",
	} {
		inputs := form.inputs("metadata.external_entity_id", "a", "models[0].slug", "m")
		inputs.Set(name, value)
		form.send(http.MethodPost, "/group/new", inputs).is(http.StatusBadRequest)
	}
	form.submit("metadata.name", strings.Repeat("n", 4<<20)).is(http.StatusRequestEntityTooLarge)
	w.Get(st.Groups).Has("items.#", 0)
}
