package ledger

import (
	"database/sql"
	"fmt"
	"strings"
	"testing"
	"time"
	_ "time/tzdata"

	"github.com/weir-limits/weir/server/internal/store"
	"github.com/weir-limits/weir/server/internal/test/testenv"
)

// rowsReadSoFar grows by each row that PostgreSQL reads in this transaction, of the ledger, its roll-ups or
// their indexes. The small tables that every sum reads alike are left out, since they would flatter a ratio.
const rowsReadSoFar = `SELECT sum(pg_stat_get_xact_tuples_returned(oid))::bigint FROM pg_class
WHERE relname ~ '^ledger' AND relname !~ 'marks|stale|horizons'`

// traffic spreads $1 requests over $2 times that are $3 apart from $4. Each comes from one of 40 end users,
// who has one address, one of 10 keys and one of its two models.
const traffic = `INSERT INTO ledger
SELECT $4::bigint + slot * $3::bigint + n, n, 0, 1, 1, 0, 0, 1, false, 'w', 'settled', 'k' || who % 10, 'g' || who % 5, '/root/g' || who % 5 || '/', '',
    'u' || who % 2, 'e' || who, 'ip' || who, 'm' || who % 20 / 10, '', ''
FROM (SELECT n, n * $2::bigint / $1::bigint AS slot, n % 40 AS who FROM generate_series(0, $1::bigint - 1) AS n) AS drawn`

func rowsRead(t *testing.T, l *Ledger, q Query) (read, requests int64) {
	must(t, l.inSnapshot(t.Context(), func(tx *sql.Tx) error {
		before := number(t, tx, rowsReadSoFar)
		totals, err := l.totals(t.Context(), tx, q)
		for _, total := range totals {
			requests += total.Requests
		}
		read = number(t, tx, rowsReadSoFar) - before
		return err
	}))
	return read, requests
}

func TestAPeriodInAnyZoneReadsWithinAHundredTimesTheRowsOfUTC(t *testing.T) {
	t.Parallel()
	l, march := onPostgres(t, testenv.PostgresURL(t)), time.Date(2026, 3, 1, 0, 0, 0, 0, time.UTC).UnixMicro()
	// Statistics are renewed only here, so that every run has the same plans.
	exec(t, l.db.Write, "ALTER TABLE ledger_rollups SET (autovacuum_enabled = false)")
	// 600,000 rows lie in the quarters of an hour in which some zone's March begins or has just begun.
	exec(t, l.db.Write, traffic, 600_000, 38*4, quarter, march-14*Hour)
	// A few more lie in each quarter of the month's last day, for daily periods.
	exec(t, l.db.Write, traffic, 48_000, 24*4, quarter, march+29*Day+20*Hour)
	exec(t, l.db.Write, "ANALYZE")
	counters := map[string]Query{
		"key": {Filter: Filter{Key: "k3"}}, "user": {Filter: Filter{User: "u1"}}, "group": {Filter: Filter{Group: "g3", Model: "m0"}},
		"subtree": {Filter: Filter{Subtree: "root"}}, "model": {Filter: Filter{Model: "m1"}},
		"end user":  {Filter: Filter{Subtree: "root"}, Split: ByEndUser, Among: []string{"e3"}},
		"address":   {Filter: Filter{Key: "k3"}, Split: ByIP, Among: []string{"ip3"}},
		"some keys": {Split: ByKey, Among: []string{"k3", "k4"}},
	}
	compare := func(now int64, daily bool) {
		// Sums read no blocks, and making those would take most of the test's time.
		must(t, l.Fold(t.Context(), time.UnixMicro(now-quiet[Day])))
		exec(t, l.db.Write, "DELETE FROM ledger_stale WHERE level = $1", blockLevel.id)
		must(t, l.Fold(t.Context(), time.UnixMicro(now)))
		exec(t, l.db.Write, "VACUUM ANALYZE ledger_rollups, ledger_stale, ledger_marks, ledger_horizons")
		worst := 0.0
		for name, q := range counters {
			var inUTC int64
			for _, zone := range []string{"UTC", "America/New_York", "Atlantic/Azores", "America/St_Johns", "Asia/Kolkata", "Asia/Kathmandu", "Pacific/Chatham", "Pacific/Kiritimati", "Etc/GMT+12"} {
				place, err := time.LoadLocation(zone)
				must(t, err)
				day := 1
				if daily {
					day = time.UnixMicro(now).In(place).Day()
				}
				q.Workspace, q.From, q.Until = "w", time.Date(2026, 3, day, 0, 0, 0, 0, place).UnixMicro(), now
				if daily && now-q.From < Hour {
					continue
				}
				read, requests := rowsRead(t, l, q)
				if zone == "UTC" {
					inUTC = read
				}
				if worst = max(worst, float64(read)/float64(inUTC)); read > 100*inUTC || requests == 0 || name == "end user" && read > 100 {
					t.Errorf("%s, daily %v, the %s in %s: %d rows read for %d requests, and %d in UTC", time.UnixMicro(now).UTC(), daily, name, zone, read, requests, inUTC)
				}
			}
		}
		t.Logf("%s, daily %v: at worst %.1f times UTC's rows", time.UnixMicro(now).UTC(), daily, worst)
	}
	compare(march+Day+Hour, false)
	compare(march+11*Day, false)
	forgetLaterLevels(t, l)
	compare(march+30*Day+20*Hour, false)
	compare(march+30*Day+20*Hour, true)
}

func TestSQLiteSumsListedValuesThroughTheSubjectIndex(t *testing.T) {
	t.Parallel()
	l := onSQLite(t)
	for _, lv := range levels {
		for _, q := range []Query{{Split: lv.subject, Among: []string{"a", "b"}}, {Filter: Filter{Group: "g", Key: "k", EndUser: "e", IP: "i"}}} {
			if lv.subject == Together {
				continue
			}
			plan := ""
			statement, args := l.sum(q, segment{0, Day, lv}, "0, "+q.Split.SQL(), "1, 2")
			must(t, store.Each(t.Context(), l.db.Read, func(rows *sql.Rows) error {
				var unused, step any
				err := rows.Scan(&unused, &unused, &unused, &step)
				plan += fmt.Sprintln(step)
				return err
			}, "EXPLAIN QUERY PLAN "+statement, args...))
			if !strings.Contains(plan, "ledger_rollups_by_subject (subject=?") {
				t.Errorf("level %d, %+v:\n%s", lv.id, q, plan)
			}
		}
	}
}
