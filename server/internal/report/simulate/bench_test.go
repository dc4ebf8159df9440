package simulate_test

import (
	"flag"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/weir-limits/weir/server/internal/core/ledger"
	"github.com/weir-limits/weir/server/internal/core/money"
	. "github.com/weir-limits/weir/server/internal/test/servertest"
)

var (
	benchRows  = flag.Int("rows", 200_000, "the size of the ledger for BenchmarkReplay")
	benchExact = flag.Bool("exact", false, "whether the requests of BenchmarkReplay reserve just what they use")
)

const benchTeams, benchKeys, benchEndUsers = 20, 200, 5000

// benchFile has budgets on the org, each team, each key and each end user, and rate limits on three of those.
func benchFile(teamBudget float64) string {
	var file strings.Builder
	file.WriteString("models: {acme/chat: {price: {input: 3, output: 15, cached_input: 0.3}}}\n" +
		"groups:\n  org:\n    mode: cascading\n    models: [acme/chat]\n    tpm: 100M\n    monthly_budget_usd: 1_000_000\n    end_user_limit: {daily_budget_usd: 100}\n    groups:\n")
	for team := range benchTeams {
		fmt.Fprintf(&file, "      team-%d:\n        models: [acme/chat]\n        rpm: 60k\n        daily_budget_usd: %.2f\n        keys:\n", team, teamBudget)
		for key := team; key < benchKeys; key += benchTeams {
			fmt.Fprintf(&file, "          key-%d: {rpm: 6000, monthly_budget_usd: 10_000}\n", key)
		}
	}
	return file.String()
}

// fill puts a week of requests in the ledger, and returns their cost.
func fill(b *testing.B, s *site) (spend int64) {
	a, random, from := s.w.Servers[0].API, rand.New(rand.NewPCG(1, 2)), s.w.Clock.Now().UnixMicro()
	workspace, entries := a.Catalog.Snapshot().Workspace("default"), make([]*ledger.Entry, *benchRows)
	for i := range entries {
		endUser := random.IntN(benchEndUsers)
		key := workspace.AnyKey(s.prefix(fmt.Sprint("key-", endUser%benchKeys)))
		group, at := workspace.AnyGroup(key.Spec.GroupId), from+7*ledger.Day/int64(len(entries))*int64(i)
		tokens := money.Tokens{Input: 200 + random.Int64N(2000), CachedInput: random.Int64N(200), Output: random.Int64N(600)}
		cost := (tokens.Input-tokens.CachedInput)*3000 + tokens.CachedInput*300 + tokens.Output*15_000
		entries[i], spend = &ledger.Entry{
			ID: ledger.ID{Workspace: "default", Admitted: at, Nonce: random.Int64()}, Outcome: ledger.Outcome{Status: ledger.Settled, Ended: at/1000 + 3000, Tokens: tokens, Cost: cost},
			Key: key.Spec.Prefix, Group: group.ID(), GroupPath: workspace.Path(group), ExternalID: group.ExternalID(), EndUser: fmt.Sprint("user-", endUser), Model: Model,
		}, spend+cost
		if !*benchExact {
			output := 1000 - tokens.Output
			entries[i].Spare = ledger.Spare{Output: output, Cost: output * 15_000}
		}
	}
	for page := range slices.Chunk(entries, 2000) {
		if err := a.Ledger.Record(page); err != nil {
			b.Fatal(err)
		}
	}
	return spend
}

// BenchmarkReplay times a simulation through the REST route, in which a lower budget for each team denies about
// a tenth of the requests. Its metric x-reading is the time as a multiple of that of only reading the rows.
func BenchmarkReplay(b *testing.B) {
	for name, start := range map[string]func(testing.TB, ...Option) *Weir{"sqlite": Embedded, "postgres": Shared} {
		b.Run(name, func(b *testing.B) {
			w := start(b)
			s := &site{Client: w.Client, w: w, keys: map[string]string{}}
			s.apply(benchFile(100_000))
			// The clock stays where the week begins, so nothing comes due for folding while the benchmark runs.
			from, book := w.Clock.Now(), w.Servers[0].API.Ledger
			if w.Config.Shared() {
				Eventually(b, "the week has its partition", func() bool {
					return w.Number("SELECT count(*) FROM pg_partition_tree('ledger') WHERE isleaf") > 1 && book.Partition(b.Context(), from, 0) == nil
				})
			}
			spend := fill(b, s)
			if err := book.Fold(b.Context(), from); err != nil {
				b.Fatal(err)
			}
			until, proposal := from.Add(7*24*time.Hour), benchFile(0.88*float64(spend)/1e9/7/benchTeams)
			var reading, replaying time.Duration
			var denied int64
			for b.Loop() {
				began, rows := time.Now(), 0
				err := book.InOrder(b.Context(), "default", from.UnixMicro(), until.UnixMicro(), func(page []ledger.Entry) error {
					rows += len(page)
					ledger.Recycle(page)
					return nil
				})
				if reading += time.Since(began); err != nil || rows != *benchRows {
					b.Fatalf("read %d rows: %v", rows, err)
				}
				began = time.Now()
				answer := s.simulate(proposal, M{"start_time": stamp(from), "end_time": stamp(until)}).Has("requests", rows, "already_denied", 0, "spend_usd", money.Format(spend))
				replaying, denied = replaying+time.Since(began), answer.Get("newly_denied").Int()
			}
			rows := float64(b.N * *benchRows)
			b.ReportMetric(rows/replaying.Seconds(), "rows/s")
			b.ReportMetric(rows/reading.Seconds(), "read-rows/s")
			b.ReportMetric(float64(replaying)/float64(reading), "x-reading")
			b.ReportMetric(100*float64(denied)/float64(*benchRows), "%denied")
		})
	}
}
