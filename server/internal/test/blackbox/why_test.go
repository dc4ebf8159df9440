package blackbox

import (
	"fmt"
	"testing"
	"time"

	. "github.com/weir-limits/weir/server/internal/test/servertest"
)

func rehearse(c *Client, fields M) Reply {
	c.T.Helper()
	return c.Do("POST", reports+"dry-run", plus(M{"model": Model}, fields))
}

func TestADeadKeysDenialsAreFiledUnderItAndItsHolderLearnsNothing(t *testing.T) {
	Both(t, func(t *testing.T, w *Weir) {
		root := w.Group()
		group := w.Group(Under(root))
		expired := w.Key(group, M{"user_id": "ann", "expires_at": w.Clock.Now().Add(time.Second)})
		revoked, replaced, paused := w.Key(group), w.Key(group), w.Key(group, M{"disabled": true})
		w.Write("DELETE", keyPath(group, revoked), nil)
		w.Write("POST", keyPath(group, replaced)+"/rotate", nil)
		w.Clock.Advance(time.Second)

		answers := func(key string) string {
			rest := w.B.Admit(key, 1).Is(401)
			rest.Header.Del("Date")
			return fmt.Sprint(rest.Raw, rest.Header, rpc(w.B, "AdmissionService/Admit", AdmitBody(key, 1)).Raw,
				rpc(w.B, "AdmissionService/ListAllowedModels", M{"api_key": key, "check_limits": true}).Raw)
		}
		// The right prefix with a wrong secret is anybody's guess, and must not be filed under the key.
		unknown := answers(prefixOf(revoked) + ".aaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaa")
		for _, key := range []string{expired, revoked, replaced} {
			equal(t, "the holder's answers", answers(key), unknown)
			w.Admit(key, 1, dryRun).Is(401)
		}
		w.Admit(paused, 1).Is(403)
		awaitEvents(w, 12)

		for reason, key := range map[string]string{"expired": expired, "revoked": revoked, "replaced": replaced} {
			w.Get(reports+"denials?key="+prefixOf(key)).Has("denials", 3, "items.#", 1, "items.0.code", "invalid_api_key", "items.0.reason", reason)
			w.Get(reports+"events?key="+prefixOf(key)).Has("items.0.reason", reason, "items.0.group_id", group)
		}
		w.Get(reports+"denials?key="+prefixOf(paused)).Has("items.0.code", "disabled", "items.0.layer", "key", "items.0.reason", Absent)
		w.Get(reports+"denials?user_id=ann").Has("denials", 3)
		w.Get(reports+"denials?group_id="+root).Has("denials", 10)
		w.Get(reports+"events").Has(`items.#(key=="")#.group_id|0`, "", `items.#(key=="")#.reason`, []string{})

		rehearse(w.B, M{"key": prefixOf(expired)}).Is(200, "allowed", false, "reason", "expired", "denial.status", 401)
		rehearse(w.B, M{"key": prefixOf(revoked)}).Is(200, "reason", "revoked")
		rehearse(w.B, M{"key": prefixOf(paused)}).Is(200, "denial.code", "disabled")
		rehearse(w.B, M{"key": prefixOf(replaced)}).Is(200, "allowed", true)

		w.Get(reports+"denials").Has(`items.#(reason=="revoked").key`, prefixOf(revoked), `items.#(code=="disabled").scope_id`, prefixOf(paused))
	})
}

func TestADryRunWithASecretsHashIsDecidedAsThatSecretWouldBe(t *testing.T) {
	t.Parallel()
	w := Embedded(t)
	group := w.Group()
	old, other := w.Key(group), w.Key(group)
	present := w.Write("POST", keyPath(group, old)+"/rotate", M{"grace_seconds": 60}).Text("api_key")
	with := func(secret string) Reply {
		return rehearse(w.Client, M{"key": prefixOf(old), "sha256": hexHash(secret)})
	}
	with(old).Is(200, "allowed", true)
	w.Clock.Advance(time.Minute)
	with(old).Is(200, "allowed", false, "reason", "replaced", "denial.status", 401)
	with(present).Is(200, "allowed", true)
	with(present+"x").Is(200, "allowed", false, "reason", "wrong")
	with(other).Is(200, "reason", "wrong")
	w.Write("DELETE", keyPath(group, old), nil)
	with(old).Is(200, "reason", "revoked")
	rehearse(w.Client, M{"key": prefixOf(other), "sha256": "beef"}).Is(400, param, "sha256")
	rehearse(w.Client, M{"group_id": group, "sha256": "beef"}).Is(400, param, "sha256")
}

