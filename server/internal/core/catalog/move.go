package catalog

import (
	"slices"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/weir-limits/weir/server/internal/base/fault"
	"github.com/weir-limits/weir/server/internal/core/policy"
)

const (
	// movesKept is how long a move is remembered at least. It is longer than a reservation can be used.
	movesKept = 40 * 24 * time.Hour
	// maxMoves is how often one group or key may move within that time.
	maxMoves = 1000
)

// move says where a group or a key stood before a change.
type move struct {
	policy.Stamp
	// From is a group's id, or empty for a root.
	From string `json:"from,omitempty"`
}

// Placement identifies where a key stood in its tree at some time. It is the version of the last move, up to then,
// of the key or of any group above it, or 0 if none had moved. A reservation keeps it, so that it is settled
// against the groups that admitted it.
type Placement int64

// Placement says where a caller stands now.
func (w *Workspace) Placement(c Caller) (last Placement) {
	if c.Key != nil {
		last = c.Key.lastMove()
	}
	for g := w.AnyGroup(c.Group); g != nil; g = w.AnyGroup(g.ParentID()) {
		last = max(last, g.lastMove())
	}
	return last
}

func (s *state) lastMove() Placement {
	if len(s.Moves) == 0 {
		return 0
	}
	return Placement(s.Moves[len(s.Moves)-1].Version)
}

// MovedAt returns when a group or a key last moved, in Unix milliseconds, or 0.
func (s *state) MovedAt() int64 {
	if len(s.Moves) == 0 {
		return 0
	}
	return s.Moves[len(s.Moves)-1].At
}

// LastMovedAt is the latest MovedAt of all groups and keys, even deleted ones.
func (w *Workspace) LastMovedAt() (at int64) {
	for g := range valuesWithPrefix(&w.groups, "") {
		at = max(at, g.MovedAt())
	}
	for key := range valuesWithPrefix(&w.keys, "") {
		at = max(at, key.MovedAt())
	}
	return at
}

// holderAt returns the id of the group that held something at a placement. present is the one that does now.
func (s *state) holderAt(at Placement, present string) string {
	if i := slices.IndexFunc(s.Moves, func(m move) bool { return Placement(m.Version) > at }); i >= 0 {
		return s.Moves[i].From
	}
	return present
}

// LineageAt returns the groups that a caller stood under at a placement, with the limits that they have now.
// Any of them may have moved since, or been deleted.
func (w *Workspace) LineageAt(c Caller, at Placement) (lineage policy.Lineage) {
	if c.Key != nil {
		c.Group = c.Key.holderAt(at, c.Group)
	}
	g := w.AnyGroup(c.Group)
	// Only a placement that is older than the moves which are remembered could lead in a circle.
	for lineage.Cascading = g.cascading(); g != nil && !slices.Contains(lineage.Groups, g.Scope); g = w.AnyGroup(g.holderAt(at, g.ParentID())) {
		lineage.Groups = append(lineage.Groups, g.Scope)
	}
	return lineage
}

// moved notes that something leaves a group. param is the field that names where it goes.
func (tx *Tx) moved(st state, from, param string) (state, error) {
	st.Moves = slices.DeleteFunc(slices.Clone(st.Moves), func(m move) bool { return tx.stamp.At-m.At > movesKept.Milliseconds() })
	if len(st.Moves) >= maxMoves {
		return st, fault.Field(param, "cannot change more than %d times in %d days", maxMoves, movesKept/(24*time.Hour))
	}
	st.Moves = append(st.Moves, move{tx.stamp, from})
	return st, tx.RequireFormat(2, param)
}

const parentParam = "parent_group_id"

// MoveGroup gives a group another parent, or with an empty id makes it a root. The caller must call
// CheckDepth once all of its moves are made, so that one write can rearrange a tree.
func (tx *Tx) MoveGroup(id, parentID string) (*Group, error) {
	g, err := tx.Group(id)
	if err != nil || g.ParentID() == parentID {
		return g, err
	}
	if parentID != "" {
		switch parent, err := tx.Group(parentID); {
		case err != nil:
			return nil, fault.Missing(parentParam, "parent group")
		case slices.Contains(tx.Lineage(parent).Groups, g.Scope):
			return nil, fault.Field(parentParam, "cannot be the group itself or one of its descendants")
		case parent.cascading() != g.cascading():
			return nil, fault.Field(parentParam, "must have the same limit_enforcement as the group, since a tree has one mode")
		}
	}
	st, err := tx.moved(g.state, g.ParentID(), parentParam)
	if err != nil {
		return nil, err
	}
	if !g.cascading() {
		// The subtree inherits other quotas now, which must start from its real usage.
		st.Recounted = tx.stamp
	}
	spec := proto.CloneOf(g.Spec)
	spec.Hierarchy.ParentGroupId = orUnset(&parentID)
	for _, below := range tx.Subtree(g) {
		tx.changed = append(tx.changed, below.ID())
	}
	err = tx.put("move", groupKind, id, spec, st)
	return tx.AnyGroup(id), err
}

// CheckDepth refuses a move that has left a group, or one of its descendants, too deep in its tree.
func (tx *Tx) CheckDepth(moved *Group) error {
	// A subtree ends with one of its deepest groups.
	subtree := tx.Subtree(tx.AnyGroup(moved.ID()))
	deepest := subtree[len(subtree)-1]
	if depth := len(tx.Lineage(deepest).Groups); depth > MaxDepth {
		return fault.Field(parentParam, "would put the group %q at level %d, and a tree has at most %d levels", deepest.ExternalID(), depth, MaxDepth)
	}
	return nil
}

// MoveKey puts a key in another group.
func (tx *Tx) MoveKey(from, prefix, to string) (*Key, error) {
	key, err := tx.Key(from, prefix)
	if err = fault.First(err, fault.RequiredText("group_id", to)); err != nil || from == to {
		return key, err
	}
	if _, err := tx.Group(to); err != nil {
		return nil, err
	}
	st, err := tx.moved(key.state, from, "group_id")
	if err != nil {
		return nil, err
	}
	spec := proto.CloneOf(key.Spec)
	spec.GroupId = to
	err = tx.put("move", keyKind, prefix, spec, st)
	return tx.AnyKey(prefix), err
}

// ParentsFirst returns the live groups, oldest first, except that a parent always comes before its children.
func (w *Workspace) ParentsFirst() (groups []*Group) {
	listed := map[*Group]bool{}
	var list func(*Group)
	list = func(g *Group) {
		if g != nil && !listed[g] {
			listed[g] = true
			list(w.AnyGroup(g.ParentID()))
			groups = append(groups, g)
		}
	}
	for g := range w.Groups() {
		list(g)
	}
	return groups
}
