package catalog

import (
	"slices"

	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
	"github.com/weir-limits/weir/server/internal/base/fault"
	"github.com/weir-limits/weir/server/internal/core/policy"
)

// MaxDepth is the most levels that a tree may have.
const MaxDepth = 5

// CreateGroup adds a group.
func (tx *Tx) CreateGroup(request *weirv1.CreateGroupRequest) (*Group, error) {
	externalID := request.Metadata.GetExternalEntityId()
	if err := fault.RequiredText("metadata.external_entity_id", externalID); err != nil {
		return nil, err
	}
	if len(request.Models) == 0 {
		return nil, fault.Field("models", "must list at least one model")
	}
	hierarchy, err := tx.place(request.Hierarchy)
	if err != nil {
		return nil, err
	}
	if tx.GroupByExternalID(externalID) != nil {
		return nil, fault.Taken("metadata.external_entity_id", externalID)
	}
	policy.DropSlotUnits(request.Models)
	id := newID("grp_", func(id string) bool { return tx.Whole().AnyGroup(id) != nil })
	return tx.putGroup(nil, &weirv1.Group{
		Id: id, Metadata: request.Metadata, Models: request.Models, Hierarchy: hierarchy, Policy: request.Policy, CreatedAt: tx.Time(),
		Disabled: ResolveDisabled(request.Disabled, false),
	})
}

// place checks where a new group goes, and fills in its mode.
func (tx *Tx) place(asked *weirv1.GroupHierarchy) (*weirv1.GroupHierarchy, error) {
	const modePath, parentPath = "hierarchy.limit_enforcement", "hierarchy.parent_group_id"
	mode := asked.GetLimitEnforcement()
	if _, known := weirv1.LimitEnforcement_name[int32(mode)]; !known {
		return nil, fault.Field(modePath, "must be INDEPENDENT or CASCADING")
	}
	if asked.GetParentGroupId() == "" {
		return &weirv1.GroupHierarchy{LimitEnforcement: max(mode, weirv1.LimitEnforcement_LIMIT_ENFORCEMENT_INDEPENDENT)}, nil
	}
	parent, err := tx.Group(*asked.ParentGroupId)
	if err != nil {
		return nil, fault.Missing(parentPath, "parent group")
	}
	inherited := parent.Spec.Hierarchy.LimitEnforcement
	if mode != weirv1.LimitEnforcement_LIMIT_ENFORCEMENT_UNSPECIFIED && mode != inherited {
		return nil, fault.Field(modePath, "must be the same as the parent's, since a tree has one mode")
	}
	if len(tx.Lineage(parent).Groups) >= MaxDepth {
		return nil, fault.Field(parentPath, "is at the last of a tree's %d levels", MaxDepth)
	}
	return &weirv1.GroupHierarchy{LimitEnforcement: inherited, ParentGroupId: asked.ParentGroupId}, nil
}

// UpdateGroup replaces the fields that the request names.
func (tx *Tx) UpdateGroup(request *weirv1.UpdateGroupRequest) (*Group, error) {
	old, err := tx.Group(request.GroupId)
	if err != nil {
		return nil, err
	}
	// A caller may send back the metadata that it read, so the external id may be repeated.
	const externalPath = "metadata.external_entity_id"
	if id := request.Metadata.GetExternalEntityId(); id != "" && id != old.ExternalID() {
		return nil, fault.Field(externalPath, "cannot be changed")
	} else if id != "" && request.UpdateMask != nil {
		request.UpdateMask.Paths = slices.DeleteFunc(request.UpdateMask.Paths, func(path string) bool { return path == externalPath })
	}
	policy.DropSlotUnits(request.Models)
	spec, err := patched(old.Spec, request, "metadata.name", "metadata.layer", "models", "policy", "disabled")
	if err != nil {
		return nil, err
	}
	if spec.Disabled = ResolveDisabled(spec.Disabled, false); onlyPauses(old.Spec, spec) {
		err = tx.put("update", groupKind, spec.Id, spec, old.state)
		return tx.AnyGroup(spec.Id), err
	}
	return tx.putGroup(old, spec)
}

