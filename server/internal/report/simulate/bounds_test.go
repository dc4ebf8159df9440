package simulate_test

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"testing"
	"time"

	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
	"github.com/weir-limits/weir/server/internal/core/ledger"
	"github.com/weir-limits/weir/server/internal/core/money"
	"github.com/weir-limits/weir/server/internal/report/simulate"
	. "github.com/weir-limits/weir/server/internal/test/servertest"
)

// question asks about the default workspace as it is, up to now.
func question(w *Weir, progress func(*weirv1.SimulationProgress) error) simulate.Question {
	today := w.Servers[0].API.Catalog.Snapshot().Workspace("default")
	return simulate.Question{Today: today, Proposed: today, From: Start.UnixMicro(), Until: w.Clock.Now().UnixMicro(), Listed: 1, Within: time.Hour, Progress: progress}
}

func TestASimulationChangesNothingAndStaysWithinItsBounds(t *testing.T) {
	Both(t, func(t *testing.T, w *Weir) {
		s := &site{Client: w.Client, w: w, keys: map[string]string{}}
		s.apply(team("end_user_limit: {rpd: 100}"))
		w.Write(http.MethodPatch, "/v1/workspace", M{"alert_webhook_url": NewReceiver(t).URL})
		// These are more than a page of rows, all of one instant, with two requests for each end user.
		const endUsers = 1050
		entries, group := make([]*ledger.Entry, 2*endUsers), s.groupID("team")
		for i := range entries {
			entries[i] = &ledger.Entry{
				ID: ledger.ID{Workspace: "default", Admitted: w.Clock.Now().UnixMicro(), Nonce: int64(i - endUsers)}, Outcome: ledger.Outcome{Status: ledger.Settled, Tokens: money.Tokens{Input: 1}},
				Key: s.prefix("a"), Group: group, GroupPath: "/" + group + "/", EndUser: fmt.Sprint("user-", i/2), Model: Model,
			}
		}
		if err := w.Servers[0].API.Ledger.Record(entries); err != nil {
			t.Fatal(err)
		}
		w.Clock.Advance(time.Second)

		state := func() string {
			return fmt.Sprint(w.Number("SELECT version FROM installation"), w.Number("SELECT count(*) FROM audit_log"), w.Number("SELECT count(*) FROM ledger"),
				w.Get("/v1/config").Raw, w.Get("/v1/rate-limits/counters?end_user=user-1&group_id="+group).Raw, w.Get("/v1/webhooks/deliveries").Raw)
		}
		before := state()
		answer := s.simulate(`groups: {team: {models: ["*"], end_user_limit: {rpd: 1}, daily_budget_usd: {usd: 2000, alert_at_percent: [1]}, keys: [a, b, c]}}`, M{"limit": 3})
		answer.Has("requests", 2*endUsers, "newly_denied", endUsers, "denials.#", 3, "unlisted", endUsers-3, "denials.0.layer", "end_user", "changes", 2)
		if after := state(); after != before {
			t.Errorf("a simulation changed\n%s\nto\n%s", before, after)
		}

		simulations := w.Servers[0].API.Simulations
		t.Run("reports go on meanwhile, and a caller who leaves ends it", func(t *testing.T) {
			ctx, leave := context.WithCancel(t.Context())
			_, err := simulations.Run(ctx, question(w, func(*weirv1.SimulationProgress) error {
				w.Get("/v1/rate-limits/timeseries").Has("total.requests", len(entries), "total.denials", 0)
				leave()
				return nil
			}))
			if !errors.Is(err, context.Canceled) {
				t.Errorf("got %v", err)
			}
		})
		t.Run("it answers for what it has replayed when its time is up", func(t *testing.T) {
			q := question(w, func(*weirv1.SimulationProgress) error { time.Sleep(200 * time.Millisecond); return nil })
			q.Within = 200 * time.Millisecond
			if got, err := simulations.Run(t.Context(), q); err != nil || got.GetStoppedBy() != "max_seconds" || got.Requests != 0 || !got.EndTime.AsTime().Equal(Start) {
				t.Errorf("got %v, %v", got, err)
			}
		})
		t.Run("or when it holds too many counters", func(t *testing.T) {
			simulations.MaxSize = endUsers * 3 / 2
			got, err := simulations.Run(t.Context(), question(w, func(*weirv1.SimulationProgress) error { return nil }))
			if err != nil || got.GetStoppedBy() != "memory" || got.Requests == 0 || got.Requests >= 2*endUsers {
				t.Errorf("got %v, %v", got, err)
			}
		})

		config, week := M{"groups": List()}, 7*24*time.Hour
		end := w.Clock.Now().Truncate(time.Minute).Add(time.Minute)
		w.Do(http.MethodPost, route, M{"put_user": M{"user_id": "ann", "policy": M{}}, "end_time": stamp(Start)}).Is(http.StatusOK, "start_time", stamp(Start.Add(-week)), "requests", 0)
		for _, bad := range []struct {
			param   string
			request M
		}{
			{"config", M{}},
			{"config", M{"config": config, "put_user": M{"user_id": "ann"}}},
			{"config", M{"put_user": M{"user_id": "ann", "policy": M{}}, "prune": true}},
			{"policy.limits[0].threshold", M{"update_group": M{"group_id": group, "policy": M{"limits": List(RPM(0))}}}},
			{"limit", M{"config": config, "limit": 1001}},
			{"max_seconds", M{"config": config, "max_seconds": 601}},
			{"start_time", M{"config": config, "start_time": stamp(end)}},
			{"start_time", M{"config": config, "start_time": stamp(end.Add(-58 * week))}},
		} {
			w.Do(http.MethodPost, route, bad.request).Is(http.StatusBadRequest, "error.param", bad.param)
		}
	}, AllowLoopback)
}
