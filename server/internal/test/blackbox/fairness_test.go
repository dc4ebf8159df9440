package blackbox

import (
	"database/sql"
	"testing"
	"time"

	"github.com/weir-limits/weir/server/internal/server"
	. "github.com/weir-limits/weir/server/internal/test/servertest"
	"github.com/weir-limits/weir/server/internal/test/testenv"
)

// stallSums makes every sum of the default workspace wait, on its connection, for advisory lock 11.
const stallSums = `
CREATE FUNCTION stall(workspace text) RETURNS boolean LANGUAGE plpgsql STABLE COST 10000 AS $$
BEGIN
    IF workspace = 'default' THEN PERFORM pg_advisory_xact_lock_shared(11); END IF;
    RETURN true;
END $$;
ALTER TABLE ledger_marks RENAME TO real_marks;
CREATE VIEW ledger_marks AS SELECT * FROM real_marks WHERE stall(workspace_id);
INSERT INTO real_marks VALUES ('default', 0)`

func TestSlowRebuildsOfOneWorkspaceHoldUpNoOther(t *testing.T) {
	t.Parallel()
	database := testenv.PostgresURL(t)
	w := Shared(t, func(c *server.Config) { c.Postgres = database })
	monthly := Policy(List(Limit("TOKEN", "MONTH", 100)))
	group, keys := w.Group(), make([]string, 120)
	for i := range keys {
		keys[i] = w.Key(group, monthly)
		w.Settle(w.Reserve(keys[i], 60), 60).Is(200)
	}
	other := w.NewWorkspace("other")
	otherKey := other.Key(other.Group(monthly))
	other.Settle(other.Reserve(otherKey, 50), 50).Is(200)
	open := other.Reserve(otherKey, 10)

	db, err := sql.Open("pgx", database)
	if err != nil {
		t.Fatal(err)
	}
	defer db.Close()
	db.SetMaxOpenConns(1)
	for _, statement := range []string{"SELECT pg_advisory_lock(11)", stallSums} {
		if _, err := db.Exec(statement); err != nil {
			t.Fatal(err)
		}
	}
	w.Redis.Command("FLUSHALL")
	w.Clock.Advance(time.Second)
	stalled := make(chan []Reply, 1)
	go func() {
		stalled <- together(len(keys)+20, func(i int) Reply {
			if i >= len(keys) {
				return w.Do("GET", reports+"usage", nil)
			}
			return w.Admit(keys[i], 60)
		})
	}()
	const waiting = "SELECT count(*) FROM pg_stat_activity WHERE datname = current_database() AND wait_event = 'advisory' AND query LIKE '%DISTINCT 0%'"
	Eventually(t, "its sums are stalled", func() bool { return w.Number(waiting) >= 2 })

	other.Settle(open, 20).Is(200)
	other.Admit(otherKey, 31).Is(429)
	other.Settle(other.Reserve(otherKey, 30), 30).Is(200)
	other.Get(reports+"usage").Has("total.tokens", 100)
	other.Group()
	if held := w.Number(waiting); held > 4 {
		t.Errorf("one workspace holds %d connections", held)
	}

	if err := db.Close(); err != nil {
		t.Fatal(err)
	}
	equal(t, "admitted over their quota", withStatus(200, (<-stalled)[:len(keys)]), 0)
	equal(t, "denied", withStatus(429, together(len(keys), func(i int) Reply { return w.Admit(keys[i], 41) })), len(keys))
}
