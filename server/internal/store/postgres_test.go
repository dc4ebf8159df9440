package store

import (
	"context"
	"database/sql"
	"errors"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/weir-limits/weir/server/internal/test/testenv"
)

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func number(t *testing.T, db *sql.DB, query string, args ...any) (n int64) {
	t.Helper()
	must(t, db.QueryRowContext(t.Context(), query, args...).Scan(&n))
	return n
}

func TestReplicasMigrateAndWorkBehindPgBouncer(t *testing.T) {
	t.Parallel()
	direct := testenv.PostgresURL(t)
	pooled := testenv.StartPgBouncer(t, direct).URL()
	var replicas sync.WaitGroup
	for range 4 {
		replicas.Go(func() {
			db, err := OpenPostgres(t.Context(), pooled)
			if err != nil {
				t.Error(err)
				return
			}
			defer db.Close()
			for i := range 20 {
				if _, err := db.Write.Exec("INSERT INTO billing_outbox (workspace_id, requests) VALUES ($1, $2)", "w", []byte{byte(i)}); err != nil {
					t.Error(err)
				}
			}
		})
	}
	replicas.Wait()

	db, err := OpenPostgres(t.Context(), direct+"&pool_max_conns=2")
	must(t, err)
	defer db.Close()
	if rows := number(t, db.Read, "SELECT count(*) FROM billing_outbox"); rows != 80 {
		t.Errorf("%d rows, want 80", rows)
	}
	if number(t, db.Read, "SELECT count(*) FROM pg_locks JOIN pg_database d ON d.oid = database WHERE locktype = 'advisory' AND datname = current_database()") > 0 {
		t.Error("a lock was left in one of the pooler's sessions")
	}
	if number(t, db.Read, "SELECT count(*) FROM pg_prepared_statements") == 0 {
		t.Error("a direct connection does not prepare its statements")
	}
}

func TestMigrationAndTheFirstReleasesSessionLockExcludeEachOther(t *testing.T) {
	t.Parallel()
	address := testenv.PostgresURL(t)
	db, err := OpenPostgres(t.Context(), address)
	must(t, err)
	defer db.Close()
	old, err := sql.Open("pgx", address)
	must(t, err)
	defer old.Close()
	old.SetMaxOpenConns(1)
	locks := func() bool { return number(t, old, "SELECT pg_try_advisory_lock($1)::int", 0x77656972) == 1 }

	unlock, err := db.lockSchema(t.Context())
	must(t, err)
	if locks() {
		t.Error("the session took the lock during a migration")
	}
	if unlock(); !locks() {
		t.Fatal("the lock outlived the migration")
	}
	ctx, cancel := context.WithTimeout(t.Context(), 500*time.Millisecond)
	defer cancel()
	if err := db.migrate(ctx); !errors.Is(err, context.DeadlineExceeded) {
		t.Errorf("a migration did not wait for the session: %v", err)
	}
}

func TestAPoolOfOneIsRefused(t *testing.T) {
	_, err := OpenPostgres(t.Context(), "host=127.0.0.1 port=1 pool_max_conns=1")
	if err == nil || !strings.Contains(err.Error(), "pool_max_conns must be at least 2") {
		t.Errorf("got %v", err)
	}
}
