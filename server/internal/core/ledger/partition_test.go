package ledger

import (
	"database/sql"
	"math"
	"testing"
	"time"

	"github.com/weir-limits/weir/server/internal/store"
	"github.com/weir-limits/weir/server/internal/test/testenv"
)

func partitionCount(t *testing.T, l *Ledger) int {
	t.Helper()
	existing, err := l.partitions(t.Context(), l.db.Read)
	must(t, err)
	return len(existing)
}

func TestARowWhoseTimeHasNoPartitionIsKeptAndPartitionsGoAroundIt(t *testing.T) {
	t.Parallel()
	l := onPostgres(t, testenv.PostgresURL(t))
	must(t, l.Partition(t.Context(), time.UnixMicro(noon), fortyDays))
	jumped := noon + 400*Day
	strays := []*Entry{entryAt(1, 1, Open, 1), entryAt(jumped, 2, Open, 1), entryAt(jumped+2*Day, 3, Open, 1)}
	must(t, l.Record(append(strays, entryAt(noon, 4, Settled, 1), entryAt(noon+7*Day, 5, Settled, 1))))
	if latest, err := l.Latest(t.Context()); latest != jumped+2*Day || err != nil {
		t.Errorf("the latest is %d, %v", latest, err)
	}

	must(t, l.Partition(t.Context(), time.UnixMicro(jumped), fortyDays))
	var later []*Entry
	for i := range int64(7 * 24) {
		later = append(later, entryAt(jumped+Minute+i*Hour, 10+i, Settled, 1))
	}
	must(t, l.Record(append(later, entryAt(jumped, 2, Settled, 1000))))
	if sum, inDefault := total(t, l), number(t, l.db.Read, "SELECT count(*) FROM ledger_default"); sum.Cost != 1004+7*24 || inDefault != 3 {
		t.Errorf("cost %d, with %d rows in the default partition", sum.Cost, inDefault)
	}
	if latest, err := l.Latest(t.Context()); latest != later[len(later)-1].Admitted || err != nil {
		t.Errorf("the latest is %d, %v", latest, err)
	}
}

func TestPartitionsStayFew(t *testing.T) {
	for retention, most := range map[time.Duration]int{0: 67, fortyDays: 49, 100 * 24 * time.Hour: 109, 365 * 24 * time.Hour: 55} {
		var existing []partition
		for now := noon; now < noon+5*365*Day; now += Day {
			for gap, missing := firstGap(existing, now, partitionSpan(retention)); missing; gap, missing = firstGap(existing, now, partitionSpan(retention)) {
				if len(existing) > 0 && gap.from != existing[len(existing)-1].until {
					t.Fatalf("%+v does not follow %+v", gap, existing[len(existing)-1])
				}
				existing = append(existing, gap)
			}
			for retention > 0 && existing[0].until <= now-retention.Microseconds() {
				existing = existing[1:]
			}
			if len(existing) > most || existing[len(existing)-1].until < now+lookAhead {
				t.Fatalf("a retention of %v has %d partitions, up to %+v", retention, len(existing), existing[len(existing)-1])
			}
		}
	}
}

func TestAWriteThatRacesItsPartitionIsNotRefused(t *testing.T) {
	t.Parallel()
	l, recorded := onPostgres(t, testenv.PostgresURL(t)), make(chan error)
	must(t, l.db.Tx(t.Context(), func(tx *sql.Tx) error {
		_, err := l.addPartition(t.Context(), tx, nil, noon, Day)
		go func() { recorded <- l.Record([]*Entry{entryAt(noon, 1, Settled, 5)}) }()
		awaitLock(t, l.db.Read)
		return err
	}))
	must(t, <-recorded)
	if cost := number(t, l.db.Read, "SELECT sum(cost_nanos) FROM ledger_from_20260114_0000"); cost != 5 {
		t.Errorf("cost %d, want 5", cost)
	}
}

// awaitLock returns once a session of the test's database is waiting for a lock.
func awaitLock(t *testing.T, db *sql.DB) {
	t.Helper()
	const waiting = "SELECT count(*) FROM pg_stat_activity WHERE datname = current_database() AND wait_event_type = 'Lock'"
	for deadline := time.Now().Add(time.Minute); number(t, db, waiting) == 0; time.Sleep(10 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatal("nothing waits for a lock")
		}
	}
}

// threeDays records a request for each of two workspaces on three days, and returns when the first is too old.
func threeDays(t *testing.T, l *Ledger) time.Time {
	must(t, l.Partition(t.Context(), time.UnixMicro(noon), fortyDays))
	midnight := Ceil(noon, Day)
	for _, workspace := range []string{"w", "other"} {
		entries := []*Entry{entryAt(noon-Day, 1, Settled, 1), entryAt(midnight-1, 2, Settled, 10), entryAt(midnight, 3, Settled, 100)}
		for _, e := range entries {
			e.Workspace = workspace
		}
		must(t, l.Record(entries))
	}
	now := midnight + 40*Day + Hour
	foldAll(t, l, now)
	return time.UnixMicro(now)
}

func TestPruneDeletesWholeDays(t *testing.T) {
	onBothStores(t, func(t *testing.T, l, _ *Ledger) {
		must(t, l.Prune(t.Context(), threeDays(t, l), fortyDays))
		rows, rollups := number(t, l.db.Read, "SELECT count(*) FROM ledger"), number(t, l.db.Read, "SELECT sum(requests) FROM ledger_rollups WHERE level = 35")
		if cost := total(t, l).Cost; cost != 100 || rows != 2 || rollups != 2 {
			t.Errorf("cost %d, in %d rows and roll-ups of %d", cost, rows, rollups)
		}
		if l.db.Dialect == store.Postgres && partitionCount(t, l) != 7 {
			t.Errorf("%d partitions are left of 8", partitionCount(t, l))
		}
	})
}

func TestSumsAndListsAreExactInTheMiddleOfPruning(t *testing.T) {
	t.Parallel()
	l := onPostgres(t, testenv.PostgresURL(t))
	now := threeDays(t, l)
	bySecond := Query{Workspace: "w", Until: math.MaxInt64, Step: Second}
	must(t, l.inSnapshot(t.Context(), func(tx *sql.Tx) error {
		number(t, tx, "SELECT count(*) FROM ledger_horizons")
		if l.Prune(t.Context(), now, fortyDays) == nil {
			t.Error("a partition was dropped from under a sum")
		}
		before, err := l.totals(t.Context(), tx, bySecond)
		if len(before) != 3 {
			t.Errorf("a sum that had begun finds %+v", before)
		}
		return err
	}))
	after, err := l.Totals(t.Context(), bySecond)
	must(t, err)
	events, _, err := l.Events(t.Context(), EventQuery{After: ID{Workspace: "w"}, Until: math.MaxInt64, Size: 10})
	if len(after) != 1 || total(t, l).Cost != 100 || len(events) != 1 || err != nil {
		t.Errorf("a later sum finds %+v, and the list %+v, %v", after, events, err)
	}
}

func TestPruningByAClockThatWasAheadHidesNothingNew(t *testing.T) {
	onBothStores(t, func(t *testing.T, l, _ *Ledger) {
		must(t, l.Prune(t.Context(), time.UnixMicro(noon+400*Day), fortyDays))
		must(t, l.Record([]*Entry{entryAt(noon, 1, Settled, 5)}))
		must(t, l.Fold(t.Context(), time.UnixMicro(noon)))
		if cost := total(t, l).Cost; cost != 5 {
			t.Errorf("cost %d, want 5", cost)
		}
	})
}
