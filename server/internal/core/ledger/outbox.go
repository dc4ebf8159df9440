package ledger

import (
	"context"
	"database/sql"
	"encoding/binary"
	"slices"

	"github.com/weir-limits/weir/server/internal/store"
)

// Refs lists settled requests of one workspace, in the form that the outbox stores.
type Refs []byte

const refSize = 20

func (r Refs) with(e *Entry) Refs {
	r = binary.BigEndian.AppendUint64(r, uint64(e.Admitted))
	r = binary.BigEndian.AppendUint64(r, uint64(e.Nonce))
	return binary.BigEndian.AppendUint32(r, uint32(len(e.Metadata)+len(e.RequestID)+len(e.Model)+len(e.EndUser)+len(e.User)+2*len(e.ExternalID)+e.optionalSize()))
}

// Len is the number of requests.
func (r Refs) Len() int { return len(r) / refSize }

// Cut returns the first requests, as many as fit in some bytes but at least one, and the rest. A
// request weighs as much as its texts, plus overhead.
func (r Refs) Cut(bytes, overhead int) (first, rest Refs) {
	end := 0
	for ref := range slices.Chunk(r, refSize) {
		if bytes -= overhead + int(binary.BigEndian.Uint32(ref[16:])); bytes < 0 && end > 0 {
			break
		}
		end += refSize
	}
	return r[:end], r[end:]
}

// billed lists the workspaces of sorted entries whose settled requests go to the outbox.
func (l *Ledger) billed(entries []*Entry) (workspaces []string) {
	last := ""
	for _, e := range entries {
		if e.Status == Settled && e.Workspace != last {
			if last = e.Workspace; l.Billed != nil && l.Billed(last) {
				workspaces = append(workspaces, last)
			}
		}
	}
	return workspaces
}

// postEach does for SQLite what the statement named "posting" does for PostgreSQL.
func (l *Ledger) postEach(ctx context.Context, tx *sql.Tx, entries []*Entry) error {
	for _, workspace := range l.billed(entries) {
		var refs Refs
		for _, e := range entries {
			if e.Written && e.Status == Settled && e.Workspace == workspace {
				refs = refs.with(e)
			}
		}
		if len(refs) == 0 {
			continue
		}
		if _, err := tx.ExecContext(ctx, l.queries.Get("post"), workspace, []byte(refs)); err != nil {
			return err
		}
	}
	return nil
}

// TakeOutbox removes some of the outbox in a transaction, and returns its requests by workspace.
// There is no cursor that a late commit could fall behind: what has not been taken is still there.
func (l *Ledger) TakeOutbox(ctx context.Context, tx *sql.Tx) (taken map[string]Refs, more bool, err error) {
	const most = 500
	taken, count := map[string]Refs{}, 0
	err = store.Each(ctx, tx, func(rows *sql.Rows) error {
		var workspace string
		var refs sql.RawBytes
		err := rows.Scan(&workspace, &refs)
		taken[workspace], count = append(taken[workspace], refs...), count+1
		return err
	}, l.queries.Get("take"), most)
	return taken, count == most, err
}
