package analytics

import (
	"context"
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/weir-limits/weir/server/internal/base/guard"
	"github.com/weir-limits/weir/server/internal/core/admission"
	"github.com/weir-limits/weir/server/internal/core/ledger"
	"github.com/weir-limits/weir/server/internal/store"
	"github.com/weir-limits/weir/server/internal/test/testenv"
)

var noon = time.Date(2026, 1, 14, 12, 0, 0, 0, time.UTC)

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func onBothStores(t *testing.T, test func(t *testing.T, s *Service)) {
	t.Parallel()
	for name, open := range map[string]func(*testing.T) (*store.DB, error){
		"sqlite":   func(t *testing.T) (*store.DB, error) { return store.OpenSQLite(t.Context(), t.TempDir()) },
		"postgres": func(t *testing.T) (*store.DB, error) { return store.OpenPostgres(t.Context(), testenv.PostgresURL(t)) },
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			db, err := open(t)
			must(t, err)
			defer db.Close()
			test(t, New(Config{DB: db, Ledger: ledger.New(db, time.Minute)}))
		})
	}
}

func denial(at time.Time) admission.Event {
	return admission.Event{
		Kind: admission.Denied, Time: at, Workspace: "w", Key: "wk_1", Group: "grp_1", GroupPath: "/grp_1/", Model: "acme/chat",
		Code: "rpm_limit", Layer: "group", ScopeID: "grp_1", Counter: "rpm", Limit: 10,
	}
}

func stored(t *testing.T, s *Service) (rows, times int64) {
	t.Helper()
	must(t, s.DB.Read.QueryRow("SELECT count(*), coalesce(sum(times), 0) FROM events").Scan(&rows, &times))
	return rows, times
}

func TestAMillionLikeDenialsAreOneRow(t *testing.T) {
	t.Parallel()
	counts, e := newTally(), denial(noon)
	for range 1_000_000 {
		counts.add(&e)
	}
	if rows := counts.take(noon.UnixMicro()); len(rows) != 1 || rows[0].Times != 1_000_000 || rows[0].Folded {
		t.Errorf("got %+v", rows)
	}
}

func TestCountingAKnownEventAllocatesNothing(t *testing.T) {
	s, e := &Service{tally: newTally()}, denial(noon)
	if allocations := testing.AllocsPerRun(100, func() { s.Observe(e) }); allocations != 0 {
		t.Errorf("%v allocations", allocations)
	}
}

func TestAStormOfDistinctSendersKeepsExactCountsForItsKey(t *testing.T) {
	onBothStores(t, func(t *testing.T, s *Service) {
		const storm = 9000
		for i := range storm {
			e := denial(noon)
			switch i % 3 {
			case 0:
				e.EndUser, e.Layer, e.ScopeID = fmt.Sprint(i), "end_user", fmt.Sprint(i)
			case 1:
				e.IP = fmt.Sprint(i)
			default:
				e.Model, e.Code, e.Layer, e.ScopeID, e.Counter, e.Limit = fmt.Sprint(i), "model_not_allowed", "", "", "", 0
			}
			if s.Observe(e); i%2000 == 0 {
				must(t, s.flush(t.Context(), noon))
			}
		}
		must(t, s.flush(t.Context(), noon))
		q := Query{Query: ledger.Query{Workspace: "w", Until: noon.UnixMicro() + 1, Filter: ledger.Filter{Key: "wk_1"}}}
		hits, err := s.DenialsByLimit(t.Context(), q)
		must(t, err)
		if want := []LimitHits{{"", "", storm / 3}, {"end_user", "rpm", storm / 3}, {"group", "rpm", storm / 3}}; !slices.Equal(hits, want) {
			t.Errorf("got %v, want %v", hits, want)
		}
		if rows, _ := stored(t, s); rows != rowsPerTier+3 {
			t.Errorf("%d rows", rows)
		}
	})
}

