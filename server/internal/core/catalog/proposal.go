package catalog

import (
	"context"
	"database/sql"

	"github.com/weir-limits/weir/server/internal/base/fault"
	"github.com/weir-limits/weir/server/internal/core/auth"
	"github.com/weir-limits/weir/server/internal/core/policy"
)

// Propose runs work as Update would, but on a copy of the workspace that is never stored, and without blocking
// other writes. It returns the workspace as it is, and a Tx that holds what it would become.
func (c *Catalog) Propose(by *auth.Principal, work func(*Tx) error) (present *Workspace, proposed *Tx, _ error) {
	if by.Group != "" {
		return nil, nil, auth.ErrConfined
	}
	snapshot, err := c.Sync()
	present = snapshot.Workspace(by.Workspace)
	if err := fault.First(err, present.Err()); err != nil {
		return nil, nil, err
	}
	tx := &Tx{by: by, stamp: policy.Stamp{Version: snapshot.Version + 1, At: c.Now().UnixMilli()}, format: snapshot.Format()}
	c.mu.Lock()
	tx.draft = snapshot.draft()
	tx.Workspace = tx.draft.editable(by.Workspace)
	c.mu.Unlock()
	if err := work(tx); err != nil {
		return nil, nil, err
	}
	return present, tx, tx.CheckCeilings()
}

// Declaration names the document that declares a limit.
type Declaration struct{ kind, id string }

// DeclarationOf finds where a limit on a request for some model and end user is declared.
func (w *Workspace) DeclarationOf(rule *policy.Rule, model, endUser string) Declaration {
	if rule.Source == "end_user" {
		return Declaration{endUserKind, rule.Owner.ID + "/" + endUser}
	}
	if rule.Owner.Kind == policy.ModelScope {
		record, _ := w.ModelSources(model)
		return Declaration{modelKind, record.Spec.Slug}
	}
	// The other kinds of scope have the names of their kinds of document.
	return Declaration{string(rule.Owner.Kind), rule.Owner.ID}
}

// LastWritten returns when a document was last changed, in Unix milliseconds.
func (c *Catalog) LastWritten(ctx context.Context, workspace string, d Declaration) (at int64, _ error) {
	err := c.DB.Report(ctx, workspace, func(rows *sql.Rows) error { return rows.Scan(&at) }, c.queries.Get("last_written"), workspace, d.kind, d.id)
	return at, fault.Down("database", err)
}

// Scratch returns a write to an empty workspace that is stored nowhere. It lets configuration meet
// every check of a real write without a database.
func Scratch() *Tx {
	tx := &Tx{draft: new(Snapshot).draft(), format: Format}
	tx.Workspace = tx.draft.editable(DefaultWorkspace)
	return tx
}
