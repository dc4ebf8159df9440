package analytics

import (
	"cmp"
	"context"
	"crypto/sha256"
	"database/sql"
	"encoding/hex"
	"encoding/json"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/weir-limits/weir/server/internal/base/guard"
	"github.com/weir-limits/weir/server/internal/store"
)

const rowsPerBatch = 500

// flush stores what has been counted. After a failure it takes no more from the tally until the
// same batches have gone through.
func (s *Service) flush(ctx context.Context, now time.Time) (err error) {
	s.flushing.Lock()
	defer s.flushing.Unlock()
	if err := s.send(ctx, now); err != nil {
		return err
	}
	if s.unsent, err = encode(s.tally.take(now.UnixMicro())); err != nil {
		return err
	}
	return s.send(ctx, now)
}

func (s *Service) send(ctx context.Context, now time.Time) (refused error) {
	add := func(tx *sql.Tx) error {
		claimed, err := store.Exec(ctx, tx, s.queries.Get("claim_batch"), s.writer, s.written+1, now.UnixMicro())
		if err != nil || claimed == 0 {
			return err
		}
		_, err = tx.ExecContext(ctx, strings.Replace(s.queries.Get("add_events"), "{rows}", s.queries.Get("json_rows"), 1), s.unsent[0])
		return err
	}
	for len(s.unsent) > 0 {
		switch err := s.DB.InTurn(ctx, store.Upkeep, eventsJob, func() error { return s.DB.BackgroundTx(ctx, add) }); {
		case err == nil:
			s.unsent, s.written = s.unsent[1:], s.written+1
		case store.IsBadRow(err):
			// The batch would be refused for ever, so it is halved until the row at fault can be left out.
			parts := halves(s.unsent[0])
			if s.unsent = append(parts, s.unsent[1:]...); parts == nil {
				refused = guard.Bug(fmt.Errorf("the database refused an event, which is lost: %w", err))
			}
		default:
			return err
		}
	}
	return refused
}

// halves cuts a batch in two. It returns nil for a batch of one row.
func halves(batch string) (parts []string) {
	var rows []json.RawMessage
	if json.Unmarshal([]byte(batch), &rows) != nil || len(rows) < 2 {
		return nil
	}
	for half := range slices.Chunk(rows, (len(rows)+1)/2) {
		// What has just been parsed can be written.
		part, _ := json.Marshal(half)
		parts = append(parts, string(part))
	}
	return parts
}

// encode returns rows as batches for add_events. They are in the order of the table's key, so that
// two replicas cannot deadlock.
func encode(rows []row) (batches []string, err error) {
	lists := make([][]any, len(rows))
	for i, r := range rows {
		var facts []any
		for _, text := range r.texts() {
			facts = append(facts, *text)
		}
		folded := 0
		if r.Folded {
			folded = 1
		}
		digest := sha256.Sum256(fmt.Appendf(nil, "%q %d %d %d", facts, r.Limit, folded, r.Unit))
		lists[i] = slices.Concat([]any{r.workspace, r.start, hex.EncodeToString(digest[:16]), r.Times, r.First, r.Last, r.WaitedMs}, facts, []any{r.Limit, folded, int32(r.Unit), r.asked})
	}
	slices.SortFunc(lists, func(a, b []any) int {
		return cmp.Or(cmp.Compare(a[0].(string), b[0].(string)), cmp.Compare(a[1].(int64), b[1].(int64)), cmp.Compare(a[2].(string), b[2].(string)))
	})
	for chunk := range slices.Chunk(lists, rowsPerBatch) {
		batch, err := json.Marshal(chunk)
		if err != nil {
			return nil, err
		}
		batches = append(batches, string(batch))
	}
	return batches, nil
}
