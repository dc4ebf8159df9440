package ledger

import (
	"database/sql"
	"fmt"
	"maps"
	"math"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/weir-limits/weir/server/internal/test/testenv"
)

func naiveSearch(rows map[ID]*Entry, q EventQuery) (found []ID) {
	for _, id := range slices.SortedFunc(maps.Keys(rows), ID.compare) {
		e := rows[id]
		if id.Workspace == q.After.Workspace && id.compare(q.After) > 0 && id.Admitted < q.Until && q.Matches(e) && (q.Unsettled || e.Status == Settled) &&
			(q.RequestID == "" || q.RequestID == e.RequestID) && (q.Keys == nil || slices.Contains(q.Keys, e.Key)) &&
			(q.ExternalIDs == nil || slices.Contains(q.ExternalIDs, e.ExternalID)) {
			found = append(found, id)
		}
	}
	if q.Before != nil {
		slices.Reverse(found)
	}
	return found
}

// everyPage follows a query to its end.
func everyPage(t testing.TB, l *Ledger, q EventQuery) (found []ID) {
	for more := true; more; {
		var events []Event
		var err error
		events, more, err = l.Events(t.Context(), q)
		must(t, err)
		for _, e := range events {
			if found = append(found, e.ID); q.Before != nil {
				q.Before = &e.ID
			} else {
				q.After = e.ID
			}
		}
	}
	return found
}

func TestASearchFindsWhatAScanWouldWhateverHasBeenFolded(t *testing.T) {
	onBothStores(t, func(t *testing.T, a, b *Ledger) {
		r, now, rows, matched := rand.New(rand.NewPCG(3, 4)), noon+Day, map[ID]*Entry{}, 0
		var written []*Entry
		name := func(kind string, among int) string { return fmt.Sprint(kind, r.IntN(among)) }
		for round := range int64(5) {
			var batch []*Entry
			for i := range int64(300) {
				// Many share a microsecond, and most lie in one quarter of an hour, which so has several blocks.
				e := entryAt(noon+pick(r, r.Int64N(40), r.Int64N(quarter), r.Int64N(quarter), Floor(r.Int64N(Hour), quarter)-r.Int64N(2)), round*1000+i, pick(r, Open, Expired, Settled, Settled), 0)
				e.Workspace, e.Group = pick(r, "w", "w", "w", "w", "other"), name("g", 30)
				e.GroupPath, e.ExternalID, e.Key, e.User = "/"+name("root", 2)+"/"+e.Group+"/", "x"+e.Group, name("k", 200), name("u", 100)
				e.EndUser, e.Model, e.RequestID = pick(r, "", name("e", 300)), name("m", 3), name("r", 1000)
				if i%10 == 9 {
					// A row that is settled later may gain its request id only then.
					e = new(*pick(r, written...))
					if stored := rows[e.ID]; stored == nil || stored.Status == Settled || slices.ContainsFunc(batch, func(other *Entry) bool { return other.ID == e.ID }) {
						continue
					}
					e.Status, e.RequestID = Settled, name("late", 1000)
				}
				batch, written = append(batch, e), append(written, e)
			}
			must(t, pick(r, a, b).Record(batch))
			for _, e := range batch {
				rows[e.ID] = e
			}
			switch now += Day; round {
			case 0, 3:
				foldAll(t, a, now)
			case 1:
				takeMarksAsFormat1(t, a)
			case 2:
				forgetLaterLevels(t, a)
			}
			for range 25 {
				like := pick(r, written...)
				q := pick(r,
					EventQuery{Filter: Filter{Key: like.Key}}, EventQuery{Filter: Filter{User: like.User}}, EventQuery{Filter: Filter{EndUser: like.EndUser, Model: like.Model}},
					EventQuery{Filter: Filter{Subtree: like.Group, Within: "root1"}}, EventQuery{RequestID: like.RequestID}, EventQuery{RequestID: rows[like.ID].RequestID},
					EventQuery{Keys: []string{like.Key, name("k", 200)}},
					EventQuery{Filter: Filter{Key: like.Key, Model: name("m", 3)}}, EventQuery{Filter: Filter{Subtree: "root0", Model: like.Model}},
					EventQuery{Filter: Filter{User: like.User}, Keys: []string{like.Key, name("k", 200)}}, EventQuery{ExternalIDs: []string{like.ExternalID, "none"}})
				q.After, q.Until = ID{"w", pick(r, -1, 0, like.Admitted-1, like.Admitted), like.Nonce}, pick(r, math.MaxInt64, math.MaxInt64, like.Admitted+1)
				q.Unsettled, q.Before, q.Size = r.IntN(2) == 0, pick(r, nil, &ID{Admitted: math.MaxInt64}), pick(r, 7, 100)
				want := naiveSearch(rows, q)
				if got := everyPage(t, b, q); !slices.Equal(got, want) {
					t.Fatalf("round %d: %+v\nfinds %v\nwant %v", round, q, got, want)
				}
				matched += len(want)
			}
		}
		if blocks := number(t, a.db.Read, "SELECT count(*) FROM ledger_blocks WHERE start_us >= $1 AND start_us < $2", noon, noon+quarter); blocks < 3 || matched < 300 {
			t.Errorf("the test has only %d blocks in a bucket, and %d matches", blocks, matched)
		}
		must(t, a.Prune(t.Context(), time.UnixMicro(noon+50*Day), fortyDays))
		if left := number(t, a.db.Read, "SELECT count(*) FROM ledger_blocks"); left > 0 {
			t.Errorf("%d blocks outlive their rows", left)
		}
	})
}

