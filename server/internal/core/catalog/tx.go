package catalog

import (
	"context"
	"database/sql"
	"encoding/json"
	"errors"
	"slices"
	"time"

	"google.golang.org/protobuf/encoding/protojson"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/timestamppb"

	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
	"github.com/weir-limits/weir/server/internal/base/fault"
	"github.com/weir-limits/weir/server/internal/core/auth"
	"github.com/weir-limits/weir/server/internal/core/policy"
)

// ErrRollBack can be returned from Update's function to drop its changes without an error.
var ErrRollBack = errors.New("rolled back")

// Tx is a write to one workspace. Reads of its Workspace see its own changes. For a group's token that
// is the view of the subtree.
type Tx struct {
	*Workspace
	draft *draft
	stamp policy.Stamp
	by    *auth.Principal
	// format is the installation's.
	format int

	changes []change
	// changed has the groups whose limits must be checked against their tree before the commit.
	changed []string
	// deleting has the groups of the subtree that was last deleted.
	deleting map[string]bool
}

// change is a document with its line in the audit log.
type change struct {
	document
	action string
	shown  []byte
}

// Update runs work as one write, on the newest configuration, while no other write runs on any
// replica. When it returns the write is committed, and binds this replica. A workspace that has
// an error cannot be written to.
func (c *Catalog) Update(ctx context.Context, by *auth.Principal, work func(*Tx) error) error {
	return c.UpdateWithin(ctx, sqlTimeout, by, work)
}

// UpdateWithin is Update for a write that may need more time.
func (c *Catalog) UpdateWithin(ctx context.Context, timeout time.Duration, by *auth.Principal, work func(*Tx) error) error {
	return c.writeWithin(ctx, timeout, by, func(tx *Tx) error {
		if by.Group != "" {
			tx.Workspace = tx.viewOf(by.Group)
		}
		if err := tx.Err(); err != nil {
			return err
		}
		return work(tx)
	})
}

func (c *Catalog) write(ctx context.Context, by *auth.Principal, work func(*Tx) error) error {
	return c.writeWithin(ctx, sqlTimeout, by, work)
}

func (c *Catalog) writeWithin(ctx context.Context, timeout time.Duration, by *auth.Principal, work func(*Tx) error) error {
	ctx, cancel := context.WithTimeout(ctx, sqlTimeout)
	defer cancel()
	select {
	case c.writing <- struct{}{}:
		defer func() { <-c.writing }()
	case <-ctx.Done():
		return fault.Down("database", ctx.Err())
	}
	// A caller that hangs up must not leave it unknown whether the commit happened.
	ctx, cancel = context.WithTimeout(context.WithoutCancel(ctx), timeout)
	defer cancel()

	var tx *Tx
	var workErr error
	err := c.DB.Tx(ctx, func(sqlTx *sql.Tx) (err error) {
		if tx, err = c.begin(ctx, sqlTx, by); err != nil {
			return err
		}
		if workErr = work(tx); workErr == nil {
			workErr = tx.CheckCeilings()
		}
		if workErr != nil || len(tx.changes) == 0 {
			return ErrRollBack
		}
		return c.save(ctx, sqlTx, tx)
	})
	switch {
	case workErr != nil && !errors.Is(workErr, ErrRollBack):
		return workErr
	case errors.Is(err, ErrRollBack):
		return nil
	case err != nil:
		return fault.Down("database", err)
	}
	c.announce(tx)
	return nil
}

