package ledger

import (
	"flag"
	"fmt"
	"math/rand/v2"
	"strconv"
	"strings"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/weir-limits/weir/server/internal/test/testenv"
)

var benchRows = flag.String("rows", "20000,100000", "sizes of the ledger for BenchmarkGrowth; the first is the baseline")

// seedDay spreads $1 requests over the day from $2, from 10,000 end users of 1,000 keys in 100 groups.
// They lie in the first minute of each quarter of an hour, which keeps the folding of minutes short.
const seedDay = `INSERT INTO ledger
SELECT $2::bigint + n * 96 / $1::bigint * 900000000 + n, n, 0, 900, 100, 0, 0, 4500000, false, 'w', 'settled', 'key-' || who % 1000,
    'group-' || who % 100, '/root/group-' || who % 100 || '/', 'tenant', '', 'user-' || who, '', 'model-' || who % 5, '', ''
FROM (SELECT n, abs(hashint8(n + $2::bigint)::bigint) % 10000 AS who FROM generate_series(0, $1::bigint - 1) AS n) AS drawn`

// seeded returns a ledger in a private PostgreSQL, with rows over the ten days from a time, and folded.
func seeded(b *testing.B, rows, from, now int64) *Ledger {
	l, began := onPostgres(b, testenv.StartPostgres(b).URL()), time.Now()
	for _, at := range []int64{from, from + 7*Day, now} {
		must(b, l.Partition(b.Context(), time.UnixMicro(at), fortyDays))
	}
	var days errgroup.Group
	days.SetLimit(2)
	for day := range int64(10) {
		days.Go(func() error {
			_, err := l.db.Write.Exec(seedDay, rows/10, from+day*Day)
			return err
		})
	}
	must(b, days.Wait())
	exec(b, l.db.Write, "ANALYZE")
	inserted := time.Since(began)
	foldAll(b, l, now)
	exec(b, l.db.Write, "VACUUM ANALYZE")
	exec(b, l.db.Write, "CHECKPOINT")
	b.Logf("%d rows: inserted in %.0f s and folded in %.0f s; %d MiB of rows and %d MiB of roll-ups, %d%% of them for zones", rows,
		inserted.Seconds(), (time.Since(began) - inserted).Seconds(),
		number(b, l.db.Read, "SELECT sum(pg_total_relation_size(relid))::bigint >> 20 FROM pg_partition_tree('ledger')"),
		number(b, l.db.Read, "SELECT pg_total_relation_size('ledger_rollups') >> 20"),
		number(b, l.db.Read, "SELECT 100 * count(*) FILTER (WHERE level >= 40) / count(*) FROM ledger_rollups"))
	return l
}

// BenchmarkGrowth times Settle's commit and a rebuild's sum in ledgers of several sizes. Its metric
// x-first is the time as a multiple of that at the first size.
func BenchmarkGrowth(b *testing.B) {
	march := time.Date(2026, 3, 1, 0, 0, 0, 0, time.UTC).UnixMicro()
	now, first := march+9*Day+20*Minute, map[string]float64{}
	var endUsers []string
	for i := range MaxAmong {
		endUsers = append(endUsers, fmt.Sprint("user-", i))
	}
	for size := range strings.SplitSeq(*benchRows, ",") {
		rows, err := strconv.ParseInt(size, 10, 64)
		must(b, err)
		b.Run("rows="+size, func(b *testing.B) {
			l := seeded(b, rows, march-Day, now)
			measure := func(name string, work func(*testing.B)) {
				b.Run(name, func(b *testing.B) {
					for b.Loop() {
						work(b)
					}
					each := float64(b.Elapsed()) / float64(b.N)
					if first[name] == 0 {
						first[name] = each
					}
					b.ReportMetric(each/first[name], "x-first")
				})
			}
			recount := func(name string, from int64, q Query) {
				q.Workspace, q.From, q.Until = "w", from, now
				measure(name, func(b *testing.B) {
					if totals, err := l.Recount(b.Context(), q); err != nil || len(totals) == 0 {
						b.Fatalf("got %v, %v", totals, err)
					}
				})
			}
			const kathmandu = -5*Hour - 45*Minute
			recount("rebuild_key_utc", march, Query{Filter: Filter{Key: "key-7"}})
			recount("rebuild_key_kathmandu", march+kathmandu, Query{Filter: Filter{Key: "key-7"}})
			recount("rebuild_subtree_kathmandu", march+kathmandu, Query{Filter: Filter{Subtree: "root"}})
			recount("rebuild_500_end_users_kathmandu", march+kathmandu, Query{Split: ByEndUser, Among: endUsers})
			// These go to the newest partition that was seeded, so that they meet an index of full size.
			at := march + 9*Day - 10*Minute
			for _, batch := range []struct {
				name  string
				size  int
				spare Spare
			}{{"1", 1, Spare{}}, {"100", 100, Spare{}}, {"100_with_spare", 100, Spare{Output: 500, Cost: 7_500_000}}} {
				measure("settle_"+batch.name, func(b *testing.B) {
					entries := make([]*Entry, batch.size)
					for i := range entries {
						at++
						entries[i] = entryAt(at, rand.Int64(), Settled, 1)
						entries[i].Spare = batch.spare
					}
					must(b, l.Record(entries))
				})
			}
		})
	}
}

// BenchmarkPooler times a commit of one Settle on a direct connection, and as a multiple of that with
// unnamed statements, and behind PgBouncer.
func BenchmarkPooler(b *testing.B) {
	direct, at, baseline := testenv.StartPostgres(b).URL(), noon, 0.0
	for _, way := range [][2]string{
		{"direct", direct}, {"direct_unnamed", direct + "&default_query_exec_mode=cache_describe"}, {"pgbouncer", testenv.StartPgBouncer(b, direct).URL()},
	} {
		b.Run(way[0], func(b *testing.B) {
			l := onPostgres(b, way[1])
			must(b, l.Partition(b.Context(), time.UnixMicro(noon), fortyDays))
			for b.Loop() {
				at++
				must(b, l.Record([]*Entry{entryAt(at, 1, Settled, 1)}))
			}
			each := float64(b.Elapsed()) / float64(b.N)
			if baseline == 0 {
				baseline = each
			}
			b.ReportMetric(each/baseline, "x-direct")
		})
	}
}
