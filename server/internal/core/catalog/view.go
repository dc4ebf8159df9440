package catalog

import (
	"slices"
	"strings"

	"google.golang.org/protobuf/proto"

	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
	"github.com/weir-limits/weir/server/internal/core/auth"
	"github.com/weir-limits/weir/server/internal/core/policy"
)

// view is set in a Workspace that shows only one subtree, as a group's token sees it. Such a workspace starts
// empty and is given only what belongs to the subtree, with the top group as a root. So code that reads it cannot
// show anything else by mistake.
type view struct {
	// Top is the id of the group at the top of a view. It is empty in a whole workspace.
	Top   string
	whole *Workspace
	// above has the top group's ancestors, nearest first. Each carries the top group's id, so that its own is
	// never shown.
	above []*policy.Scope
}

// SeenBy returns all of a principal's workspace that they may know of.
func (s *Snapshot) SeenBy(p *auth.Principal) *Workspace {
	w := s.Workspace(p.Workspace)
	if p.Group == "" {
		return w
	}
	found, ok := w.views.Load(p.Group)
	if !ok {
		found, _ = w.views.LoadOrStore(p.Group, w.viewOf(p.Group))
	}
	return found.(*Workspace)
}

// Whole returns the workspace that a view was taken from, or else w. Nothing that it holds beyond the view
// may reach a caller.
func (w *Workspace) Whole() *Workspace {
	if w.whole != nil {
		return w.whole
	}
	return w
}

// viewOf builds the view of a group's subtree, in one pass over the workspace's groups, keys and grants.
func (w *Workspace) viewOf(id string) *Workspace {
	v := &Workspace{ID: w.ID, Version: w.Version, err: w.err, view: view{Top: id, whole: w}, secrets: newSecretIndex()}
	v.Spec = &weirv1.Workspace{Id: w.ID, Name: w.Spec.GetName(), CreatedAt: w.Spec.CreatedAt, PublicKey: w.Spec.PublicKey}
	top, err := w.Group(id)
	if v.err == nil && err != nil {
		v.err = auth.ErrInvalidToken
	}
	if v.err != nil {
		return v
	}
	for _, ancestor := range w.Lineage(top).Groups[1:] {
		v.above = append(v.above, attributedTo(ancestor, top.Scope))
	}
	for g := range valuesWithPrefix(&w.groups, "") {
		at := g
		for at != nil && at != top {
			at = w.AnyGroup(at.ParentID())
		}
		if at == top {
			v.showGroup(g)
			for record := range w.EndUsers(g.ID()) {
				v.endUsers.Set(joinKey(g.ID(), record.Spec.EndUser), record)
			}
		}
	}
	for key := range valuesWithPrefix(&w.keys, "") {
		if v.AnyGroup(key.Spec.GroupId) != nil {
			v.indexKey(key)
		}
	}
	for token := range valuesWithPrefix(&w.groupTokens, "") {
		if v.AnyGroup(token.Spec.GetGroupId()) != nil {
			v.indexToken(token)
		}
	}
	for g := range valuesWithPrefix(&w.grants, "") {
		if v.holds(HolderOf(g.spec)) {
			v.showGrant(g)
		}
	}
	return v
}

func attributedTo(ancestor, top *policy.Scope) *policy.Scope {
	scope := *ancestor
	scope.ID, scope.Label = top.ID, top.Label
	return &scope
}

func (w *Workspace) showGroup(g *Group) {
	if g.ID() == w.Top {
		g = &Group{proto.CloneOf(g.Spec), g.Scope, g.state}
		g.Spec.Hierarchy.ParentGroupId = nil
	}
	w.indexGroup(g)
}

func (w *Workspace) showGrant(g *grant) {
	holder := HolderOf(g.spec)
	w.indexGrant(g)
	w.sumsFor(holder).Set(holderKey(holder), w.whole.GrantsOf(holder))
}

// updateView brings a view up to date with a document that its own write has put in the whole workspace.
func (w *Workspace) updateView(kind, id string) {
	switch kind {
	case groupKind:
		w.showGroup(w.whole.AnyGroup(id))
	case keyKind:
		w.indexKey(w.whole.AnyKey(id))
	case endUserKind:
		group, name, _ := strings.Cut(id, "/")
		record, live := w.whole.endUsers.Get(joinKey(group, name))
		setOrDelete(&w.endUsers, joinKey(group, name), record, live)
	case tokenKind:
		token, _ := w.whole.groupTokens.Get(id)
		w.indexToken(token)
	case grantKind:
		g, _ := w.whole.grants.Get(id)
		w.showGrant(g)
	}
}

func (w *Workspace) holds(h policy.Holder) bool {
	return h.Kind == policy.GroupScope && w.AnyGroup(h.ID) != nil || h.Kind == policy.KeyScope && w.AnyKey(h.ID) != nil
}

// Sees reports whether a scope's counters may be shown. Those of an ancestor, a user and a model also count
// what others use, so a view has none of them.
func (w *Workspace) Sees(scope *policy.Scope) bool {
	return w.Top == "" || w.holds(policy.Holder{Kind: scope.Kind, ID: scope.ID})
}

// Declarer returns the scope to name as the source of a limit on a counter that w Sees. In a view, what an
// independent tree inherits from above appears to come from the top group.
func (w *Workspace) Declarer(owner *policy.Scope) *policy.Scope {
	if w.Sees(owner) {
		return owner
	}
	return attributedTo(owner, w.AnyGroup(w.Top).Scope)
}

// Inherited is Lineage, except that in a view it goes on above the top group. Use it to find limits and settings.
// The ids above the top group are not real.
func (w *Workspace) Inherited(g *Group) policy.Lineage {
	lineage := w.Lineage(g)
	if len(w.above) > 0 {
		lineage.Groups = slices.Concat(lineage.Groups, w.above)
	}
	return lineage
}

// Lineage lets a write to a view be checked against the whole tree.
func (tx *Tx) Lineage(g *Group) policy.Lineage { return tx.Inherited(g) }
