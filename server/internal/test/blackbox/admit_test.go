package blackbox

import (
	"fmt"
	"strconv"
	"testing"
	"time"

	. "github.com/weir-limits/weir/server/internal/test/servertest"
)

func TestTheTighterOfRequestsAndTokensBinds(t *testing.T) {
	Both(t, func(t *testing.T, w *Weir) {
		limits := OnModel(RPM(60), TPM(90_000))
		equal(t, "small requests", w.Passes(65, w.Key(w.Group(limits)), 10), 60)
		equal(t, "large requests", w.Passes(10, w.Key(w.Group(limits)), 15_000), 6)
	})
}

func TestParallelAdmitsNeverOvershoot(t *testing.T) {
	Both(t, func(t *testing.T, w *Weir) {
		for _, limit := range []M{TPM(100), Limit("TOKEN", "DAY", 100), Slots(2)} {
			key := w.Key(w.Group(OnModel(limit)))
			replies := together(50, func(i int) Reply { return w.On(i).Admit(key, 40) })
			equal(t, fmt.Sprint("passes under ", limit), withStatus(200, replies), 2)
			equal(t, "denials", withStatus(429, replies), 48)
		}
	})
}

func TestRepliesCarryTheRateLimitContract(t *testing.T) {
	Both(t, func(t *testing.T, w *Weir) {
		group := w.Group(M{"metadata": M{"external_entity_id": "t7"}}, OnModel(RPM(600), TPM(1000), Limit("REQUEST", "DAY", 3)))
		key := w.Key(group)
		headers := func(r Reply, want map[string]string) {
			t.Helper()
			for name, value := range want {
				equal(t, name, r.Header.Get(name), value)
			}
		}
		allowed := w.Admit(key, 400, M{"max_output_tokens": 290}).Is(200, "allowed", true, "model", Model, "group_id", group, "external_entity_id", "t7",
			"expires_at", "2026-01-14T12:05:00Z", "warnings", List(), "tokens", M{"limit": 1000, "remaining": 310, "reset_seconds": 60},
			"requests", M{"limit": 3, "remaining": 2, "reset_seconds": 12 * 3600})
		headers(allowed, map[string]string{"X-RateLimit-Limit-Tokens": "1000", "X-RateLimit-Remaining-Tokens": "310", "X-RateLimit-Reset-Tokens": "60s", "X-RateLimit-Remaining-Requests": "2", "Retry-After": ""})

		w.Clock.Advance(51500 * time.Millisecond)
		denied := w.B.Admit(key, 311).Is(429, "@this", M{"allowed": false, "error": M{
			"type": "rate_limit_error", "code": "tpm_limit", "param": nil, "retry_after_seconds": 9,
			"message": "The group limit of 1000 tokens a minute has 310 left and this request needs 311; retry in 9 s.",
			"_extra":  M{"layer": "group", "scope_id": group, "counter": "tpm", "limit": 1000, "remaining": 310, "reset_seconds": 9}}})
		headers(denied, map[string]string{"Retry-After": "9", "Retry-After-Ms": "8500", "X-RateLimit-Reset-Tokens": "9s", "X-RateLimit-Limit-Requests": "3",
			"X-Weir-Limit-Layer": "group", "X-Weir-Limit-Group": group, "X-Weir-Limit-Counter": "tpm", "X-Should-Retry": ""})
		overRPC := rpc(w.Client, "AdmissionService/Admit", AdmitBody(key, 311)).Is(200, "allowed", false, "denial.status", 429, "denial.headers.Retry-After-Ms", "8500")
		denied.Has("@this", JSON(overRPC.Text("denial.body")))

		headers(w.Admit(key, 1001).Is(429, code, "request_too_large", retry, nil), map[string]string{"Retry-After": "", "Retry-After-Ms": "", "X-Should-Retry": "false"})
		equal(t, "passes", w.Passes(2, key, 155), 2)
		// Two limits are full, and the one with the longer wait is named.
		headers(w.Admit(key, 1).Is(429, code, "rpd_limit", "error.type", "insufficient_quota"), map[string]string{"X-Should-Retry": "false", "Retry-After": "43149"})
	})
}

