package catalog

import (
	"encoding/json"
	"errors"
	"log/slog"

	"github.com/tidwall/btree"

	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
	"github.com/weir-limits/weir/server/internal/base/fault"
)

var (
	errUnreadableWorkspace error = &fault.Error{Kind: fault.Unavailable, Code: "unavailable",
		Message: "This replica cannot read the workspace's configuration, which a newer Weir may have written; try another replica."}
	errUnreadableInstallation error = &fault.Error{Kind: fault.Unavailable, Code: "unavailable",
		Message: "This replica does not know the installation's format; run a newer Weir."}
)

// flaw is why a document cannot be used. A workspace with a flaw is closed: every call on it is answered with
// "unavailable".
type flaw struct {
	kind, id string
	reason   error
	// unlinked means that the document has been read, and that another may yet supply what it lacks.
	unlinked bool
}

// flaws is by kind and id.
type flaws = btree.Map[string, flaw]

// Unreadable is how many documents this replica cannot use.
func (s *Snapshot) Unreadable() int {
	count := s.flaws.Len()
	for w := range s.Workspaces() {
		count += w.flaws.Len()
	}
	return count
}

// applyAll applies whole writes that others have stored. It closes the workspaces that have a document
// which it cannot use, and opens those that no longer have one.
func (d *draft) applyAll(documents []document) {
	for _, doc := range documents {
		err, known := d.apply(doc), &d.flaws
		if doc.Workspace != "" {
			known = &d.editable(doc.Workspace).flaws
		}
		setOrDelete(known, joinKey(doc.Kind, doc.ID), flaw{kind: doc.Kind, id: doc.ID, reason: err}, err != nil)
		if err != nil && doc.Workspace != "" {
			d.salvage(doc)
		}
	}
	// Documents come in the order of their last changes, so links are checked once all are in.
	for _, w := range d.owned {
		for _, f := range w.flaws.Values() {
			if f.unlinked {
				w.relink(f.kind, f.id)
			}
		}
	}
	for _, doc := range documents {
		if w := d.owned[doc.Workspace]; w != nil && !w.flawed(doc.Kind, doc.ID) {
			w.relink(doc.Kind, doc.ID)
		}
	}
	d.setErrors()
}

func (w *Workspace) flawed(kind, id string) bool {
	_, found := w.flaws.Get(joinKey(kind, id))
	return found
}

func (w *Workspace) relink(kind, id string) {
	err := w.checkLinks(kind, id)
	setOrDelete(&w.flaws, joinKey(kind, id), flaw{kind, id, err, true}, err != nil)
}

// salvage reads a workspace's name or a token's hash from a document that cannot be read whole. With those, a
// caller is told "unavailable" instead of "unknown".
func (d *draft) salvage(doc document) {
	var part struct {
		Spec     struct{ Name string }
		Position int64
		Hash     []byte
	}
	_ = json.Unmarshal(doc.Body, &part)
	switch w := d.editable(doc.Workspace); {
	case doc.Kind == workspaceKind && w.Spec == nil:
		w.Spec, w.Position = &weirv1.Workspace{Id: w.ID, Name: part.Spec.Name}, part.Position
	case doc.Kind == tokenKind:
		d.tokens.Set(string(part.Hash), &Token{Spec: &weirv1.Token{Id: doc.ID}, workspace: w.ID})
	}
}

func (d *draft) setErrors() {
	if closed := d.flaws.Len() > 0; closed != (d.err != nil) {
		if d.err = nil; closed {
			d.err = errUnreadableInstallation
		}
		for _, id := range d.workspaces.Keys() {
			d.editable(id)
		}
	}
	for _, w := range d.owned {
		if w.Spec == nil {
			w.Spec = &weirv1.Workspace{Id: w.ID}
			w.flaws.Set(joinKey(workspaceKind, w.ID), flaw{kind: workspaceKind, id: w.ID, reason: errors.New("it is missing")})
		}
		if w.err = d.err; w.err == nil && w.flaws.Len() > 0 {
			w.err = errUnreadableWorkspace
		}
	}
}

// report logs each workspace that the draft has closed or opened since an older snapshot.
func (d *draft) report(old *Snapshot, log *slog.Logger) {
	if _, f, closed := d.flaws.Min(); closed && old.err == nil {
		log.Error("Cannot read the installation's format, so every workspace is unavailable on this replica", "reason", f.reason)
	} else if !closed && old.err != nil {
		log.Info("The installation's format can be read again")
	}
	for id, w := range d.owned {
		before := old.Workspace(id)
		wasClosed := before != nil && before.flaws.Len() > 0
		if f, closed := w.firstFlaw(); closed && !wasClosed {
			log.Error("Cannot read a document, so its workspace is unavailable on this replica",
				"workspace", id, "kind", f.kind, "id", f.id, "reason", f.reason, "documents", w.flaws.Len())
		} else if !closed && wasClosed {
			log.Info("A workspace can be read again", "workspace", id)
		}
	}
}

// firstFlaw prefers a document that cannot be read to those that only stand under it.
func (w *Workspace) firstFlaw() (first flaw, found bool) {
	for f := range valuesWithPrefix(&w.flaws, "") {
		if !found || first.unlinked && !f.unlinked {
			first, found = f, true
		}
	}
	return first, found
}
