package ledger

import (
	"context"
	"database/sql"
	"slices"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/weir-limits/weir/server/internal/base/guard"
	"github.com/weir-limits/weir/server/internal/store"
)

func TestABadRowOrAPanicFailsOnlyItself(t *testing.T) {
	onBothStores(t, func(t *testing.T, l, _ *Ledger) {
		if l.db.Dialect == store.SQLite {
			// SQLite stores the NUL that PostgreSQL refuses.
			_, err := l.db.Write.Exec("CREATE TRIGGER refuse BEFORE INSERT ON ledger WHEN new.nonce = 17 BEGIN SELECT raise(ABORT, 'no'); END")
			must(t, err)
		}
		l.Billed = func(workspace string) bool {
			if workspace == "cursed" {
				panic("a fault")
			}
			return true
		}
		l.Committed = func([]*Entry, time.Duration, error) { panic("another") }
		entries := entriesOf("w", 50, Settled)
		entries[17].Model, entries[31].Workspace = "\x00", "cursed"
		repeat := new(*entries[3])
		if err := l.Record(append(entries, repeat)); !guard.IsBug(err) {
			t.Errorf("got %v", err)
		}
		for i, e := range entries {
			if bad := i == 17 || i == 31; guard.IsBug(e.Err) != bad || e.Written == bad {
				t.Errorf("entry %d: written is %v, with %v", i, e.Written, e.Err)
			}
		}
		if sum := total(t, l); sum.Requests != 48 || repeat.Written || repeat.Err != nil {
			t.Errorf("%d rows, and the repeat is %+v", sum.Requests, repeat)
		}
		must(t, l.db.Tx(t.Context(), func(tx *sql.Tx) error {
			billed, _, err := l.TakeOutbox(t.Context(), tx)
			if billed["w"].Len() != 48 {
				t.Errorf("%d requests were billed", billed["w"].Len())
			}
			return err
		}))
	})
}

// countingQuerier counts round trips.
type countingQuerier struct {
	store.Querier
	queries int
}

func (c *countingQuerier) QueryContext(ctx context.Context, query string, args ...any) (*sql.Rows, error) {
	c.queries++
	return c.Querier.QueryContext(ctx, query, args...)
}

func TestUnchangedRowsAreReadBackTogether(t *testing.T) {
	onBothStores(t, func(t *testing.T, l, _ *Ledger) {
		must(t, l.Record(entriesOf("w", 6000, Settled)))
		commits := 0
		l.Committed = func([]*Entry, time.Duration, error) { commits++ }
		again := entriesOf("w", 6000, Open)
		for _, e := range again {
			e.Cost = -1
		}
		must(t, l.RecordEstimates(again))
		for i, e := range again {
			if e.Written || e.Status != Settled || e.Cost != int64(i) {
				t.Fatalf("entry %d: %+v", i, e)
			}
		}
		counted := &countingQuerier{Querier: l.db.Read}
		must(t, l.readBack(t.Context(), counted, again))
		if commits > 24 || counted.queries != 1 {
			t.Errorf("%d commits, and %d queries to read one back", commits, counted.queries)
		}
	})
}

func TestOneWorkspacesFloodLeavesRoomInTheCommits(t *testing.T) {
	for _, dialect := range []store.Dialect{store.SQLite, store.Postgres} {
		synctest.Test(t, func(t *testing.T) {
			// The commits do no SQL, and wait to be let go, so that the queue behind them is all there is to see.
			l, proceed := New(&store.DB{Dialect: dialect}, time.Minute), make(chan struct{})
			var mu sync.Mutex
			var committed []*Entry
			l.commits.Run = func(_ context.Context, entries []*Entry) error {
				mu.Lock()
				committed = append(committed, entries...)
				mu.Unlock()
				<-proceed
				return nil
			}
			flood, other := entriesOf("flood", 1000, Settled), entriesOf("other", 1, Settled)
			for _, entries := range append(slices.Repeat([][]*Entry{flood}, 80), other) {
				go func() {
					if err := l.Record(entries); err != nil {
						t.Error(err)
					}
				}()
				synctest.Wait()
			}
			for len(committed) <= 80*len(flood) {
				proceed <- struct{}{}
				synctest.Wait()
			}
			close(proceed)
			if ahead := slices.Index(committed, other[0]); ahead < 0 || ahead > workspaceShare {
				t.Errorf("%v: the other workspace waited for %d of the flood's 80,000 entries", dialect, ahead)
			}
		})
	}
}

func TestSlowBackgroundWorkHoldsUpNeitherSettleNorAnotherWorkspace(t *testing.T) {
	onBothStores(t, func(t *testing.T, l, _ *Ledger) {
		ctx, cancel := context.WithCancel(t.Context())
		var jobs, holding sync.WaitGroup
		defer jobs.Wait()
		defer cancel()
		for _, kind := range []store.Work{store.Recounts, store.Estimates, store.Reports, store.Webhooks, store.Upkeep} {
			holding.Add(1)
			held := sync.OnceFunc(holding.Done)
			for range 20 {
				jobs.Go(func() {
					_ = l.db.InTurn(ctx, kind, "slow", func() error {
						conn, err := l.db.Read.Conn(ctx)
						if held(); err != nil {
							return err
						}
						<-ctx.Done()
						return conn.Close()
					})
				})
			}
		}
		holding.Wait()
		must(t, l.Record(entriesOf("slow", 2, Settled)))
		must(t, l.RecordEstimates(entriesOf("w", 3, Open)))
		for _, sum := range []func(context.Context, Query) ([]Total, error){l.Recount, l.Totals} {
			bounded, stop := context.WithTimeout(ctx, time.Minute)
			got, err := sum(bounded, Query{Workspace: "w", Until: noon + Day})
			if stop(); err != nil || len(got) != 1 || got[0].Requests != 3 {
				t.Errorf("got %+v, %v", got, err)
			}
		}
	})
}
