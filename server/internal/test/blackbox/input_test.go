package blackbox

import (
	"strings"
	"testing"

	. "github.com/weir-limits/weir/server/internal/test/servertest"
)

func TestABadGroupIsRefusedByFieldAndChangesNothing(t *testing.T) {
	Both(t, func(t *testing.T, w *Weir) {
		policy := func(fields M) M { return M{"policy": fields} }
		entry := func(fields M) M { return policy(M{"schedule": List(fields)}) }
		slugs := make([]M, 1001)
		for i := range slugs {
			slugs[i] = M{"slug": strings.Repeat("x", i%200+1) + strings.Repeat("y", i/200)}
		}
		for field, bodies := range map[string][]M{
			"metadata.external_entity_id": {{"metadata": nil}, {"metadata": M{"external_entity_id": strings.Repeat("é", 256)}}, {"metadata": M{"external_entity_id": "a\x00"}}, {"metadata": M{"external_entity_id": 7}}},
			"metadata.name":               {{"metadata": M{"external_entity_id": "a", "name": "a\nb"}}},
			"models":                      {{"models": List()}, {"models": nil}, {"models": "x"}, {"models": slugs}},
			"models[0]":                   {{"models": []any{nil}}},
			"models[1].slug":              {{"models": List(M{"slug": "a"}, M{"slug": "a"})}, {"models": List(M{"slug": "a"}, M{})}},
			"models[0].rate_limit":        {{"models": List(M{"slug": "a", "rate_limit": List()})}},
			"hierarchy.limit_enforcement": {{"hierarchy": M{"limit_enforcement": "STRICT"}}},

			"models[0].rate_limits[0].threshold": {OnModel(RPM(0)), OnModel(RPM(-1)), OnModel(RPM(1e15 + 1)), OnModel(RPM(1, M{"threshold": 1.5})), OnModel(RPM(1, M{"threshold": nil})), OnModel(RPM(1, M{"threshold": true})), OnModel(RPM(1, M{"threshold": 1e30}))},
			"models[0].rate_limits[0].type":      {OnModel(Limit("TOKENS", "MINUTE", 1)), OnModel(M{"unit": "MINUTE", "threshold": 1})},
			"models[0].rate_limits[0].unit":      {OnModel(Limit("TOKEN", "FORTNIGHT", 1)), {"models": List(M{"slug": "a", "rate_limits": List(Limit("TOKEN", "DAY", 1))})}},
			"models[0].usage_limits[0].unit":     {{"models": List(M{"slug": "a", "usage_limits": List(RPM(1))})}},
			"models[0].rate_limits[1]":           {OnModel(RPM(1), Limit("REQUEST", "SECOND", 1))},

			"policy.time_zone":                     {policy(M{"time_zone": "Mars/Base"}), policy(M{"time_zone": "Local"})},
			"policy.limits[0].unit":                {Policy(List(Budget("SECOND", "1"))), Policy(List(Limit("CONCURRENT_REQUEST", "MINUTE", 1)))},
			"policy.limits[0].usd":                 {Policy(List(Budget("DAY", "-1"))), Policy(List(Budget("DAY", "0"))), Policy(List(Budget("DAY", "9000000.01"))), Policy(List(Budget("DAY", "1e3"))), Policy(List(RPM(1, M{"usd": "1"})))},
			"policy.limits[1]":                     {Policy(List(RPM(1), RPM(2)))},
			"policy.limits[0].algorithm":           {Policy(List(Limit("TOKEN", "DAY", 1, M{"algorithm": "FIXED_WINDOW"})))},
			"policy.limits[0].alert_at_percent[0]": {Policy(List(RPM(1, M{"alert_at_percent": []int{101}})))},
			"policy.on_exceed":                     {policy(M{"on_exceed": "REJECT_WRITES"})},
			"policy.max_wait_seconds":              {policy(M{"max_wait_seconds": 61})},
			"policy.fallback_chain":                {policy(M{"on_exceed": "FALLBACK"})},
			"policy.fallback_chain[1]":             {policy(M{"fallback_chain": []string{"a", "a"}}), policy(M{"fallback_chain": []string{"a", ""}}), policy(M{"fallback_chain": []string{"a", "*"}})},
			"policy.burst.multiplier":              {policy(M{"burst": M{"multiplier": 1, "duration_seconds": 1, "triggers_per_day": 1}})},
			"policy.brake":                         {policy(M{"brake": M{"at_percent": 90}})},
			"policy.alerts.webhook_url":            {policy(M{"alerts": M{"webhook_url": "ftp://example.com"}}), policy(M{"alerts": M{"webhook_url": "example.com"}})},
			"policy.schedule[0]":                   {entry(M{}), entry(M{"cron": "* * * * *", "from": "2026-01-01"})},
			"policy.schedule[0].cron":              {entry(M{"cron": "0 25 * * *"}), entry(M{"cron": "@daily"}), entry(M{"cron": "0 0 30 2 *"})},
			"policy.schedule[0].from":              {entry(M{"from": "2026-02-30", "until": "2026-03-01"})},
			"policy.schedule[0].until":             {entry(M{"from": "2026-03-02", "until": "2026-03-01"}), entry(M{"from": "2026-03-02"})},
		} {
			for _, body := range bodies {
				reply := w.Do("POST", Groups, GroupBody(body)).Is(400, param, field, "error.type", "invalid_request_error")
				equal(t, reply.Text("error.message")+" names "+field, strings.Contains(reply.Text("error.message"), field), true)
			}
		}
		w.Get(Groups).Has("items", List())
	})
}

