package blackbox

import (
	"strings"
	"testing"

	. "github.com/weir-limits/weir/server/internal/test/servertest"
)

func TestASettingWithNoEffectIsSavedWithAWarning(t *testing.T) {
	t.Parallel()
	w := Embedded(t)
	w.Price("priced", "1", "1")
	w.Price("free", "0", "0")
	burst := M{"burst": M{"multiplier": 2, "duration_seconds": 5, "triggers_per_day": 1}}
	schedule := func(rpm int64) M { return M{"schedule": List(M{"cron": "* 9 * * *", "limits": List(RPM(rpm))})} }
	fallsBack := func(field string, chain ...string) M { return M{field: "FALLBACK", "fallback_chain": chain} }
	limited, budget := M{"slug": "priced", "rate_limits": List(RPM(10))}, List(Budget("MONTH", "5"))
	two := listing(M{"slug": "priced"}, M{"slug": "free"})
	for _, c := range []struct {
		want   string
		fields []M
	}{
		{"burst_unused policy.burst", []M{OnModel(RPM(10)), Policy(nil, burst)}},
		{"", []M{Policy(List(RPM(10)), burst)}},
		{"schedule_unused policy.schedule", []M{OnModel(RPM(10)), Policy(nil, schedule(20))}},
		{"", []M{OnModel(RPM(10)), Policy(nil, schedule(5))}},
		{"burst_percent_unused models", []M{OnModel(RPM(10, M{"burst_percent": 50}))}},
		{"", []M{OnModel(RPM(10, M{"burst_percent": 50})), Policy(nil, M{"algorithm": "TOKEN_BUCKET"})}},
		{"fallback_unused policy.on_exceed", []M{two, Policy(List(RPM(10)), fallsBack("on_exceed", "free"))}},
		{"fallback_unused policy.on_exceed", []M{listing(M{"slug": "gpt*", "rate_limits": List(RPM(10))}), Policy(nil, fallsBack("on_exceed", "gpt-mini"))}},
		{"", []M{listing(limited, M{"slug": "free"}), Policy(nil, fallsBack("on_exceed", "free"))}},
		{"fallback_not_allowed policy.fallback_chain", []M{listing(limited), Policy(nil, fallsBack("on_exceed", "free"))}},
		{"fallback_not_allowed policy.fallback_chain", []M{listing(limited, M{"slug": "f*"}), Policy(nil, fallsBack("on_exceed", "f*"))}},
		{"fallback_unused policy.on_budget_exceeded", []M{two, Policy(budget, fallsBack("on_budget_exceeded", "priced"))}},
		{"", []M{two, Policy(budget, fallsBack("on_budget_exceeded", "free"))}},
		{"queue_unused policy.on_budget_exceeded", []M{two, Policy(budget, M{"on_budget_exceeded": "QUEUE"})}},
		{"queue_unused policy.on_exceed", []M{Policy(nil, M{"on_exceed": "QUEUE", "max_wait_seconds": 0})}},
		{"model_not_priced policy", []M{Policy(budget)}},
		{"model_not_priced models", []M{OnModel(budget...)}},
		{"model_not_priced models", []M{Under(w.Group(two, Policy(budget)))}},
		{"model_not_priced policy", []M{listing(M{"slug": "gpt*"}), Policy(budget)}},
		{"", []M{listing(M{"slug": "pri*"}), Policy(budget)}},
		{"", []M{Policy(List(Budget("MONTH", "5", M{"soft": true})))}},
	} {
		reply := w.Write("POST", Groups, GroupBody(c.fields...))
		if code, param, warns := strings.Cut(c.want, " "); warns {
			reply.Has("warnings.#.code", []string{code}, "warnings.0.param", param)
		} else {
			reply.Has("warnings", Absent)
		}
		w.Get(Groups+"/"+reply.Text("id")).Has("warnings", Absent)
	}

	group := w.Group(listing(limited, M{"slug": "free"}, M{"slug": "other"}))
	keys := Groups + "/" + group + "/api_keys"
	minted := w.Write("POST", keys, M{"user_id": "ann"}).Has("warnings", Absent)
	for _, c := range []struct {
		method, path, code string
		body               M
	}{
		{"POST", keys, "empty_models", M{"models": []string{}}},
		{"POST", keys + "/register", "empty_models", M{"key": "own-Zq83LmXw01TbVr57KdYp29HsNc46GfJa", "models": []string{}}},
		{"PATCH", keys + "/" + minted.Text("prefix"), "empty_models", M{"models": []string{}}},
		{"POST", keys, "fallback_not_allowed", M{"models": []string{"priced"}, "policy": fallsBack("on_exceed", "free")}},
		{"POST", keys, "model_not_priced", Policy(budget)},
		{"PUT", "/v1/gateway/users/ann", "model_not_priced", Policy(budget)},
		{"PUT", "/v1/gateway/models/other", "model_not_priced", Policy(budget)},
		{"PUT", Groups + "/" + group + "/end_users/u", "model_not_priced", M{"limits": budget}},
		{"PATCH", Groups + "/" + group, "burst_unused", M{"policy": burst}},
	} {
		w.Write(c.method, c.path, c.body).Has("warnings.#.code", []string{c.code})
	}
}
