package blackbox

import (
	"database/sql"
	_ "embed"
	"flag"
	"fmt"
	"testing"
	"time"

	"github.com/weir-limits/weir/server/internal/core/catalog"
	"github.com/weir-limits/weir/server/internal/server"
	. "github.com/weir-limits/weir/server/internal/test/servertest"
	"github.com/weir-limits/weir/server/internal/test/testenv"
)

var (
	ledgerRows = flag.Int64("ledger-rows", 200_000, "rows in the ledger of BenchmarkReports")
	ledgerKeys = flag.Int("ledger-keys", 1000, "keys in BenchmarkReports, up to 100,000; if over 1,000, each has limits of its own")
	ledgerDir  = flag.String("ledger-dir", "", "a folder in which BenchmarkReports keeps its database for the next run")
	loadFor    = flag.Duration("load-for", time.Hour, "how long BenchmarkReports loads rows before it leaves the rest to the next run")
)

//go:embed testdata/month_of_traffic.sql
var monthOfTraffic string

// busyMonth is an installation whose ledger has the traffic of January, from the keys of 100 teams in ten trees.
type busyMonth struct {
	*Weir
	db *sql.DB
	// teams has the group of each key, and roots that group's parent.
	keys, teams, roots []string
}

func (m *busyMonth) exec(statement string, args ...any) {
	if _, err := m.db.Exec(statement, args...); err != nil {
		m.T.Fatal(err)
	}
}

// startBusyMonth loads whatever the database does not have yet.
func startBusyMonth(b *testing.B) *busyMonth {
	postgres, err := testenv.RunPostgres(*ledgerDir)
	if err != nil {
		b.Fatal(err)
	}
	b.Cleanup(func() { _ = postgres.Close() })
	clock := &Clock{}
	clock.Set("2026-01-31T12:34:56Z")
	m := &busyMonth{Weir: Shared(b, func(c *server.Config) { c.Postgres, c.Clock = postgres.URL(), clock.Now })}
	if m.Clock = clock; !m.Get(Groups).Get("items.0").Exists() {
		m.plant()
	}
	for _, team := range m.Get(Groups + "?limit=1000").Get("items").Array() {
		for _, prefix := range m.Get(Groups + "/" + team.Get("id").String() + "/api_keys?limit=1000").Get("items.#.prefix").Array() {
			m.keys, m.teams = append(m.keys, prefix.String()), append(m.teams, team.Get("id").String())
			m.roots = append(m.roots, team.Get("hierarchy.parent_group_id").String())
		}
	}
	if m.db, err = sql.Open("pgx", postgres.URL()); err != nil {
		b.Fatal(err)
	}
	b.Cleanup(func() { _ = m.db.Close() })
	m.load(b)
	return m
}

func (m *busyMonth) plant() {
	models, keys := List(M{"slug": Model}), List()
	for i := range *ledgerKeys / 100 {
		if keys = append(keys, M{"name": fmt.Sprint("key-", i)}); *ledgerKeys > 1000 {
			keys[i] = plus(keys[i], Policy(List(RPM(100), Budget("MONTH", "5"))))
		}
	}
	limits := Policy(List(RPM(1000), Limit("TOKEN", "SECOND", million), Slots(50), Budget("MONTH", "9000")))
	for t := range 100 {
		name := fmt.Sprint("root-", t/10)
		root := plus(Policy(List(TPM(million*10))), M{"external_entity_id": name, "limit_enforcement": "CASCADING", "models": models})
		team := plus(limits, M{"external_entity_id": fmt.Sprint("team-", t), "parent": name, "models": models, "keys": keys})
		m.Write("POST", "/v1/config/apply", M{"config": M{"groups": List(root, team)}})
	}
}

func (m *busyMonth) load(b *testing.B) {
	began, changed := time.Now(), false
	checkTime := func(doing string) {
		if changed = true; time.Since(began) > *loadFor {
			b.Skip("-load-for has passed while", doing)
		}
	}
	var paths []string
	for i, team := range m.teams {
		paths = append(paths, "/"+m.roots[i]+"/"+team+"/")
	}
	const chunk = 250_000
	start := time.Date(2026, 1, 1, 0, 0, 0, 0, time.UTC)
	// A request's nonce is its number.
	for next := m.Number("SELECT coalesce((SELECT nonce + 1 FROM ledger WHERE workspace_id = $1 ORDER BY admitted_us DESC LIMIT 1), 0)", catalog.DefaultWorkspace); next < *ledgerRows; next += chunk {
		checkTime("storing rows")
		m.exec(monthOfTraffic, *ledgerRows, start.UnixMicro(), m.Clock.Now().Sub(start).Microseconds(), m.keys, m.teams, paths, catalog.DefaultWorkspace, next, min(next+chunk, *ledgerRows))
	}

	// The servers fold in the background, once the clock has left the rows quiet.
	for m.Number("SELECT count(*) FROM ledger_marks") > 0 {
		time.Sleep(time.Second)
	}
	// A kept database may lack a level of roll-ups that is newer than it.
	if err := m.Servers[0].API.Ledger.Fold(b.Context(), m.Clock.Now()); err != nil {
		b.Fatal(err)
	}
	if changed {
		m.exec("ANALYZE")
	}
	m.Clock.Advance(10 * time.Minute)
	for m.Number("SELECT count(*) FROM ledger_stale WHERE due_us <= $1", m.Clock.Now().UnixMicro()) > 0 {
		checkTime("folding")
		time.Sleep(time.Second)
	}
	if changed {
		m.exec("VACUUM ANALYZE")
	}
	// The counters have missed all of this traffic.
	m.FlushRedis()
	b.Log("loaded in", time.Since(began))
	b.Log("MiB of rows and of roll-ups:", m.Number("SELECT sum(pg_total_relation_size(relid))::bigint >> 20 FROM pg_partition_tree('ledger')"), m.Number("SELECT pg_total_relation_size('ledger_rollups') >> 20"))
}