func (c *Catalog) begin(ctx context.Context, sqlTx *sql.Tx, by *auth.Principal) (*Tx, error) {
	if guard, ok := c.queries["guard"]; ok {
		if _, err := sqlTx.ExecContext(ctx, guard); err != nil {
			return nil, err
		}
	}
	tx := &Tx{by: by}
	if err := sqlTx.QueryRowContext(ctx, c.queries.Get("next_version")).Scan(&tx.stamp.Version); err != nil {
		return nil, err
	}
	if c.Snapshot().Version < tx.stamp.Version-1 {
		if err := c.load(ctx, sqlTx); err != nil {
			return nil, err
		}
	}
	if c.Snapshot().Version >= tx.stamp.Version {
		return nil, errors.New("the database is older than this replica's configuration; restart every replica after a restore")
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	tx.stamp.At, tx.draft = c.Now().UnixMilli(), c.Snapshot().draft()
	tx.Workspace, tx.format = tx.draft.editable(by.Workspace), tx.draft.Format()
	return tx, nil
}

func (c *Catalog) save(ctx context.Context, sqlTx *sql.Tx, tx *Tx) error {
	var documents, lines [][]any
	// A statement may write a row only once, so a document's last change alone is kept.
	kept := map[[2]string]bool{}
	for i, ch := range slices.Backward(tx.changes) {
		lines = append(lines, []any{ch.Workspace, tx.positionAt(i), tx.stamp.At, tx.by.Actor, ch.action, ch.Kind, ch.ID, string(ch.shown)})
		if name := [2]string{ch.Kind, ch.ID}; !kept[name] {
			kept[name], documents = true, append(documents, []any{ch.Workspace, ch.Kind, ch.ID, ch.Version, string(ch.Body)})
		}
	}
	if err := c.DB.Insert(ctx, sqlTx, c.queries.Get("put"), documents); err != nil {
		return err
	}
	return c.DB.Insert(ctx, sqlTx, c.queries.Get("audit"), lines)
}

// announce makes a committed write visible on this replica, and tells the others.
func (c *Catalog) announce(tx *Tx) {
	c.mu.Lock()
	if c.Snapshot().Version < tx.stamp.Version {
		c.current.Store(tx.draft.Snapshot)
	}
	c.mu.Unlock()
	if c.Feed == nil {
		return
	}
	documents := make([]document, len(tx.changes))
	for i, ch := range tx.changes {
		documents[i] = ch.document
	}
	if err := c.Feed.publish(documents); err != nil {
		c.Log.Warn("Cannot announce a change in Redis; replicas will read it from the database", "error", err)
	}
}

// positionAt orders the changes of all writes. It leaves room for 16 million in one.
func (tx *Tx) positionAt(i int) int64 { return tx.stamp.Version<<24 + int64(i) }

// newState returns the state of the thing that the next change creates.
func (tx *Tx) newState() state {
	return state{Position: tx.positionAt(len(tx.changes)), History: policy.History{Born: tx.stamp}}
}

func (tx *Tx) deleted(st state) state {
	st.DeletedAt = tx.stamp.At
	return st
}

// recounted compares two results of Quotas. If the set of quotas and budgets has changed, it stamps the state, so
// that their counters are rebuilt from the ledger.
func (tx *Tx) recounted(st state, before, after string) state {
	if before != after {
		st.Recounted = tx.stamp
	}
	return st
}

// Time is when the write happens.
func (tx *Tx) Time() *timestamppb.Timestamp { return timestamppb.New(time.UnixMilli(tx.stamp.At)) }

// Changes is how many things the write has changed so far.
func (tx *Tx) Changes() int { return len(tx.changes) }

// put stores a document, and applies it as any replica will. During an upgrade it refuses one that
// the older replicas would misread.
func (tx *Tx) put(action, kind, id string, spec proto.Message, st state) (err error) {
	if tx.Top != "" {
		if spec, err = tx.confine(spec, st); err != nil {
			return err
		}
	}
	if tx.format == 1 {
		if err := format1.check(kind, spec, st); err != nil {
			return err
		}
	}
	encode := protojson.MarshalOptions{UseProtoNames: true}.Marshal
	stored, err := encode(spec)
	if err != nil {
		return err
	}
	ch := change{document{Workspace: tx.ID, Kind: kind, ID: id, Version: tx.stamp.Version}, action, stored}
	if ch.Body, err = json.Marshal(body{stored, st}); err != nil {
		return err
	}
	if workspace, ok := spec.(*weirv1.Workspace); ok {
		if ch.shown, err = encode(WithoutSecret(workspace)); err != nil {
			return err
		}
	}
	tx.changes = append(tx.changes, ch)
	if err = tx.draft.apply(ch.document); err == nil && tx.Top != "" {
		tx.updateView(kind, id)
	}
	return err
}

// upsertAction names a put in the audit log.
func upsertAction(existed bool) string {
	if existed {
		return "update"
	}
	return "create"
}
