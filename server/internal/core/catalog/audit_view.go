package catalog

import (
	"strings"

	"google.golang.org/protobuf/encoding/protojson"

	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
)

const (
	// maxAuditScan bounds the rows that are read for one page of a view's audit log.
	maxAuditScan = 50_000
	// outsider is what a view calls a token that it does not have.
	outsider = "workspace"
)

// auditedSpec returns a spec from the audit log as a view may see it. It returns nil unless the thing is in the
// subtree now, and was also there when the entry was written.
func (w *Workspace) auditedSpec(kind, id string, stored []byte) []byte {
	if w.Top == "" {
		return stored
	}
	group, _, _ := strings.Cut(id, "/")
	_, isToken := w.groupTokens.Get(id)
	_, isGrant := w.grants.Get(id)
	switch {
	case kind == tokenKind && isToken, kind == grantKind && isGrant, kind == endUserKind && w.AnyGroup(group) != nil:
		return stored
	case kind == keyKind && w.AnyKey(id) != nil:
		if spec := new(weirv1.Key); protojson.Unmarshal(stored, spec) == nil && w.AnyGroup(spec.GroupId) != nil {
			return stored
		}
	case kind == groupKind && w.AnyGroup(id) != nil:
		spec := &weirv1.Group{}
		if protojson.Unmarshal(stored, spec) != nil || id != w.Top && w.AnyGroup(spec.Hierarchy.GetParentGroupId()) == nil {
			return nil
		}
		if id == w.Top && spec.Hierarchy != nil {
			spec.Hierarchy.ParentGroupId = nil
		}
		shown, _ := protojson.Marshal(spec)
		return shown
	}
	return nil
}

// auditedActor hides the ids of the tokens that a view does not have.
func (w *Workspace) auditedActor(actor string) string {
	if _, own := w.groupTokens.Get(actor); w.Top != "" && !own && strings.HasPrefix(actor, "tok_") {
		return outsider
	}
	return actor
}
