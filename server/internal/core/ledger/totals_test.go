package ledger

import (
	"cmp"
	"database/sql"
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/weir-limits/weir/server/internal/core/money"
	"github.com/weir-limits/weir/server/internal/test/testenv"
)

func naiveTotals(rows map[ID]*Entry, q Query) (totals []Total) {
	for _, e := range rows {
		if e.Workspace != q.Workspace || e.Admitted < q.From || e.Admitted >= q.Until || !q.Matches(e) || len(q.Groups) > 0 && !slices.Contains(q.Groups, e.Group) {
			continue
		}
		cell := Total{Value: map[Split]string{
			ByGroup: e.Group, ByKey: e.Key, ByUser: e.User, ByEndUser: e.EndUser, ByIP: e.IP, ByModel: e.Model, ByAll(ByPath, ByModel): e.GroupPath + "\t" + e.Model,
		}[q.Split]}
		if len(q.Among) > 0 && !slices.Contains(q.Among, cell.Value) {
			continue
		}
		if q.Step > 0 {
			cell.Start = e.Admitted / q.Step * q.Step
		}
		i := slices.IndexFunc(totals, func(t Total) bool { return t.Start == cell.Start && t.Value == cell.Value })
		if i < 0 {
			i, totals = len(totals), append(totals, cell)
		}
		one := Total{Requests: 1, Tokens: e.Tokens, Spend: money.SumOf(0, e.Cost)}
		if e.Status == Settled {
			one.Settled = 1
		}
		if q.WithSpare {
			one.SpareTokens, one.SpareCost = max(0, e.Spare.Input)+max(0, e.Spare.Output)+max(0, -e.Spare.CachedInput), float64(max(0, e.Spare.Cost))
		}
		totals[i].Add(map[Figure]Total{
			"": one, Requests: {Requests: 1, Settled: one.Settled}, Tokens: {Tokens: money.Tokens{Input: e.Tokens.Input, Output: e.Tokens.Output}}, Cost: {Spend: one.Spend},
		}[q.Only])
	}
	slices.SortFunc(totals, func(a, b Total) int { return cmp.Or(cmp.Compare(a.Start, b.Start), cmp.Compare(a.Value, b.Value)) })
	return totals
}

func TestTotalsEqualANaiveSumWhateverHasBeenFolded(t *testing.T) {
	onBothStores(t, func(t *testing.T, a, b *Ledger) {
		r, now, rows := rand.New(rand.NewPCG(7, 9)), noon+15*Day, map[ID]*Entry{}
		var written []*Entry
		var latest int64
		past := func() int64 {
			at := now - r.Int64N(pick(r, Minute, Hour, Day, 12*Day))
			return Floor(at, pick(r, 1, Minute, quarter, Hour, Day)) + pick[int64](r, -1, 0, 0, 1)
		}
		for round := range int64(30) {
			var batch []*Entry
			for i := range int64(6) {
				e := entryAt(past(), round*10+i, pick(r, Open, Expired, Settled), 0)
				e.Workspace, e.Group = pick(r, "w", "w", "w", "other"), pick(r, "g", "child", "h")
				e.GroupPath = map[string]string{"g": "/g/", "child": "/g/child/", "h": "/h/"}[e.Group]
				e.Key, e.User, e.Model = e.Group+pick(r, "1", "2"), pick(r, "", "u"), pick(r, "m", "n")
				e.EndUser, e.IP = pick(r, "", "ann", "b'; {filter}%"), pick(r, "", "10.0.0.1", "10.0.0.2")
				if i%3 == 2 {
					status := pick(r, Expired, Settled)
					e = new(*pick(r, written...))
					e.Status = status
				}
				e.Tokens = money.Tokens{Input: r.Int64N(1 << 31), Output: r.Int64N(1 << 31), CachedInput: r.Int64N(9)}
				if n := e.Tokens.CachedInput; n%3 == 1 {
					e.Tokens = e.Tokens.Plus(money.Tokens{CacheWrite: n, CacheWrite1h: n - 1, AudioInput: n + 1, AudioOutput: n + 2, Reasoning: 1<<31 - n})
				}
				e.Cost = r.Int64N(pick(r, 1000, money.Max))
				e.Spare = Spare{Input: r.Int64N(9) - 4, Output: r.Int64N(1<<32-1) - 1<<31, CachedInput: pick[int64](r, 0, 0, 0, -3, 5), Cost: r.Int64N(2000) - 1000}
				batch, written = append(batch, e), append(written, e)
			}
			must(t, pick(r, a.Record, b.Record, b.RecordEstimates)(batch))
			for _, e := range batch {
				if !e.Written {
					continue
				}
				rows[e.ID], latest = e, max(latest, e.Admitted)
			}
			if got, err := a.Latest(t.Context()); got != latest || err != nil {
				t.Fatalf("round %d: the latest is %d, %v; want %d", round, got, err, latest)
			}
			switch r.IntN(8) {
			case 0, 1, 2:
				takeMarksAsFormat1(t, a)
			case 3:
				forgetLaterLevels(t, a)
			case 4:
				must(t, b.Partition(t.Context(), time.UnixMicro(now), fortyDays))
			}
			for range r.IntN(3) {
				now += r.Int64N(pick(r, Minute, Minute, Hour, Day))
				must(t, pick(r, a, b).Fold(t.Context(), time.UnixMicro(now)))
			}
			for range 12 {
				e := pick(r, written...)
				some := func(value string) string { return pick(r, "", "", "", "", "", value) }
				q := Query{Workspace: "w", From: pick(r, 0, past(), e.Admitted), Until: pick(r, now+Day, past(), e.Admitted, e.Admitted+1)}
				q.Filter = Filter{some(e.Group), some("g"), some(e.Key), some(e.User), some(e.Model), some(e.EndUser), some(e.IP), Family{}, ""}
				q.Split = pick(r, Together, Together, ByGroup, ByKey, ByUser, ByEndUser, ByIP, ByModel, ByAll(ByPath, ByModel))
				q.Groups, q.Only = pick(r, nil, nil, []string{e.Group, "h"}), pick(r, "", "", "", "", Requests, Tokens, Cost)
				q.Step, q.WithSpare = pick(r, 0, 0, 0, Second, 5*Minute, quarter, Hour, Day), r.IntN(2) == 0
				if q.Split != Together && r.IntN(2) == 0 {
					q.Among = []string{e.Group, e.Key, "u", e.Model, "b'; {filter}%", pick(r, "", "10.0.0.1")}
				}
				got, err := pick(r, a.Totals, b.Recount)(t.Context(), q)
				must(t, err)
				if want := naiveTotals(rows, q); !slices.Equal(got, want) {
					t.Fatalf("round %d, %+v:\n got %+v\nwant %+v", round, q, got, want)
				}
			}
		}
	})
}