func TestASearchForARareValueReadsFewRows(t *testing.T) {
	t.Parallel()
	l := onPostgres(t, testenv.PostgresURL(t))
	// One bucket takes two passes, and the others have more blocks between them than one look takes.
	const rows = rowsInPass + 1000
	exec(t, l.db.Write, searchTraffic, rows, noon, Minute)
	foldAll(t, l, noon+2*Hour)
	exec(t, l.db.Write, `INSERT INTO ledger_blocks SELECT at, at + 1, 'w', '\x0000000000000000' FROM generate_series($1::bigint, $1::bigint + $2) AS at
		UNION ALL SELECT at, at + 1, 'w', '\x0000000000000000'::bytea FROM generate_series($3::bigint, $3::bigint + $2) AS at`, noon-Hour, blocksInLook+5, noon+Hour)
	exec(t, l.db.Write, "ANALYZE")
	check := func(q EventQuery, want int) {
		q.After, q.Until, q.Size = ID{Workspace: "w"}, math.MaxInt64, 10
		must(t, l.inSnapshot(t.Context(), func(tx *sql.Tx) error {
			const readSoFar = "SELECT sum(seq_tup_read + idx_tup_fetch)::bigint FROM pg_stat_xact_user_tables WHERE relid IN (SELECT relid FROM pg_partition_tree('ledger'))"
			read, s := -number(t, tx, readSoFar), &search{Ledger: l, EventQuery: q, tx: tx}
			err := s.run(t.Context())
			if read += number(t, tx, readSoFar); len(s.events) != want || read < int64(want) || read > rows/10 {
				t.Errorf("%+v: %d were found by reading %d of %d", q, len(s.events), read, rows)
			}
			return err
		}))
	}
	for _, before := range []*ID{nil, {Admitted: math.MaxInt64}} {
		for _, n := range []int{0, rowsInPass - 1, rowsInPass, rows - 1} {
			q := EventQuery{Before: before}
			must(t, l.db.Read.QueryRow("SELECT request_id FROM ledger WHERE nonce = $1", n).Scan(&q.RequestID))
			check(q, 1)
		}
		// Every block has both of these, and no row has.
		check(EventQuery{Filter: Filter{Subtree: "group-3", Model: "model-4"}, Before: before}, 0)
	}
}

// Blocks are stored, so a release that hashed otherwise would miss rows in silence.
func TestTermsNeverChange(t *testing.T) {
	got := termOf(requestTerm, "weir")
	if text := fmt.Sprintf("%x %x %x", uint64(got), got.word(), got.mask()); text != "5ba354123376a016 2dd1aa09 200008010044" || groupTerm != 6 {
		t.Errorf("got %s", text)
	}
}

func TestLastUseIsAsFineAsTheRollUpsThatAreKept(t *testing.T) {
	onBothStores(t, func(t *testing.T, l, _ *Ledger) {
		now, want := noon+100*Day+7*Minute, map[string]int64{}
		var entries []*Entry
		for _, c := range []struct{ age, grain int64 }{
			{Hour, Minute}, {5 * Hour, quarter}, {30 * Hour, Hour}, {20 * Day, Hour}, {35*Day - Hour, Hour}, {35*Day + 2*Hour, Day}, {90 * Day, Day},
		} {
			key, at := fmt.Sprint("k", c.age), now-c.age-31*Second
			for _, earlier := range []int64{0, 3 * Day} {
				entries = append(entries, entryAt(at-earlier, c.age, Settled, 0))
				entries[len(entries)-1].Key = key
			}
			want[key] = Floor(at, c.grain)
		}
		must(t, l.Record(entries))
		foldAll(t, l, now)
		must(t, l.Record([]*Entry{entryAt(now-Second, 1, Expired, 0)}))
		want["k"] = now - Second
		got, err := l.LastUses(t.Context(), "w", Filter{}, append(slices.Collect(maps.Keys(want)), "unused"))
		if err != nil || !maps.Equal(got, want) {
			t.Errorf("got %v, %v; want %v", got, err, want)
		}
	})
}
