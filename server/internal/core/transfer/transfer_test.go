package transfer_test

import (
	"context"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/weir-limits/weir/server/internal/core/transfer"
	"github.com/weir-limits/weir/server/internal/server"
	"github.com/weir-limits/weir/server/internal/store"
	. "github.com/weir-limits/weir/server/internal/test/servertest"
	"github.com/weir-limits/weir/server/internal/test/testenv"
)

const left = "tokens.remaining"

var dryRun = M{"dry_run": true}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func migrate(t *testing.T, dir, address string) (*transfer.Report, error) {
	return transfer.Copy(t.Context(), dir, address, func(string, int64) {})
}

func refused(t *testing.T, dir, address, want string) {
	t.Helper()
	if _, err := migrate(t, dir, address); err == nil || !strings.Contains(err.Error(), want) {
		t.Fatalf("got %v, want an error with %q", err, want)
	}
}

// stopped returns a copy of a server's folder, as it is while the server is stopped.
func stopped(t *testing.T, w *Weir) string {
	dir := t.TempDir()
	w.Restart(func() { check(t, os.CopyFS(dir, os.DirFS(w.Config.Data))) })
	return dir
}

func TestAMigratedInstallationGoesOnWhereItStopped(t *testing.T) {
	t.Parallel()
	old, receiver := Embedded(t, AllowLoopback), NewReceiver(t)
	token := old.Write("POST", "/v1/workspaces", M{"name": "moved"}).Text("token")
	c := old.As(token)
	c.Write("PATCH", "/v1/workspace", M{"billing_webhook_url": receiver.URL})
	c.Price(Model, "1000", "1000")
	group := c.Group(Policy(List(Slots(3), Limit("TOKEN", "TOTAL", 9000), Budget("MONTH", "100"))))
	c.Write("POST", "/v1/gateway/grants", M{"group_id": group, "type": "TOKEN", "unit": "TOTAL", "amount": 1000, "idempotency_key": "top-up"})
	key := c.Key(group)
	settled := c.Reserve(key, 100)
	c.Settle(settled, 1600, M{"metadata": M{"order": 7}}).Is(200)
	Eventually(t, "the event is delivered", func() bool { return len(receiver.Events()) == 1 })
	retry := M{"lease_seconds": 3600, "request_id": "again"}
	first, grown := c.Reserve(key, 300, retry), c.Reserve(key, 200, M{"lease_seconds": 3600})
	c.Do("POST", "/v1/renew", M{"reservation": grown, "max_output_tokens": 40}).Is(200)
	abandoned := c.Reserve(key, 70, M{"lease_seconds": 600})
	c.Do("POST", "/v1/renew", M{"reservation": abandoned, "max_output_tokens": 5, "lease_seconds": 1}).Is(200)
	pages := map[string]string{}
	for _, route := range []string{"/v1/workspace", "/v1/tokens", Groups, Groups + "/" + group + "/api_keys", "/v1/gateway/events", "/v1/audit-log"} {
		pages[route] = c.Get(route).Raw
	}
	dir := stopped(t, old)

	// The second start is on a new copy, and on a Redis with the counters of the first.
	start := func(w *Weir) {
		now := w.B.As(token)
		for route, was := range pages {
			now.Get(route).HasAllOf(was)
		}
		now.Admit(key, 0).Is(429, "error.code", "concurrency_limit")
		if again := w.As(token).Reserve(key, 300, retry); again != first {
			t.Error("a retry was given another reservation")
		}
		now.Settle(settled, 1).Is(200, "duplicate", true, "tokens", 1600, "cost_usd", "1.6")
		now.Settle(first, 100).Is(200, "duplicate", false, "cost_usd", "0.1")
		w.As(token).Settle(first, 999).Is(200, "duplicate", true, "tokens", 100)
		now.Admit(key, 0, dryRun).Is(200, left, 10_000-1600-100-240-75)
	}
	second := testenv.PostgresURL(t)
	w := Shared(t, AllowLoopback, func(config *server.Config) {
		report, err := migrate(t, dir, config.Postgres)
		check(t, err)
		if got := fmt.Sprint(report.Rows["ledger"], report.Reservations, report.Ledger.InputTokens, " ", report.Ledger.Cost()); got != "1 3 1600 1.6" {
			t.Errorf("the report has %s", got)
		}
	})
	start(w)
	refused(t, dir, w.Config.Postgres, "a server has started on it")
	w.Config.Postgres = second
	_, err := migrate(t, dir, w.Config.Postgres)
	check(t, err)
	w.RestartServers()
	start(w)

	// A later start must not bring the reservations back.
	w.RestartServers()
	now := w.B.As(token)
	w.Clock.Advance(11 * time.Minute)
	Eventually(t, "a lease has ended, and is charged with its growth", func() bool {
		return w.Number("SELECT count(*) FROM ledger WHERE status = 'expired' AND input_tokens + output_tokens = 75") == 1
	})
	now.Settle(grown, 210).Is(200, "duplicate", false)
	for range 3 {
		now.Admit(key, 0).Is(200, left, 10_000-1600-100-210-75)
	}
	now.Admit(key, 0).Is(429, "error.code", "concurrency_limit")
	Eventually(t, "new deliveries are numbered after the old", func() bool {
		return slices.ContainsFunc(slices.Collect(maps.Values(receiver.Events())), func(e Reply) bool { return e.Get("tokens.inputTokens").Int() == 210 })
	})
	if off := w.Number("SELECT count(*) FROM pg_trigger WHERE tgenabled <> 'O'"); off > 0 {
		t.Errorf("%d triggers were left disabled", off)
	}
}

