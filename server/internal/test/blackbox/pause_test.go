package blackbox

import (
	"testing"
	"time"

	. "github.com/weir-limits/weir/server/internal/test/servertest"
)

var (
	pause  = M{"disabled": true}
	resume = M{"disabled": false}
)

func TestAPauseRefusesNewRequestsAndLetsOpenOnesSettle(t *testing.T) {
	Both(t, func(t *testing.T, w *Weir) {
		root := w.Group(M{"metadata": M{"external_entity_id": "root", "layer": "org"}}, Policy(List(Limit("TOKEN", "DAY", 1000))))
		group := w.Group(Under(root))
		key, other, asEve := w.Key(group, M{"user_id": "ann"}), w.Key(w.Group()), M{"end_user": "eve"}
		// A nearer record does not hide the pause on the root's.
		w.Write("PUT", Groups+"/"+group+"/end_users/eve", M{})
		for _, c := range []struct{ path, param, message string }{
			{Groups + "/" + root, "api_key", `The org "` + root + `" is disabled.`},
			{keyPath(group, key), "api_key", `The key "` + prefixOf(key) + `" is disabled.`},
			{"/v1/gateway/users/ann", "api_key", `The user "ann" is disabled.`},
			{Groups + "/" + root + "/end_users/eve", "end_user", `The end_user "eve" is disabled.`},
		} {
			open := w.Reserve(key, 100, asEve)
			w.Do("PATCH", c.path, M{}).Is(400)
			w.Write("PATCH", c.path, pause).Has("disabled", true)
			w.FlushRedis()
			w.B.Admit(key, 1, asEve).Is(403, code, "disabled", param, c.param, "error.message", c.message)
			w.B.Admit(other, 1, asEve).Is(200)
			listed := rpc(w.B, "AdmissionService/ListAllowedModels", M{"api_key": key})
			equal(t, "the list of models is refused", listed.Text("denial.code") == "disabled", c.param == "api_key")
			w.B.Settle(open, 10).Is(200)
			w.Get("/v1/audit-log").Has("items.0.spec.disabled", true)
			w.Write("PATCH", c.path, resume).Has("disabled", Absent)
		}
		w.B.Admit(key, 0, asEve).Is(200, left, 960)
	})
}

func TestAPutLeavesAPauseAndAPauseLeavesTheLimits(t *testing.T) {
	t.Parallel()
	w := Embedded(t)
	for _, mode := range []M{Cascading, {}} {
		group := w.Group(mode, Policy(nil, M{"end_user_limits": List(RPM(5))}))
		key, records := w.Key(group, Policy(List(RPM(100)))), Groups+"/"+group+"/end_users/"
		limitOf := func(endUser string, want int) {
			t.Helper()
			w.Admit(key, 0, M{"end_user": endUser}).Is(200, "requests.limit", want)
		}
		for _, method := range []string{"PATCH", "PUT"} {
			w.Write(method, records+method, pause)
			w.Write(method, records+method, resume)
			limitOf(method, 5)
		}
		w.Write("PUT", records+"free", M{})
		w.Write("PUT", records+"free", w.Write("PATCH", records+"free", pause).Raw)
		w.Write("PATCH", records+"free", resume)
		limitOf("free", 100)

		w.Write("PATCH", records+"own", pause)
		w.Write("PUT", records+"own", M{"limits": List(RPM(7))}).Has("disabled", true)
		w.Write("PATCH", records+"own", resume)
		limitOf("own", 7)
		w.Do("PUT", records+"own", M{"limits": List(RPM(7)), "default_limits": true}).Is(400, param, "default_limits")

		w.Write("PATCH", records+"unknown", resume)
		w.Do("GET", records+"unknown", nil).Is(404)
	}
	const ann = "/v1/gateway/users/ann"
	w.Write("PUT", ann, pause)
	w.Write("PUT", ann, Policy(List(RPM(3)))).Has("disabled", true)
	w.Write("PUT", ann, resume).Has("disabled", Absent, "policy.limits.0.threshold", 3)
}

func TestALockdownRefusesEverythingAndSaysWhenItEnds(t *testing.T) {
	Both(t, func(_ *testing.T, w *Weir) {
		w.Clock.Set("2027-03-05T22:30:00Z")
		w.Price(Model, "1", "1")
		var keys []string
		for _, zero := range []M{RPM(0), TPM(0, M{"algorithm": "TOKEN_BUCKET"}), RPM(0, M{"algorithm": "LEAKY_BUCKET"}), Slots(0), Limit("TOKEN", "DAY", 0), Budget("MONTH", "0")} {
			key := w.Key(w.Group(Policy(nil, M{
				"burst": M{"multiplier": 2, "duration_seconds": 60, "triggers_per_day": 1},
				// The night runs into a dated entry.
				"schedule": List(M{"cron": "* 22-23 * * *", "limits": List(zero)}, M{"from": "2027-03-06", "until": "2027-03-06T01:00:00Z", "limits": List(zero)}),
			})))
			w.Admit(key, 0).Is(429, retry, 9000)
			w.B.Admit(key, 10, fit).Is(429, retry, 9000)
			keys = append(keys, key)
		}
		w.Admit(keys[0], 0).Has(code, "rpm_limit", "error._extra.limit", 0)

		group := w.Group(Policy(List(Budget("MONTH", "5")), M{"on_exceed": "QUEUE", "schedule": List(M{"cron": "* 22 * * *", "limits": List(Budget("MONTH", "0"))})}))
		w.Write("POST", "/v1/gateway/grants", M{"group_id": group, "type": "COST", "unit": "MONTH", "usd": "1", "idempotency_key": "k"})
		w.Admit(w.Key(group), 1).Is(429, code, "budget_limit", retry, 1800)
		counters(w.Client, "group_id="+group).Has("items.0.limit_usd", "0")

		w.Clock.Advance(9000 * time.Second)
		for _, key := range keys {
			w.B.Admit(key, 10).Is(200)
		}
		w.Do("PATCH", Groups+"/"+group, Policy(List(RPM(0)))).Is(400, param, "policy.limits[0].threshold")
		for _, bad := range []M{RPM(0, M{"soft": true}), RPM(-1), {"type": "REQUEST", "unit": "MINUTE"}} {
			w.Do("PATCH", Groups+"/"+group, Policy(nil, M{"schedule": List(M{"cron": "* * * * *", "limits": List(bad)})})).Is(400, param, "policy.schedule[0].limits[0].threshold")
		}
	})
}
