package ledger

import (
	"context"
	"errors"
	"slices"
	"time"

	"golang.org/x/sync/semaphore"

	"github.com/weir-limits/weir/server/internal/base/fault"
	"github.com/weir-limits/weir/server/internal/base/guard"
	"github.com/weir-limits/weir/server/internal/store"
)

const (
	// commitSize is the number of entries past which a commit takes no further call.
	commitSize = 2000
	// workspaceShare is how many entries one workspace may have in commits and in the queue for them. It
	// keeps both commits busy, and is all that another workspace can find ahead of itself.
	workspaceShare = 2 * commitSize
)

// estimatesInCommit is smaller for SQLite, where Settle may have to wait for such a commit.
var estimatesInCommit = map[store.Dialect]int{store.Postgres: 1000, store.SQLite: 250}

var errShareFull = errors.New("too many of the workspace's writes are waiting")

// Record commits each entry, unless its row has come as far already. Afterwards every entry holds
// the outcome that is stored, or else its Err. It returns the first Err. The entries count against the
// share of the first one's workspace.
func (l *Ledger) Record(entries []*Entry) error {
	if len(entries) == 0 {
		return nil
	}
	share, weight := l.shareOf(entries[0].Workspace), int64(min(len(entries), workspaceShare))
	if !share.TryAcquire(weight) {
		// A call that has waited this long would leave its commit too little of its caller's patience.
		ctx, cancel := context.WithTimeout(context.Background(), l.timeout/2)
		defer cancel()
		if share.Acquire(ctx, weight) != nil {
			return fail(entries, errShareFull)
		}
	}
	defer share.Release(weight)
	if err := l.commits.Do(entries); err != nil {
		return fail(entries, err)
	}
	return firstErr(entries)
}

func (l *Ledger) shareOf(workspace string) *semaphore.Weighted {
	share, known := l.shares.Load(workspace)
	if !known {
		share, _ = l.shares.LoadOrStore(workspace, semaphore.NewWeighted(workspaceShare))
	}
	return share.(*semaphore.Weighted)
}

// RecordEstimates is Record for open and expired reservations. It writes a little at a time, in the
// background, and never joins Settle's commits.
func (l *Ledger) RecordEstimates(entries []*Entry) error {
	for rest := entries; len(rest) > 0; {
		size := 1
		for size < min(estimatesInCommit[l.db.Dialect], len(rest)) && rest[size].Workspace == rest[0].Workspace {
			size++
		}
		ctx, cancel := context.WithTimeout(context.Background(), l.timeout)
		err := l.db.InTurn(ctx, store.Estimates, rest[0].Workspace, func() error {
			l.commit(ctx, l.db.BackgroundTx, rest[:size])
			return nil
		})
		cancel()
		if err == nil {
			err, rest = firstErr(rest[:size]), rest[size:]
		}
		// A database that is down would only keep each further commit waiting too.
		if err != nil && !guard.IsBug(err) {
			_ = fail(rest, err)
			break
		}
	}
	return firstErr(entries)
}

func fail(entries []*Entry, cause error) error {
	err := fault.Down("database", cause)
	for _, e := range entries {
		e.Written, e.Err = false, err
	}
	return err
}

func firstErr(entries []*Entry) error {
	for _, e := range entries {
		if e.Err != nil {
			return e.Err
		}
	}
	return nil
}

// commit writes in the order of the key, so that two replicas cannot deadlock. A statement may
// touch a row only once, so an entry for the same row as an earlier one goes in a later round.
func (l *Ledger) commit(ctx context.Context, inTx transact, entries []*Entry) {
	start, rest := time.Now(), slices.Clone(entries)
	slices.SortStableFunc(rest, func(a, b *Entry) int { return a.compare(b.ID) })
	for len(rest) > 0 {
		round, later := rest[:0], []*Entry(nil)
		for _, e := range rest {
			e.Written, e.Err = false, nil
			if last := len(round) - 1; last >= 0 && round[last].ID == e.ID {
				later = append(later, e)
			} else {
				round = append(round, e)
			}
		}
		l.write(ctx, inTx, round)
		rest = answerRepeats(round, later)
	}
	if l.Committed != nil {
		// The rows are stored whatever becomes of their measurement.
		_ = guard.Catch(func() error {
			l.Committed(entries, time.Since(start), firstErr(entries))
			return nil
		})
	}
}

// answerRepeats answers, without another write, the repeats of rows that are settled or that the database
// did not answer for. It returns the others.
func answerRepeats(written, repeats []*Entry) []*Entry {
	return slices.DeleteFunc(repeats, func(e *Entry) bool {
		switch first := find(written, e.ID); {
		case first.Err == nil && first.Status == Settled:
			e.Outcome = first.Outcome
		case first.Err != nil && !guard.IsBug(first.Err):
			e.Err = first.Err
		default:
			return false
		}
		return true
	})
}

func find(sorted []*Entry, id ID) *Entry {
	i, _ := slices.BinarySearchFunc(sorted, id, func(e *Entry, id ID) int { return e.compare(id) })
	return sorted[i]
}

// write takes entries for distinct rows, in order. If one of them is at fault, it finds which by halves.
func (l *Ledger) write(ctx context.Context, inTx transact, entries []*Entry) {
	err := guard.Catch(func() error { return l.upsert(ctx, inTx, entries) })
	if err == nil {
		return
	}
	entries = unwritten(entries)
	transient, _ := misplaced(err)
	switch refused := store.IsBadRow(err); {
	case len(entries) > 1 && (refused || guard.IsBug(err)):
		l.write(ctx, inTx, entries[:len(entries)/2])
		l.write(ctx, inTx, entries[len(entries)/2:])
	case refused && !transient:
		_ = fail(entries, guard.Bug(err))
	default:
		_ = fail(entries, err)
	}
}