// TestEveryTableIsCopiedOrExcused fails when a migration gives a table or a column to one dialect alone.
func TestEveryTableIsCopiedOrExcused(t *testing.T) {
	t.Parallel()
	old, address := Embedded(t), testenv.PostgresURL(t)
	report, err := migrate(t, stopped(t, old), address)
	check(t, err)
	var inFolder, inCopy string
	old.Row([]any{&inFolder}, `SELECT group_concat(t.name || '.' || c.name, ' ') FROM sqlite_schema t, pragma_table_info(t.name) c
		WHERE t.type = 'table' AND t.name NOT GLOB 'sqlite_*'`)
	(&Weir{Client: old.Client, Config: server.Config{Postgres: address}}).Row([]any{&inCopy}, `SELECT string_agg(relname || '.' || attname, ' ')
		FROM pg_class JOIN pg_attribute ON attrelid = pg_class.oid WHERE relnamespace = current_schema()::regnamespace AND relkind IN ('r', 'p')
		AND NOT relispartition AND attnum > 0 AND NOT attisdropped AND relname <> 'migrated_reservations'`)
	for _, column := range strings.Fields(inFolder + " " + inCopy) {
		table, _, _ := strings.Cut(column, ".")
		_, copied := report.Rows[table]
		if inBoth := slices.Contains(strings.Fields(inFolder), column) && slices.Contains(strings.Fields(inCopy), column); (!copied || !inBoth) && transfer.Excused[table] == "" {
			t.Errorf("%s is neither copied nor excused", column)
		}
	}
}

func TestAFailedMigrationLeavesNothingAndCanBeRunAgain(t *testing.T) {
	t.Parallel()
	old, address := Embedded(t), testenv.PostgresURL(t)
	target := &Weir{Client: old.Client, Config: server.Config{Postgres: address}}
	old.Settle(old.Reserve(old.Key(old.Group()), 5), 5).Is(200)
	refused(t, old.Config.Data, address, "another Weir is using")
	refused(t, filepath.Join(t.TempDir(), "absent"), address, "not the folder of an embedded server")
	dir := stopped(t, old)

	ctx, interrupt := context.WithCancel(t.Context())
	defer interrupt()
	_, err := transfer.Copy(ctx, dir, address, func(table string, _ int64) {
		if table == "ledger" {
			interrupt()
		}
	})
	if err == nil || target.Number("SELECT count(*) FROM documents") > 0 {
		t.Fatalf("an interrupted copy gave %v, or left rows", err)
	}

	// This column pads what it is given, which only the checksum can notice.
	target.Row(nil, "ALTER TABLE audit_log ALTER COLUMN actor TYPE char(99)")
	refused(t, dir, address, "checking audit_log: the copy's checksum differs")
	target.Row(nil, "ALTER TABLE audit_log ALTER COLUMN actor TYPE text")

	first, err := migrate(t, dir, address)
	check(t, err)
	second, err := migrate(t, dir, address)
	if check(t, err); !maps.Equal(first.Rows, second.Rows) || target.Number("SELECT sum(input_tokens)::bigint FROM ledger") != 5 {
		t.Errorf("the first copy has %v, and the second %v", first.Rows, second.Rows)
	}

	other := t.TempDir()
	db, err := store.OpenSQLite(t.Context(), other)
	check(t, err)
	_, err = db.Write.Exec("INSERT INTO installation VALUES (1, 'other', x'00', 0)")
	check(t, err)
	check(t, db.Close())
	refused(t, other, address, "another installation")
}