func TestMemoryIsBoundedWhileNothingIsStored(t *testing.T) {
	t.Parallel()
	const events, minutes = 75_000, 15
	counts := newTally()
	for i := range events {
		e := denial(noon.Add(time.Duration(i/(events/minutes)) * time.Minute))
		e.EndUser, e.Key, e.Group, e.Layer = fmt.Sprint(i), fmt.Sprint(i), fmt.Sprint(i), fmt.Sprint(i)
		counts.add(&e)
	}
	if len(counts.rows) > maxRows+minutes {
		t.Errorf("%d rows", len(counts.rows))
	}
	var times int64
	for _, r := range counts.take(noon.Add(time.Hour).UnixMicro()) {
		times += r.Times
	}
	if times != events || len(counts.rows)+len(counts.used) > 0 {
		t.Errorf("counted %d, and kept %d rows of %d minutes", times, len(counts.rows), len(counts.used))
	}
}

func TestEventsAreCountedOnceThroughFailedAndUnknownFlushes(t *testing.T) {
	onBothStores(t, func(t *testing.T, s *Service) {
		down, cancel := context.WithCancel(t.Context())
		cancel()
		for range 3 {
			s.Observe(denial(noon))
			if s.flush(down, noon) == nil {
				t.Fatal("a flush without a database succeeded")
			}
		}
		// The batch commits, and its writer does not hear of it.
		unsent, written := s.unsent, s.written
		must(t, s.send(t.Context(), noon))
		s.unsent, s.written = unsent, written

		replica := New(s.Config)
		replica.Observe(denial(noon.Add(time.Second)))
		must(t, replica.flush(t.Context(), noon))
		must(t, s.flush(t.Context(), noon))
		if rows, times := stored(t, s); rows != 1 || times != 4 {
			t.Errorf("%d events in %d rows, want 4 in 1", times, rows)
		}
	})
}

func TestAReportWaitsWhileTooManyOthersRun(t *testing.T) {
	t.Parallel()
	s := New(Config{DB: &store.DB{}})
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	running := 0
	var nest func(context.Context) error
	nest = func(ctx context.Context) error {
		if running++; running == maxReports {
			cancel()
		}
		return s.InTurn(ctx, fmt.Sprint(running), nest)
	}
	if err := s.InTurn(ctx, "w", nest); err == nil || running != maxReports {
		t.Errorf("%d ran at once: %v", running, err)
	}
	must(t, s.InTurn(t.Context(), "w", func(context.Context) error { return nil }))
}

func TestAnEventThatTheDatabaseRefusesIsLostAlone(t *testing.T) {
	onBothStores(t, func(t *testing.T, s *Service) {
		_, err := s.DB.Write.Exec(map[store.Dialect]string{
			store.Postgres: "ALTER TABLE events ADD CHECK (end_user <> '7')",
			store.SQLite:   "CREATE TRIGGER refuse BEFORE INSERT ON events WHEN new.end_user = '7' BEGIN SELECT raise(ABORT, 'no'); END",
		}[s.DB.Dialect])
		must(t, err)
		for i := range 20 {
			e := denial(noon)
			e.EndUser = fmt.Sprint(i)
			s.Observe(e)
		}
		if err := s.flush(t.Context(), noon); !guard.IsBug(err) {
			t.Errorf("got %v", err)
		}
		must(t, s.flush(t.Context(), noon))
		if rows, times := stored(t, s); rows != 19 || times != 19 {
			t.Errorf("%d events in %d rows, want 19", times, rows)
		}
	})
}

func TestAPanicInAReportFailsOnlyThatReport(t *testing.T) {
	t.Parallel()
	s := New(Config{DB: &store.DB{}})
	for range 2 * maxReports {
		if err := s.InTurn(t.Context(), "w", func(context.Context) error { panic("a fault") }); !guard.IsBug(err) {
			t.Errorf("got %v", err)
		}
	}
}

func BenchmarkObserve(b *testing.B) {
	for _, senders := range []int{1, 1_000_000} {
		endUsers := make([]string, senders)
		for i := range endUsers {
			endUsers[i] = fmt.Sprint("user-", i)
		}
		b.Run(fmt.Sprint("senders=", senders), func(b *testing.B) {
			s, e := &Service{tally: newTally()}, denial(noon)
			b.ReportAllocs()
			for i := 0; b.Loop(); i++ {
				e.EndUser = endUsers[i%senders]
				s.Observe(e)
			}
		})
	}
}