func TestOtherBadInputIsRefusedByField(t *testing.T) {
	Both(t, func(t *testing.T, w *Weir) {
		group := w.Group()
		key, keys := w.Key(group), Groups+"/"+group+"/api_keys"
		w.Do("POST", keys, M{"polcy": M{}}).Is(400, param, "polcy", code, "unknown_field")
		overRPC := rpc(w.Client, "KeyService/CreateKey", M{"group_id": group, "polcy": M{}}).Is(400, "code", "invalid_argument")
		equal(t, overRPC.Raw+" names the field", strings.Contains(overRPC.Raw, "polcy"), true)
		w.Do("POST", keys, `{"user_id": "a", "userId": "b"}`).Is(400, param, "user_id")
		w.Do("POST", keys, `{"name": "a", "name": "b"}`).Is(400, param, "name")
		w.Do("POST", keys, "{\"name\": \"\xff\"}").Is(400, param, "name")
		w.Do("POST", keys, M{"group_id": "other"}).Is(400, param, "group_id")
		w.Do("POST", keys, M{"expires_at": "soon"}).Is(400, param, "expires_at")
		for _, malformed := range []string{"{", "[]", "null", "{} {}", "name=a"} {
			w.Do("POST", keys, malformed).Is(400, code, "invalid_json")
		}
		w.Get(keys).Has("items.#", 1)
		w.Do("PUT", "/v1/gateway/models/a", M{"price": M{"input_usd_per_million": "-1", "output_usd_per_million": "1"}}).Is(400, param, "price.input_usd_per_million")
		w.Do("PUT", "/v1/gateway/models/a", M{"price": M{"input_usd_per_million": "1"}}).Is(400, param, "price.output_usd_per_million")
		w.Do("PATCH", "/v1/workspace", M{"billing_webhook_url": "nowhere"}).Is(400, param, "billing_webhook_url")

		for field, value := range map[string]any{"api_key": "", "model": "", "input_tokens": 1 << 31, "max_output_tokens": -1, "end_user": strings.Repeat("x", 256),
			"request_id": "\t", "lease_seconds": -1, "max_wait_seconds": -1, "dry_run": "yes", "limit": 5} {
			w.Admit(key, 0, M{field: value}).Is(400, param, field)
		}
		w.Admit(key, 0, M{"end_user": strings.Repeat("x", 64<<10)}).Is(413)
		w.Do("POST", Groups, strings.Repeat(" ", 1<<20+1)).Is(413)
		w.Do("GET", "/v1/admit", nil).Is(405)
		w.Do("GET", "/v1/nothing", nil).Is(404, code, "not_found")
	})
}
