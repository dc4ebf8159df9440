package ledger

import (
	"flag"
	"fmt"
	"math"
	"math/rand/v2"
	"testing"
	"time"

	"github.com/weir-limits/weir/server/internal/test/testenv"
)

var (
	searchRows     = flag.Int64("search-rows", 200_000, "rows in the ledger of BenchmarkSearch")
	searchPostgres = flag.String("search-postgres", "", "a database that BenchmarkSearch fills once and then keeps, in place of a private one")
)

// searchTraffic spreads $1 requests over $3 microseconds from $2, each with an id of its own, from 10,000 end users of
// 1,000 keys and 500 users in 100 groups. One request in 100,000 has a group, key, user, end user and model named "rare".
const searchTraffic = `INSERT INTO ledger
SELECT at_us, n, at_us / 1000 + 900, 900, 100, 0, 0, 4500000, false, 'w', 'settled', coalesce(rare, 'key-' || who % 1000), group_id,
    '/root/' || group_id || '/', group_id, coalesce(rare, 'user-' || who % 500), coalesce(rare, 'end-user-' || who), '',
    coalesce(rare, 'model-' || who % 5), md5(at_us::text), ''
FROM (
    SELECT n, $2::bigint + n * ($3::bigint / $1::bigint) AS at_us, abs(hashint8(n + $2::bigint)::bigint) % 10000 AS who,
        CASE WHEN n % 100000 = 7 THEN 'rare' END AS rare
    FROM generate_series(0, $1::bigint - 1) AS n
) AS drawn, coalesce(rare, 'group-' || who % 100) AS group_id`

// BenchmarkSearch times a page of 100 requests under each filter, in twenty days of traffic. Its metric x-scan is how
// many times quicker that is than a search for one request id without blocks. In a private database it then times
// Settle's commit as it is, and as a multiple of that with an index for each filter.
func BenchmarkSearch(b *testing.B) {
	const days = 20
	url, first := *searchPostgres, time.Date(2026, 3, 1, 0, 0, 0, 0, time.UTC).UnixMicro()
	if url == "" {
		url = testenv.StartPostgres(b).URL()
	}
	l, now := onPostgres(b, url), first+days*Day+20*Minute
	for at := first; at < first+days*Day; at += Day {
		if number(b, l.db.Read, "SELECT count(*) FROM ledger WHERE workspace_id = 'w' AND admitted_us = $1", at) == 0 {
			must(b, l.Partition(b.Context(), time.UnixMicro(at), 0))
			exec(b, l.db.Write, searchTraffic, *searchRows/days, at, Day)
		}
	}
	exec(b, l.db.Write, "ANALYZE")
	foldAll(b, l, now)
	exec(b, l.db.Write, "VACUUM ANALYZE")
	b.Log("MiB of rows and of blocks:", number(b, l.db.Read, "SELECT sum(pg_total_relation_size(relid))::bigint >> 20 FROM pg_partition_tree('ledger')"),
		number(b, l.db.Read, "SELECT pg_total_relation_size('ledger_blocks') >> 20"))
	var oldest string
	must(b, l.db.Read.QueryRow("SELECT md5($1::bigint::text)", first).Scan(&oldest))

	var baseline float64
	timed := func(name, metric string, work func(*testing.B)) {
		b.Run(name, func(b *testing.B) {
			for b.Loop() {
				work(b)
			}
			switch each := float64(b.Elapsed()) / float64(b.N); metric {
			case "":
				baseline = each
			case "x-scan":
				b.ReportMetric(baseline/each, metric)
			default:
				b.ReportMetric(each/baseline, metric)
			}
		})
	}
	timed("scan", "", func(b *testing.B) { number(b, l.db.Read, "SELECT count(*) FROM ledger WHERE request_id = $1", oldest) })
	search := func(name string, finds bool, q EventQuery) {
		q.After.Workspace, q.Until, q.Before, q.Size = "w", math.MaxInt64, &ID{Admitted: math.MaxInt64}, max(q.Size, 100)
		timed(name, "x-scan", func(b *testing.B) {
			if events, _, err := l.Events(b.Context(), q); err != nil || finds != (len(events) > 0) {
				b.Fatalf("found %d, %v", len(events), err)
			}
		})
	}
	search("request_id", true, EventQuery{RequestID: oldest})
	for _, c := range []struct {
		name   string
		filter func(value string) Filter
	}{
		{"group", func(v string) Filter { return Filter{Subtree: v} }}, {"key", func(v string) Filter { return Filter{Key: v} }},
		{"user", func(v string) Filter { return Filter{User: v} }}, {"end-user", func(v string) Filter { return Filter{EndUser: v} }},
		{"model", func(v string) Filter { return Filter{Model: v} }},
	} {
		search(c.name+"/usual", true, EventQuery{Filter: c.filter(c.name + "-3")})
		search(c.name+"/rare", true, EventQuery{Filter: c.filter("rare")})
		search(c.name+"/absent", false, EventQuery{Filter: c.filter("absent")})
	}
	search("page_of_1000", true, EventQuery{Filter: Filter{EndUser: "end-user-3"}, Size: 1000})

	if *searchPostgres != "" {
		return
	}
	at := now
	commit := func(b *testing.B) {
		entries := make([]*Entry, 100)
		for i := range entries {
			at++
			e, who := entryAt(at, rand.Int64(), Settled, 1), rand.IntN(10_000)
			e.Key, e.EndUser, e.RequestID = fmt.Sprint("key-", who%1000), fmt.Sprint("end-user-", who), fmt.Sprintf("%032x", rand.Uint64())
			entries[i] = e
		}
		must(b, l.Record(entries))
	}
	timed("commit_100", "", commit)
	for _, column := range []string{"group_id", "key_prefix", "user_id", "end_user", "model", "request_id"} {
		exec(b, l.db.Write, "CREATE INDEX ON ledger (workspace_id, "+column+", admitted_us)")
	}
	timed("commit_100_with_indexes", "x-without", commit)
}
