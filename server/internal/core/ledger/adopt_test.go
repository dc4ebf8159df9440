package ledger

import (
	"context"
	"database/sql"
	"os"
	"testing"
	"time"

	"github.com/pressly/goose/v3"

	"github.com/weir-limits/weir/server/internal/store"
	"github.com/weir-limits/weir/server/internal/test/testenv"
)

const (
	firstRows    = 70_000
	firstAdvance = `ON CONFLICT (workspace_id, admitted_us, nonce) DO UPDATE SET
		late = ledger.status = 'expired', status = excluded.status, ended_ms = excluded.ended_ms,
		input_tokens = excluded.input_tokens, output_tokens = excluded.output_tokens,
		cached_input_tokens = excluded.cached_input_tokens, cache_write_tokens = excluded.cache_write_tokens,
		cost_nanos = excluded.cost_nanos, request_id = excluded.request_id, metadata = excluded.metadata
	WHERE ledger.status = 'open' AND excluded.status <> 'open'
		OR ledger.status = 'expired' AND excluded.status = 'settled' AND excluded.ended_ms <= ledger.ended_ms + 86400000
	RETURNING workspace_id, admitted_us, nonce, late`
)

// inFirstFormat makes a database of format 1 whose ledger is too large to stay the default partition. It
// returns its address, and one connection that keeps its prepared statements as an old replica's does.
func inFirstFormat(t *testing.T) (address string, old *sql.DB) {
	address = testenv.PostgresURL(t)
	old, err := sql.Open("pgx", address)
	must(t, err)
	t.Cleanup(func() { must(t, old.Close()) })
	provider, err := goose.NewProvider(goose.DialectPostgres, old, os.DirFS("../../store/migrations/postgres"), goose.WithTableName("schema_migrations"))
	must(t, err)
	_, err = provider.UpTo(t.Context(), 4)
	must(t, err)
	old.SetMaxOpenConns(1)
	exec(t, old, `INSERT INTO ledger SELECT $1::bigint - n, n, 0, 0, 0, 0, 0, 1, false, 'w', 'settled', 'k', 'g', '/g/', '', '', '', '', 'm', '',
		repeat('x', 150) FROM generate_series(1, $2::int) AS n`, noon, firstRows)
	return address, old
}

func TestAnOldLedgerBecomesAPartitionInPlaceWhileOldReplicasWrite(t *testing.T) {
	t.Parallel()
	address, old := inFirstFormat(t)
	exec(t, old, "GRANT SELECT ON ledger TO PUBLIC")
	file := number(t, old, "SELECT pg_relation_filenode('ledger')")

	// Of the statement that writes a commit without details, only its second half has changed since format 1.
	oldReplica := New(&store.DB{Dialect: store.Postgres, Read: old, Write: old}, time.Minute)
	oldReplica.queries["advance"] = firstAdvance
	var written int64
	settle := func() error {
		written++
		return oldReplica.upsertAll(context.Background(), []*Entry{entryAt(noon+written, written, Settled, 1)})
	}
	must(t, settle())

	// A report is in the migration's way, and the migration must not be in Settle's meanwhile.
	watcher, err := sql.Open("pgx", address)
	must(t, err)
	defer watcher.Close()
	report, err := watcher.Begin()
	must(t, err)
	exec(t, report, "LOCK TABLE ledger IN ACCESS SHARE MODE")
	var l *Ledger
	upgraded := make(chan error)
	go func() {
		db, err := store.OpenPostgres(t.Context(), address)
		if err == nil {
			l = New(db, time.Minute)
			// A busy machine may not hand over a lock in time, and a replica would then try again.
			for range 10 {
				if err = l.Partition(t.Context(), time.UnixMicro(noon), fortyDays); err == nil {
					break
				}
			}
		}
		upgraded <- err
	}()
	awaitLock(t, watcher)
	must(t, settle())
	must(t, report.Rollback())
	for done := false; !done; {
		select {
		case err := <-upgraded:
			must(t, err)
			done = true
		case <-time.After(2 * time.Millisecond):
		}
		must(t, settle())
	}
	defer l.db.Close()

	foldAll(t, l, noon+Hour)
	must(t, settle())
	if sum := total(t, l); sum.Cost != firstRows+written {
		t.Errorf("cost %d, want %d", sum.Cost, firstRows+written)
	}
	if number(t, old, "SELECT pg_relation_filenode('ledger_until_20260116')") != file || partitionCount(t, l) != 7 {
		t.Errorf("the table was rewritten, or there are %d partitions and not 7", partitionCount(t, l))
	}
	if number(t, old, "SELECT has_table_privilege('public', 'ledger', 'SELECT')::int") != 1 {
		t.Error("a grant was lost")
	}
	must(t, l.Prune(t.Context(), time.UnixMicro(noon+42*Day), fortyDays))
	if number(t, old, "SELECT count(*) FROM pg_class WHERE relfilenode = $1::bigint::oid", file) != 0 {
		t.Error("the old table outlived its retention")
	}
}

func TestTheFenceRefusesNoRowAndSparesTheLockedScan(t *testing.T) {
	t.Parallel()
	address, _ := inFirstFormat(t)
	l := onPostgres(t, address)
	step := func() (rowsRead int64) {
		must(t, l.db.Tx(t.Context(), func(tx *sql.Tx) error {
			before := number(t, tx, rowsReadSoFar)
			stepped, err := l.adoptSome(t.Context(), tx, noon)
			if rowsRead = number(t, tx, rowsReadSoFar) - before; !stepped {
				t.Error("there was no step to take")
			}
			return err
		}))
		return rowsRead
	}
	step()
	must(t, l.Record([]*Entry{entryAt(noon+3*Day, 1, Settled, 1)}))
	if raising, checking, attaching := step(), step(), step(); raising > 100 || checking < firstRows || attaching > 100 {
		t.Errorf("the steps read %d, %d and %d rows", raising, checking, attaching)
	}
	if rows := number(t, l.db.Read, "SELECT count(*) FROM ledger_until_20260119"); rows != firstRows+1 {
		t.Errorf("%d rows", rows)
	}
}
