package blackbox

import (
	"testing"
	"time"

	. "github.com/weir-limits/weir/server/internal/test/servertest"
)

var chainOfThree = M{"fallback_chain": []string{Model, "hidden", "medium", "small"}}

func TestFallbackGivesEachModelTheFullCheck(t *testing.T) {
	Both(t, func(t *testing.T, w *Weir) {
		one := List(RPM(1))
		group := w.Group(M{"policy": chainOfThree, "models": List(M{"slug": Model, "rate_limits": one}, M{"slug": "medium", "rate_limits": one},
			M{"slug": "small", "rate_limits": List(RPM(2))}, M{"slug": "unlisted", "rate_limits": one})})
		w.Price("medium", dollar, dollar)
		key := w.Key(group, M{"policy": M{"on_exceed": "FALLBACK"}})
		w.Admit(key, 1).Is(200, "model", Model)
		retried := M{"request_id": "again"}
		fallen := w.B.Admit(key, 1, retried).Is(200, "model", "medium").Text("reservation")
		w.Admit(key, 1, retried).Is(200, "model", "medium", "reservation", fallen)
		w.Settle(fallen, 2).Is(200, "cost_usd", "2")
		w.Admit(key, 1, M{"model": "unlisted"}).Is(200, "model", "unlisted")
		w.Admit(key, 1, M{"model": "unlisted"}).Is(200, "model", "small")
		w.Clock.Advance(10 * time.Second)
		w.Admit(key, 1).Is(200, "model", "small")
		w.Admit(key, 1).Is(429, "error._extra.limit", 1, retry, 50)
	})
}

func TestFallbackDoesNotDodgeABudget(t *testing.T) {
	Both(t, func(t *testing.T, w *Weir) {
		w.Price(Model, "0", "0")
		w.Price("medium", dollar, dollar)
		group := w.Group(M{"models": List(M{"slug": Model, "rate_limits": List(RPM(1))}, M{"slug": "*"})}, Policy(List(Budget("DAY", "5")), chainOfThree, M{"on_exceed": "FALLBACK"}))
		key := w.Key(group)
		w.Settle(w.Reserve(key, 5, M{"model": "medium"}), 5).Is(200)
		w.Reserve(key, 1)
		w.B.Admit(key, 1).Is(429, code, "rpm_limit")
		counters(w.B, "counter=budget&group_id="+group).Has("items.0.used_usd", "5")
	})
}

func TestASoftLimitWarnsAndHidesNoHardOne(t *testing.T) {
	Both(t, func(t *testing.T, w *Weir) {
		soft := Policy(List(RPM(1, M{"soft": true})))
		for _, key := range []string{w.Key(w.Group(Policy(List(RPM(3)))), soft), w.Key(w.Group(Under(w.Group(Policy(List(RPM(3))))), soft))} {
			w.Admit(key, 0).Is(200, "warnings", List(), "requests.limit", 3)
			for i := range 2 {
				w.On(i).Admit(key, 0).Is(200, "warnings.#.code", []string{"soft_limit_exceeded"}, "warnings.0.counter", "rpm")
			}
			equal(t, "further passes", w.Passes(2, key, 0), 0)
		}
	})
}

func TestABurstIsRationedByCooldownAndDay(t *testing.T) {
	Both(t, func(t *testing.T, w *Weir) {
		burst := M{"burst": M{"multiplier": 50, "duration_seconds": 600, "triggers_per_day": 2, "cooldown_seconds": 1800}}
		key := w.Key(w.Group(Policy(List(TPM(1000)), burst)))
		fits := func(when string, want int64) {
			t.Helper()
			w.Clock.Set(when)
			w.Reserve(key, 1000)
			if want > 1000 {
				w.B.Admit(key, want-1000).Is(200, "tokens.limit", want, left, 0)
			}
			w.Admit(key, 1).Is(429, "error._extra.limit", want)
		}
		fits("2026-01-14T12:00:00Z", 50_000)
		fits("2026-01-14T12:08:00Z", 50_000)
		fits("2026-01-14T12:10:00Z", 1000)
		fits("2026-01-14T12:39:00Z", 1000)
		fits("2026-01-14T12:40:00Z", 50_000)
		fits("2026-01-14T18:00:00Z", 1000)
		fits("2026-01-15T00:00:00Z", 50_000)
	})
}