func (tx *Tx) putGroup(old *Group, spec *weirv1.Group) (*Group, error) {
	spec.Metadata.Layer = orUnset(spec.Metadata.Layer)
	g, err := parseGroup(spec, tx.newState())
	err = fault.First(fault.Text("metadata.name", spec.Metadata.GetName()), fault.Text("metadata.layer", spec.Metadata.GetLayer()), err)
	if err != nil {
		return nil, err
	}
	if err := fault.First((&policy.Chain{Lineage: tx.Lineage(g)}).CheckFallback(), tx.checkPatterns("models", old.slugs(), g.slugs())); err != nil {
		return nil, err
	}
	if old != nil {
		g.state = tx.recounted(old.state, old.Scope.Quotas(), g.Scope.Quotas())
	}
	tx.changed = append(tx.changed, spec.Id)
	err = tx.put(upsertAction(old != nil), groupKind, spec.Id, spec, g.state)
	return tx.AnyGroup(spec.Id), err
}

// CeilingError is a breach of the ceiling rule, with the changed group that its field belongs to.
type CeilingError struct {
	error
	Group *Group
}

func (e *CeilingError) Unwrap() error { return e.error }

// NameCeiling returns what names the two groups of a breach for policy.CheckCeiling. It names no ancestor
// that is outside a view.
func (tx *Tx) NameCeiling(ancestor *policy.Scope, child *Group) func() *weirv1.Ceiling {
	return func() *weirv1.Ceiling {
		if slices.Contains(tx.above, ancestor) {
			return nil
		}
		return &weirv1.Ceiling{GroupId: ancestor.ID, ExternalEntityId: tx.AnyGroup(ancestor.ID).ExternalID(), ChildExternalEntityId: child.ExternalID()}
	}
}

// CheckCeilings holds the changed groups to the ceiling rule. Update calls it before the commit, so
// one write can raise or lower a whole tree in any order.
func (tx *Tx) CheckCeilings() error {
	for _, id := range tx.changed {
		g := tx.AnyGroup(id)
		if !g.live() || !g.cascading() {
			continue
		}
		for _, ancestor := range tx.Lineage(g).Groups[1:] {
			if err := policy.CheckCeiling(g.Scope, g.Spec.Models, ancestor, false, tx.NameCeiling(ancestor, g)); err != nil {
				return &CeilingError{err, g}
			}
		}
		for _, descendant := range tx.Subtree(g)[1:] {
			if err := policy.CheckCeiling(descendant.Scope, descendant.Spec.Models, g.Scope, true, tx.NameCeiling(g.Scope, descendant)); err != nil {
				return &CeilingError{err, g}
			}
		}
	}
	tx.changed = nil
	return nil
}

// DeleteGroup removes a subtree with its keys, end-user records and tokens, and returns its root.
func (tx *Tx) DeleteGroup(id string) (*Group, error) {
	root, err := tx.Group(id)
	if err != nil {
		return nil, err
	}
	subtree := tx.Subtree(root)
	tx.deleting = map[string]bool{}
	for _, g := range subtree {
		tx.deleting[g.ID()] = true
	}
	for _, token := range tx.groupTokens.Values() {
		if token.live() && tx.deleting[token.Spec.GetGroupId()] {
			if err := tx.put("revoke", tokenKind, token.Spec.Id, token.Spec, tx.deleted(token.state)); err != nil {
				return nil, err
			}
		}
	}
	for _, g := range subtree {
		for _, key := range slices.Collect(tx.Keys(g.ID())) {
			if err := tx.RevokeKey(g.ID(), key.Spec.Prefix); err != nil {
				return nil, err
			}
		}
		for _, record := range slices.Collect(tx.EndUsers(g.ID())) {
			if _, err := tx.DeleteEndUser(g.ID(), record.Spec.EndUser); err != nil {
				return nil, err
			}
		}
		if err := tx.put("delete", groupKind, g.ID(), g.Spec, tx.deleted(g.state)); err != nil {
			return nil, err
		}
	}
	return root, nil
}