func TestFoldedTimeIsReadFromRollupsAlone(t *testing.T) {
	onBothStores(t, func(t *testing.T, l, _ *Ledger) {
		var batch []*Entry
		for i := range int64(2000) {
			e := entryAt(noon-Day+i%3*Hour, i, Settled, money.Max)
			e.EndUser = fmt.Sprint(i % 600)
			batch = append(batch, e)
		}
		must(t, l.Record(batch))
		foldAll(t, l, noon)
		_, err := l.db.Write.Exec("DELETE FROM ledger")
		must(t, err)
		if sum := total(t, l); sum.Requests != 2000 || sum.Spend.String() != "18000000000" || sum.Cost != math.MaxInt64 {
			t.Errorf("got %+v", sum)
		}
		each, err := l.Totals(t.Context(), Query{Workspace: "w", Until: noon, Split: ByEndUser})
		if err != nil || len(each) != 600 {
			t.Errorf("got %d end users, %v", len(each), err)
		}
	})
}

func TestAWriteThatCommitsAfterAFoldIsCounted(t *testing.T) {
	t.Parallel()
	l := onPostgres(t, testenv.PostgresURL(t))
	must(t, l.Record([]*Entry{entryAt(noon-Day, 1, Open, 5)}))
	must(t, l.db.Tx(t.Context(), func(slow *sql.Tx) error {
		_, err := slow.Exec("UPDATE ledger SET status = 'settled', cost_nanos = 7")
		must(t, l.Record([]*Entry{entryAt(noon-Day, 2, Settled, 100)}))
		foldAll(t, l, noon)
		return err
	}))
	for range 2 {
		if cost := total(t, l).Cost; cost != 107 {
			t.Errorf("cost %d, want 107", cost)
		}
		foldAll(t, l, noon+Hour)
	}
}

func TestTotalsMissNothingWhileReplicasWriteAndFold(t *testing.T) {
	onBothStores(t, func(t *testing.T, a, b *Ledger) {
		var running sync.WaitGroup
		for n, l := range []*Ledger{a, b, a} {
			running.Go(func() {
				key := fmt.Sprint("k", n)
				for i := range int64(25) {
					e := entryAt(noon-Day+i%2*Minute, int64(n)*100+i, Settled, 1)
					e.Key = key
					err := cmp.Or(l.Record([]*Entry{e}), l.Fold(t.Context(), time.UnixMicro(noon+i*quiet[Day])))
					got, readErr := l.Totals(t.Context(), Query{Workspace: "w", Until: noon, Filter: Filter{Key: key}})
					if err != nil || readErr != nil || len(got) != 1 || got[0].Requests != i+1 {
						t.Errorf("after %d writes: %+v, %v, %v", i+1, got, err, readErr)
						return
					}
				}
			})
		}
		running.Wait()
	})
}

func TestARowOnlyMovesOn(t *testing.T) {
	onBothStores(t, func(t *testing.T, l, _ *Ledger) {
		for i, step := range []struct {
			status, stored Status
			after          time.Duration
			written, late  bool
		}{
			{Open, Open, 0, true, false},
			{Open, Open, 0, false, false},
			{Expired, Expired, 0, true, false},
			{Settled, Expired, LateSettle + time.Millisecond, false, false},
			{Settled, Settled, LateSettle, true, true},
			{Settled, Settled, 0, false, true},
			{Expired, Settled, 0, false, true},
		} {
			e := entryAt(noon, 1, step.status, int64(i))
			e.Ended += step.after.Milliseconds()
			must(t, l.Record([]*Entry{e}))
			if e.Status != step.stored || e.Written != step.written || e.Late != step.late || (e.Cost == int64(i)) != step.written {
				t.Errorf("step %d: got %+v", i, e)
			}
		}
	})
}
