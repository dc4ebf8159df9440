package ledger

import (
	"math"
	"testing"
	"time"

	"github.com/weir-limits/weir/server/internal/store"
	"github.com/weir-limits/weir/server/internal/test/testenv"
)

func TestAWriteWhoseMarkAnOldReplicaTookIsCountedAtEveryLevel(t *testing.T) {
	t.Parallel()
	l := onPostgres(t, testenv.PostgresURL(t))
	start := time.Date(2026, 1, 1, 3, 30, 0, 0, time.UTC).UnixMicro()
	must(t, l.Record([]*Entry{entryAt(start, 1, Open, 5), entryAt(start+Hour, 2, Open, 5)}))
	foldAll(t, l, noon)
	must(t, l.Record([]*Entry{entryAt(start, 1, Settled, 10), entryAt(start+Hour, 2, Settled, 100)}))
	takeMarksAsFormat1(t, l)
	for _, then := range []func(){func() { foldAll(t, l, noon+Hour) }, func() { exec(t, l.db.Write, "DELETE FROM ledger") }, func() {}} {
		got, err := l.Recount(t.Context(), Query{Workspace: "w", From: start, Until: noon, Filter: Filter{Key: "k"}})
		if err != nil || len(got) != 1 || got[0].Cost != 110 {
			t.Errorf("got %+v, %v", got, err)
		}
		then()
	}
}

func TestABucketThatCannotBeSummedHoldsUpNoOther(t *testing.T) {
	onBothStores(t, func(t *testing.T, l, _ *Ledger) {
		exec(t, l.db.Write, map[store.Dialect]string{
			store.Postgres: "ALTER TABLE ledger_rollups ADD CHECK (workspace_id <> 'cursed')",
			store.SQLite:   "CREATE TRIGGER refuse BEFORE INSERT ON ledger_rollups WHEN new.workspace_id = 'cursed' BEGIN SELECT raise(ABORT, 'no'); END",
		}[l.db.Dialect])
		must(t, l.Record(append(entriesOf("cursed", 2, Settled), entriesOf("w", 2, Settled)...)))
		must(t, l.Fold(t.Context(), time.UnixMicro(noon)))
		if l.Fold(t.Context(), time.UnixMicro(noon+Day)) == nil {
			t.Error("the failure was not reported")
		}
		must(t, l.Fold(t.Context(), time.UnixMicro(noon+Day)))
		got, err := l.Totals(t.Context(), Query{Workspace: "cursed", Until: math.MaxInt64})
		if stale := number(t, l.db.Read, "SELECT count(*) FROM ledger_stale WHERE workspace_id = 'w'"); stale > 0 || err != nil || len(got) != 1 || got[0].Requests != 2 {
			t.Errorf("%d buckets of another workspace are stale, and its own sum is %+v, %v", stale, got, err)
		}
	})
}

func TestWorkspacesAreFoldedInTurn(t *testing.T) {
	onBothStores(t, func(t *testing.T, l, _ *Ledger) {
		backlog := entriesOf("flood", 300, Settled)
		for i, e := range backlog {
			e.Admitted -= int64(i+1) * Minute
		}
		must(t, l.Record(append(backlog, entryAt(noon-1, 1, Settled, 1))))
		must(t, l.Fold(t.Context(), time.UnixMicro(noon)))
		due, err := l.due(t.Context(), noon+Day)
		if err != nil || len(due) < 2 || due[0].workspace == due[1].workspace {
			t.Errorf("got %v, %v", due, err)
		}
	})
}