func TestADryRunTakesNothing(t *testing.T) {
	Both(t, func(t *testing.T, w *Weir) {
		key := w.Key(w.Group(OnModel(TPM(100), Slots(1))))
		w.Admit(key, 100, dryRun).Is(200, "reservation", "", left, 100)
		w.Reserve(key, 100)
		w.Admit(key, 0, dryRun).Is(429, code, "tpm_limit")
	})
}

func TestARetriedAdmitGetsTheSameReservation(t *testing.T) {
	Both(t, func(t *testing.T, w *Weir) {
		group := w.Group(OnModel(TPM(100)))
		key, id := w.Key(group), M{"request_id": "r-1", "lease_seconds": 10}
		replies := together(10, func(i int) Reply { return w.On(i).Admit(key, 40, id) })
		first := replies[0].Text("reservation")
		for _, reply := range replies {
			reply.Is(200, "reservation", first, left, 60)
		}
		w.Admit(w.Key(group), 10, id).Is(200, left, 50)

		// Once it has closed, by a Settle or by its lease, the id is free again.
		w.Settle(first, 10).Is(200)
		second := w.Admit(key, 10, id).Is(200, left, 70).Text("reservation")
		w.Clock.Advance(10 * time.Second)
		third := w.B.Admit(key, 10, id).Is(200, left, 60).Text("reservation")
		for _, reservation := range []string{second, third} {
			w.Settle(reservation, 0).Is(200, "duplicate", false)
		}
		w.Admit(key, 0).Is(200, left, 80)
	})
}

func TestEachAlgorithmIsExactAtItsEdges(t *testing.T) {
	Both(t, func(t *testing.T, w *Weir) {
		for _, algorithm := range algorithms {
			keyUnder := func(limit M) string { return w.Key(w.Group(Policy(List(limit), M{"algorithm": algorithm}))) }
			equal(t, algorithm+" at 1 RPM", w.Passes(3, keyUnder(RPM(1)), 0), 1)
			key := keyUnder(TPM(100))
			equal(t, algorithm+" at 100 TPM", w.Passes(3, key, 100), 1)
			w.Admit(key, 0).Is(429, code, "tpm_limit")

			key = keyUnder(TPM(10))
			w.Reserve(key, 5)
			w.Admit(key, 100).Is(429, code, "request_too_large")
			if algorithm == "LEAKY_BUCKET" {
				w.Admit(key, 5).Is(429, retry, 30)
				w.Clock.Advance(30 * time.Second)
			}
			w.Reserve(key, 5)
		}
	})
}

func TestARetryFitsAtTheQuotedTimeAndNotBefore(t *testing.T) {
	Both(t, func(t *testing.T, w *Weir) {
		for _, algorithm := range algorithms {
			for _, unit := range []string{"SECOND", "MINUTE"} {
				key := w.Key(w.Group(OnModel(Limit("TOKEN", unit, 700, M{"algorithm": algorithm}))))
				denial := w.Admit(key, 300)
				for ; denial.Status == 200; denial = w.Admit(key, 300) {
					w.Clock.Advance(23 * time.Millisecond)
				}
				wait, _ := strconv.Atoi(denial.Is(429).Header.Get("Retry-After-Ms"))
				w.Clock.Advance(time.Duration(wait-1) * time.Millisecond)
				w.B.Admit(key, 300).Is(429, retry, 1)
				w.Clock.Advance(time.Millisecond)
				w.B.Reserve(key, 300)
			}
		}
	})
}