func TestLimitsOfOneSizeAreToldApartByPeriodAndModel(t *testing.T) {
	Both(t, func(t *testing.T, w *Weir) {
		w.Price(Model, dollar, "0")
		group := w.Group(M{"metadata": M{"external_entity_id": "acme"}}, Policy(List(Budget("DAY", "5"), Budget("WEEK", "5"))))
		key := w.Key(group)
		grant(w.Client, "week", "COST", "WEEK", M{"group_id": group, "usd": "1"}).Is(200)
		spend(w.Client, key, 5)
		equal(t, "passed the daily budget", w.Passes(3, key, 1), 0)
		w.Clock.Advance(24 * time.Hour)
		equal(t, "passed the weekly budget", w.Passes(3, key, 1), 1)

		each := w.Key(w.Group(M{"models": List(M{"slug": "a*", "rate_limits": List(RPM(1))}, M{"slug": "b", "rate_limits": List(RPM(1))})}))
		w.Passes(3, each, 0, M{"model": "a1"})
		w.Passes(2, each, 0, M{"model": "b"})
		const since = "&start_time=2026-01-14T00:00:00Z"
		Eventually(t, "the denials are stored", func() bool { return w.Get(reports+"denials?"+since[1:]).Get("denials").Int() == 8 })
		w.B.Get(reports+"denials?group_id="+group+since).Has("items.#.unit", []string{"DAY", "WEEK"}, "items.#.denials", []int{3, 2}, "items.0.limit_usd", "5", "items.0.name", "acme")
		w.Get(reports+"events?group_id="+group+since).Has("items.#.unit", []string{"WEEK", "DAY"})
		w.Get(reports+"recommendations?group_id="+group).Has(`items.#(unit=="DAY").hits`, 3, `items.#(unit=="WEEK").hits`, 2)
		w.Get(reports+"denials?key="+prefixOf(each)).Has("items.#.limit_model", []string{"a*", "b"})
	})
}

func TestALimitOfZeroIsShownAsOne(t *testing.T) {
	Both(t, func(t *testing.T, w *Weir) {
		w.Price(Model, dollar, "0")
		prepaid := w.Group(Policy(List(Budget("TOTAL", "0"))))
		closed := w.Group(Policy(nil, M{"schedule": List(M{"cron": "* 12 * * *", "limits": List(RPM(0))})}))
		busy := w.Group(Policy(List(RPM(1))))
		w.Reserve(w.Key(busy), 0)
		w.B.Get(reports+"fullest").Has("items.#.counter.scope_id", []string{busy, prepaid, closed}, "items.#.utilization", []int{1, 1, 1})

		key := w.Key(prepaid)
		rehearse(w.Client, M{"key": prefixOf(key)}).Is(200, "denial.message", "The group limit of 0 USD in total has 0 left.", "limits.0.needs_usd", "0")
		w.Admit(key, 0).Is(429)
		w.Admit(w.Key(closed), 0).Is(429)
		awaitEvents(w, 2)
		for _, report := range []string{"denials", "events"} {
			w.Get(reports+report+"?group_id="+prepaid).Has("items.0.limit_usd", "0", "items.0.unit", "TOTAL")
			w.Get(reports+report+"?group_id="+closed).Has("items.0.limit", 0)
		}
	})
}

func TestDenialsAreSummedByTheLimitThatCausedThem(t *testing.T) {
	Both(t, func(t *testing.T, w *Weir) {
		group := w.Group(Policy(List(TPM(100)), M{"end_user_limits": List(RPM(1)), "ip_limits": List(RPM(2))}))
		key := w.Key(group)
		for i, endUser := range []string{"a", "b", "c", "d"} {
			w.Passes(i+2, key, 1, M{"end_user": endUser})
		}
		w.Passes(5, key, 1, M{"client_ip": "192.0.2.1"})
		w.Passes(2, key, 99)
		w.Admit(key, 1, M{"model": "other"}).Is(403)
		w.Admit(w.Key(w.Group()), 1, M{"model": "other"}).Is(403)
		awaitEvents(w, 17)
		w.B.Get(reports+"denials?key="+prefixOf(key)).Has("denials", 16, "items.#.denials", []int{10, 3, 2, 1},
			"items.#.layer", []string{"end_user", "ip", "group", ""}, "items.#.scope_id", []string{"", "", group, ""}, "items.#.limit", []int{1, 2, 100},
			"items.0.subjects", 4, "items.0.most_denied.#.id", []string{"d", "c", "b"}, "items.0.most_denied.0.denials", 4, "items.0.model", Model,
			"items.1.most_denied.0.id", "192.0.2.1", "items.3.code", "model_not_allowed", "items.3.most_denied.0.id", "other")
	})
}

