package ledger

import (
	"database/sql"
	"math"
	"math/rand/v2"
	"testing"
	"time"

	"github.com/weir-limits/weir/server/internal/store"
	"github.com/weir-limits/weir/server/internal/test/testenv"
)

var noon = time.Date(2026, 1, 14, 12, 0, 0, 0, time.UTC).UnixMicro()

const fortyDays = 40 * 24 * time.Hour

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func onPostgres(t testing.TB, address string) *Ledger {
	db, err := store.OpenPostgres(t.Context(), address)
	must(t, err)
	t.Cleanup(func() { must(t, db.Close()) })
	return New(db, time.Minute)
}

func onSQLite(t testing.TB) *Ledger {
	db, err := store.OpenSQLite(t.Context(), t.TempDir())
	must(t, err)
	t.Cleanup(func() { must(t, db.Close()) })
	return New(db, time.Minute)
}

// onBothStores gives a test two replicas' ledgers. With SQLite they are the same one.
func onBothStores(t *testing.T, test func(t *testing.T, a, b *Ledger)) {
	t.Parallel()
	t.Run("sqlite", func(t *testing.T) {
		t.Parallel()
		l := onSQLite(t)
		test(t, l, l)
	})
	t.Run("postgres", func(t *testing.T) {
		t.Parallel()
		l := onPostgres(t, testenv.PostgresURL(t))
		test(t, l, New(l.db, time.Minute))
	})
}

func entryAt(at, nonce int64, status Status, cost int64) *Entry {
	return &Entry{ID: ID{"w", at, nonce}, Outcome: Outcome{Status: status, Ended: at / 1000, Cost: cost}, Key: "k", Group: "g", GroupPath: "/g/", Model: "m"}
}

func entriesOf(workspace string, count int64, status Status) (entries []*Entry) {
	for i := range count {
		e := entryAt(noon+i, i, status, i)
		e.Workspace, entries = workspace, append(entries, e)
	}
	return entries
}

// foldAll folds twice, since a bucket is summed only once it has been quiet.
func foldAll(t testing.TB, l *Ledger, now int64) {
	must(t, l.Fold(t.Context(), time.UnixMicro(now-quiet[Day])))
	must(t, l.Fold(t.Context(), time.UnixMicro(now)))
}

func total(t *testing.T, l *Ledger) (sum Total) {
	t.Helper()
	totals, err := l.Totals(t.Context(), Query{Workspace: "w", Until: math.MaxInt64})
	must(t, err)
	for _, found := range totals {
		sum.Add(found)
	}
	return sum
}

func pick[T any](r *rand.Rand, from ...T) T { return from[r.IntN(len(from))] }

// takeMarksAsFormat1 does what an old replica's fold begins with. SQLite never has one beside it.
func takeMarksAsFormat1(t *testing.T, l *Ledger) {
	var ids, spans []int64
	for _, lv := range levels {
		if lv.original() {
			ids, spans = append(ids, int64(lv.id)), append(spans, lv.span)
		}
	}
	if l.db.Dialect == store.Postgres {
		exec(t, l.db.Write, `WITH taken AS (DELETE FROM ledger_marks RETURNING *) INSERT INTO ledger_stale
			SELECT DISTINCT workspace_id, level, start_us / span * span, 0 FROM taken, unnest($1::int[], $2::bigint[]) AS known (level, span)
			ON CONFLICT DO NOTHING`, ids, spans)
	}
}

// forgetLaterLevels leaves the roll-ups as format 1 would have.
func forgetLaterLevels(t *testing.T, l *Ledger) {
	for _, table := range []string{"ledger_horizons", "ledger_stale", "ledger_rollups"} {
		exec(t, l.db.Write, "DELETE FROM "+table+" WHERE level >= 40 AND level <> $1", floorLevel)
	}
}

func number(t testing.TB, db interface{ QueryRow(string, ...any) *sql.Row }, query string, args ...any) (n int64) {
	t.Helper()
	must(t, db.QueryRow(query, args...).Scan(&n))
	return n
}

func exec(t testing.TB, db interface {
	Exec(string, ...any) (sql.Result, error)
}, statement string, args ...any) {
	t.Helper()
	_, err := db.Exec(statement, args...)
	must(t, err)
}