func TestABurstIsSpentOnlyOnAnAdmissionAndLiftsNoOtherScope(t *testing.T) {
	Both(t, func(t *testing.T, w *Weir) {
		group := w.Group(Policy(List(RPM(2))))
		key := w.Key(group, Policy(List(RPM(2)), M{"end_user_limits": List(RPM(3)), "burst": M{"multiplier": 2.5, "duration_seconds": 30, "triggers_per_day": 1}}))
		equal(t, "passes under the group", w.Passes(6, key, 0), 2)
		w.Clock.Advance(time.Hour)
		w.Patch(group, Policy(List(RPM(100))))
		equal(t, "passes of one end user", w.Passes(6, key, 0, as("u")), 3)
		equal(t, "passes in the rest of the burst", w.Passes(6, key, 0), 2)
	})
}

func TestAScheduleReplacesLimitsInItsTimeZone(t *testing.T) {
	Both(t, func(t *testing.T, w *Weir) {
		key := w.Key(w.Group(Policy(List(RPM(10_000)), M{"time_zone": "Europe/Berlin", "schedule": List(
			M{"cron": "0 0-7 * * *", "limits": List(RPM(500))},
			M{"cron": "0 9-18 * * 1-5", "limits": List(RPM(30_000))},
			M{"from": "2026-04-06", "until": "2026-04-12", "limits": List(RPM(200))})})))
		for i, step := range []struct {
			when string
			want int
		}{
			{"2026-03-27T06:59:59+01:00", 500},
			{"2026-03-27T07:00:00+01:00", 10_000},
			{"2026-03-28T09:00:00+01:00", 10_000},
			{"2026-03-29T03:00:00+02:00", 500},
			{"2026-03-29T07:00:00+02:00", 10_000},
			{"2026-03-30T09:00:00+02:00", 30_000},
			{"2026-03-30T18:00:00+02:00", 10_000},
			{"2026-04-06T09:00:00+02:00", 200},
			{"2026-04-12T23:59:59+02:00", 200},
			{"2026-04-13T00:00:00+02:00", 500},
		} {
			w.Clock.Set(step.when)
			w.On(i).Admit(key, 0).Is(200, "requests.limit", step.want)
		}
	})
}

func TestAScheduledLimitStartsFromRealUsageAndLiftsNoOtherScope(t *testing.T) {
	Both(t, func(t *testing.T, w *Weir) {
		key := w.Key(w.Group(Policy(List(RPM(6)))), Policy(List(), M{"schedule": List(M{"cron": "1 * * * *", "limits": List(TPM(100), RPM(50))})}))
		w.Clock.Advance(59 * time.Second)
		w.Reserve(key, 90)
		w.Clock.Advance(time.Second)
		w.B.Admit(key, 11).Is(429, layer, "key")
		equal(t, "passes under the group", w.Passes(9, key, 0), 5)
	})
}

func TestTheBrakeSlowsWorkAndASpentBudgetRejectsWrites(t *testing.T) {
	Both(t, func(t *testing.T, w *Weir) {
		w.Price(Model, dollar, dollar)
		key := w.Key(w.Group(Policy(List(Budget("MONTH", "50000"), Budget("MONTH", "47500", M{"soft": true})),
			M{"brake": M{"at_percent": 95, "limits": List(RPM(2))}, "on_exceed": "QUEUE", "on_budget_exceeded": "REJECT_WRITES"})))
		w.Settle(w.Reserve(key, 1), 47_490).Is(200)
		equal(t, "passes below the brake", w.Passes(10, key, 1), 10)
		w.Clock.Advance(time.Minute)
		open := w.Admit(key, 2499).Is(200, "warnings.0.counter", "budget", "requests.limit", 2).Text("reservation")
		w.Reserve(key, 0)
		held := waitInQueue(w, w.B, key, 1)
		w.Clock.Advance(time.Minute)
		(<-held).Is(200)

		readOnly := M{"read_only": true}
		w.Admit(key, 0).Is(429, code, "budget_limit")
		w.Admit(key, 1, readOnly).Is(429, code, "budget_limit")
		w.Reserve(key, 0, readOnly)
		w.Settle(open, 2600).Is(200, "cost_usd", "2600")

		rejects := w.Key(w.Group(Policy(List(Budget("DAY", "1")))))
		w.Reserve(rejects, 1)
		w.Admit(rejects, 0, readOnly).Is(429)
	})
}
