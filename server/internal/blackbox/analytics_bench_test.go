package blackbox

import (
	"database/sql"
	_ "embed"
	"flag"
	"testing"
	"time"

	"github.com/weir-limits/weir/server/internal/catalog"
	"github.com/weir-limits/weir/server/internal/server"
	. "github.com/weir-limits/weir/server/internal/servertest"
	"github.com/weir-limits/weir/server/internal/testenv"
)

var ledgerRows = flag.Int64("ledger-rows", 200_000, "rows in the ledger of BenchmarkReports")

//go:embed testdata/month_of_traffic.sql
var monthOfTraffic string

// BenchmarkReports times each report over REST, on a month of traffic in a private PostgreSQL. Its
// metric x-scan is how many times quicker that is than one plain sum of the month's rows.
func BenchmarkReports(b *testing.B) {
	database := testenv.StartPostgres(b).URL()
	w := Shared(b, func(c *server.Config) { c.Postgres = database })
	var keys, groups, paths []string
	var root, team string
	for range 10 {
		root = w.Group(Cascading, Policy(List(TPM(million*10))))
		for range 10 {
			team = w.Group(Under(root), Policy(List(RPM(1000), Limit("TOKEN", "SECOND", million), Slots(50), Budget("MONTH", "9000"))))
			for range 10 {
				keys, groups, paths = append(keys, prefixOf(w.Key(team))), append(groups, team), append(paths, "/"+root+"/"+team+"/")
			}
		}
	}
	w.Clock.Set("2026-01-31T12:34:56Z")
	start := time.Date(2026, 1, 1, 0, 0, 0, 0, time.UTC)
	db, err := sql.Open("pgx", database)
	if err != nil {
		b.Fatal(err)
	}
	defer db.Close()
	timed := func(statement string, args ...any) time.Duration {
		began := time.Now()
		if _, err := db.Exec(statement, args...); err != nil {
			b.Fatal(err)
		}
		return time.Since(began)
	}
	b.Log("generated in", timed(monthOfTraffic, *ledgerRows, start.UnixMicro(), w.Clock.Now().Sub(start).Microseconds(), keys, groups, paths, catalog.DefaultWorkspace))
	timed("VACUUM ANALYZE")

	// The servers fold in the background, once the clock has left the rows quiet.
	began := time.Now()
	for w.Number("SELECT count(*) FROM ledger_marks") > 0 {
		time.Sleep(time.Second)
	}
	w.Clock.Advance(10 * time.Minute)
	for w.Number("SELECT count(*) FROM ledger_stale WHERE due_us <= $1", w.Clock.Now().UnixMicro()) > 0 {
		time.Sleep(time.Second)
	}
	b.Log("folded in", time.Since(began))
	timed("VACUUM ANALYZE")
	b.Log("MiB of rows and of roll-ups:", w.Number("SELECT sum(pg_total_relation_size(relid))::bigint >> 20 FROM pg_partition_tree('ledger')"), w.Number("SELECT pg_total_relation_size('ledger_rollups') >> 20"))

	const month = "start_time=2026-01-01T00:00:00Z"
	const plainSum = "SELECT count(*), sum(input_tokens), sum(output_tokens), sum(cost_nanos) FROM ledger"
	w.Get(reports+"usage?"+month).Has("total.requests", *ledgerRows, "total.input_tokens", w.Number("SELECT sum(input_tokens) FROM ledger"))
	var scan time.Duration
	b.Run("plain_scan", func(b *testing.B) {
		for b.Loop() {
			timed(plainSum)
		}
		scan = b.Elapsed() / time.Duration(b.N)
	})
	for _, report := range [][2]string{
		{"month_of_a_key", "usage?dim=key&key=" + keys[0] + "&" + month},
		{"month_of_an_end_user", "usage?dim=end_user&end_user=user-7&" + month},
		{"month_of_a_subtree", "usage?group_id=" + root + "&" + month},
		{"odd_range_of_an_end_user", "usage?dim=end_user&end_user=user-7&start_time=2026-01-01T05:43:21Z"},
		{"series_of_a_day", "timeseries"},
		{"series_of_a_month", "timeseries?" + month},
		{"series_of_a_key", "timeseries?key=" + keys[0] + "&" + month},
		{"top_keys_of_a_day", "topn"},
		{"top_keys_of_a_month", "topn?by=cost&" + month},
		{"top_end_users_of_a_month", "topn?by=cost&dim=end_user&" + month},
		{"events", "events?" + month},
		{"recommendations_of_a_group", "recommendations?group_id=" + team},
		{"recommendations_100", "recommendations"},
	} {
		b.Run(report[0], func(b *testing.B) {
			for b.Loop() {
				w.Get(reports + report[1])
			}
			b.ReportMetric(float64(scan)*float64(b.N)/float64(b.Elapsed()), "x-scan")
		})
	}
}