func TestSwitchingAlgorithmGrantsNoFreshAllowance(t *testing.T) {
	Both(t, func(t *testing.T, w *Weir) {
		for _, from := range algorithms {
			group := w.Group(Policy(List(TPM(100)), M{"algorithm": from}))
			key := w.Key(group)
			w.Reserve(key, 100)
			for _, to := range algorithms {
				w.Patch(group, Policy(List(TPM(100)), M{"algorithm": to}))
				w.B.Admit(key, 1).Is(429)
			}
		}
	})
}

func TestATokenBucketHoldsItsBurstAndRefillsEvenly(t *testing.T) {
	Both(t, func(t *testing.T, w *Weir) {
		key := w.Key(w.Group(Policy(List(RPM(6, M{"algorithm": "TOKEN_BUCKET", "burst_percent": 50})), M{"algorithm": "LEAKY_BUCKET"})))
		equal(t, "passes when full", w.Passes(12, key, 0), 9)
		w.Clock.Advance(25 * time.Second)
		equal(t, "passes after 25 s", w.Passes(5, key, 0), 2)
	})
}

func TestSteadyTrafficUnderAFixedWindowIsNeverDenied(t *testing.T) {
	Both(t, func(t *testing.T, w *Weir) {
		key := w.Key(w.Group(OnModel(TPM(186, M{"algorithm": "FIXED_WINDOW"}))))
		for i := range 30 {
			w.On(i).Settle(w.On(i).Reserve(key, 31), 31).Is(200)
			w.Clock.Advance(10 * time.Second)
		}
	})
}

func TestTheDefaultEstimateIsCutToWhatCouldFit(t *testing.T) {
	Both(t, func(t *testing.T, w *Weir) {
		w.Price(Model, dollar, dollar)
		for _, limit := range []M{TPM(100), Limit("OUTPUT_TOKEN", "DAY", 90), Budget("DAY", "100.5")} {
			key := w.Key(w.Group(Policy(List(limit, Limit("TOKEN", "MONTH", 5000)), M{"default_output_tokens": 1024})))
			w.Reserve(key, 10)
			counters(w.Client, "counter=tpmo&key="+prefixOf(key)).Has("items.0.used", 100)
		}
		key := w.Key(w.Group(Policy(List(TPM(5000)), M{"default_output_tokens": 1024})))
		w.Admit(key, 10).Is(200, left, 3966)
		w.Admit(key, 10, M{"max_output_tokens": 0}).Is(200, left, 3956)
	})
}

func TestABatchAnswersEachItemOnItsOwn(t *testing.T) {
	Both(t, func(t *testing.T, w *Weir) {
		group := w.Group(OnModel(RPM(2)))
		key, queues := w.Key(group), w.Key(group, M{"policy": M{"on_exceed": "QUEUE"}})
		batch := rpc(w.Client, "AdmissionService/BatchAdmit", M{"requests": List(
			AdmitBody(key, 1), AdmitBody(key, -1), AdmitBody("nobody", 1), AdmitBody(key, 1), AdmitBody(queues, 1), AdmitBody(key, 1))}).Is(200,
			"results.0.response.allowed", true, "results.1.error.rpcCode", 3, "results.1.error.detail.param", "input_tokens",
			"results.2.response.denial.status", 401, "results.3.response.allowed", true, "results.4.mustWait", true, "results.5.response.denial.status", 429)
		settle := func(reservation string, tokens int) M {
			return M{"reservation": reservation, "usage": M{"input_tokens": tokens}}
		}
		first := batch.Text("results.0.response.reservation")
		rpc(w.B, "AdmissionService/BatchSettle", M{"requests": List(settle(first, 7), settle("junk", 1), settle(first, 9))}).Is(200,
			"results.0.response.duplicate", false, "results.1.error.rpcCode", 3, "results.2.response.duplicate", true, "results.2.response.tokens", "7")
		rpc(w.Client, "AdmissionService/BatchAdmit", M{"requests": make([]struct{}, 1001)}).Is(429, "code", "resource_exhausted")
	})
}