func TestADryRunShowsEveryLimitWithItsRoomAndTakesNothing(t *testing.T) {
	Both(t, func(t *testing.T, w *Weir) {
		w.Price(Model, dollar, dollar)
		root := w.Group(Cascading, Policy(List(Budget("MONTH", "100"))))
		group := w.Group(Under(root), M{"metadata": M{"external_entity_id": "team"}},
			Policy(List(TPM(50), RPM(1, M{"soft": true})), M{"end_user_limits": List(RPM(1)), "ip_limits": List(RPM(9))}))
		w.Write("PUT", "/v1/gateway/users/ann", Policy(List(Limit("TOKEN", "DAY", 1000))))
		key := w.Key(group, M{"user_id": "ann"}, Policy(List(Slots(3))))
		caller := M{"end_user": "eve", "client_ip": "192.0.2.1", "max_output_tokens": 0}
		spend(w.Client, key, 30, caller)
		reader := tokenWith(w, "read")
		seen := func(reply Reply) map[string]string {
			limits := map[string]string{}
			for _, met := range reply.Get("limits").Array() {
				c := met.Get("counter")
				limits[c.Get("layer").String()+" "+c.Get("counter").String()] = fmt.Sprintf("%s %s%s/%s%s",
					met.Get("verdict"), met.Get("needs"), met.Get("needs_usd"), c.Get("remaining"), c.Get("remaining_usd"))
			}
			return limits
		}
		want := map[string]string{
			"key concurrency": "fits 1/3", "user tpd": "fits 75/970", "group tpm": "denies 75/20", "group rpm": "warns 1/0", "group budget": "denies 75/70",
			"end_user rpm": "denies 1/0", "ip rpm": "fits 1/8",
		}
		for range 2 {
			reply := rehearse(reader, plus(caller, M{"key": prefixOf(key), "input_tokens": 75})).Is(200, "allowed", false, "would_wait", false)
			equal(t, "the limits", fmt.Sprint(seen(reply)), fmt.Sprint(want))
			equal(t, "the denial", reply.Text("denial.body")+"\n", w.Admit(key, 75, caller, dryRun).Raw)
		}
		delete(want, "key concurrency")
		equal(t, "the limits without a key", fmt.Sprint(seen(rehearse(reader, plus(caller, M{"group_id": "team", "user_id": "ann", "input_tokens": 75})))), fmt.Sprint(want))

		small := M{"key": prefixOf(key), "input_tokens": 20, "max_output_tokens": 0}
		rehearse(reader, small).Is(200, "allowed", true, "model", Model, "warnings.0.code", "soft_limit_exceeded")
		rehearse(reader, plus(small, M{"input_tokens": 21})).Is(200, "denial.code", "tpm_limit")
		rehearse(reader, plus(small, M{"model": "other"})).Is(200, "denial.code", "model_not_allowed", "limits.#", 5)
		w.Reserve(key, 20, M{"max_output_tokens": 0})
		rehearse(reader, plus(small, M{"input_tokens": 60})).Is(200, "denial.code", "request_too_large")
		rehearse(reader, plus(small, M{"input_tokens": 40, "client_ip": "x"})).Is(400, param, "client_ip")
		rehearse(reader, M{"key": key}).Is(404, param, "key", "error.message", "No such key.")
		rehearse(reader, M{"user_id": "ann"}).Is(400, param, "key")
	})
}

func TestADryRunFollowsThePolicysActions(t *testing.T) {
	t.Parallel()
	w := Embedded(t)
	spent := func(fields ...M) M {
		key := w.Key(w.Group(fields...))
		w.Reserve(key, 1, M{"max_output_tokens": 0})
		return M{"key": prefixOf(key), "input_tokens": 1}
	}
	const verdicts = "limits.#.verdict"
	rehearse(w.Client, spent(Policy(List(Slots(1)), M{"on_exceed": "QUEUE"}))).Is(200, "allowed", false, "would_wait", true, verdicts, []string{"denies"})
	rehearse(w.Client, spent(Policy(List(RPM(1)), M{"burst": M{"multiplier": 2, "duration_seconds": 60, "triggers_per_day": 1}}))).Is(200, "allowed", true, verdicts, []string{"needs_burst"})
	rehearse(w.Client, spent(M{"models": List(M{"slug": Model, "rate_limits": List(RPM(1))}, M{"slug": "small"})},
		Policy(nil, M{"on_exceed": "FALLBACK", "fallback_chain": []string{Model, "small"}}))).Is(200, "allowed", true, "model", "small", verdicts, []string{"denies"})

	w.Price(Model, dollar, dollar)
	fitted := rehearse(w.Client, plus(spent(Policy(List(Budget("DAY", "100")))), M{"fit_output": true})).Is(200, "allowed", true, verdicts, []string{"fits"})
	equal(t, "what a fitted request needs", fitted.Get("limits.0.needs_usd").Int(), 1+fitted.Get("max_output_tokens").Int())
	rehearse(w.Client, plus(spent(Policy(List(Budget("DAY", "1")), M{"on_budget_exceeded": "REJECT_WRITES"})), M{"read_only": true, "input_tokens": 0})).
		Is(200, "allowed", true, verdicts, []string{"waived"})
	budgeted := w.Key(w.Group(everyModel, Policy(List(Budget("DAY", "1")))))
	rehearse(w.Client, M{"key": prefixOf(budgeted), "model": "unpriced"}).Is(200, "denial.code", "model_not_priced", verdicts, []string{"denies"})
}
