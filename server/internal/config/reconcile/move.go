package reconcile

import (
	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
	"github.com/weir-limits/weir/server/internal/base/fault"
	"github.com/weir-limits/weir/server/internal/core/catalog"
)

// moveGroup puts a group under the parent that its entry names. That one is listed earlier, so it
// already stands where it will stay.
func (a *applier) moveGroup(g *catalog.Group, present, wanted *weirv1.ConfigGroup) error {
	switch {
	case present.GetParent() == wanted.GetParent():
		return nil
	case !a.request.Move && present.Parent == nil:
		return fault.Field("parent", "cannot change: the group %q is a root, and a group cannot move without --move", g.ExternalID())
	case !a.request.Move:
		return fault.Field("parent", "cannot change: the group %q is under %q, and a group cannot move without --move", g.ExternalID(), *present.Parent)
	}
	parentID := ""
	if parent := a.tx.GroupByExternalID(wanted.GetParent()); parent != nil {
		parentID = parent.ID()
	}
	a.moved = append(a.moved, g)
	_, err := a.tx.MoveGroup(g.ID(), parentID)
	return err
}

// checkDepths comes last, since a later entry may take a branch away from a group that has moved.
func (a *applier) checkDepths() error {
	for _, g := range a.moved {
		if err := a.tx.CheckDepth(g); err != nil {
			return under(groupPath(a.listed[g.ExternalID()]), err)
		}
	}
	return nil
}

// findKeyGroups notes the first group that lists each prefix, so that the group which a key leaves does not
// revoke it as unlisted, or match it by name.
func (a *applier) findKeyGroups() {
	a.keyGroups = map[string]string{}
	for _, group := range a.request.Config.Groups {
		for _, key := range group.Keys {
			if prefix := key.GetPrefix(); a.request.Move && a.keyGroups[prefix] == "" {
				a.keyGroups[prefix] = group.ExternalEntityId
			}
		}
	}
}

// leaves reports whether the config lists one of a group's keys in another group.
func (a *applier) leaves(g *catalog.Group, key *catalog.Key) bool {
	listedIn := a.keyGroups[key.Spec.Prefix]
	return listedIn != "" && listedIn != g.ExternalID()
}

// moveKey brings a key to the group that lists it, and says what that changes.
func (a *applier) moveKey(g *catalog.Group, key *catalog.Key) ([]*weirv1.FieldChange, error) {
	from := a.tx.AnyGroup(key.Spec.GroupId)
	if from.ID() == g.ID() {
		return nil, nil
	}
	_, err := a.tx.MoveKey(from.ID(), key.Spec.Prefix, g.ID())
	return []*weirv1.FieldChange{{Field: "group", Before: new(from.ExternalID()), After: new(g.ExternalID())}}, err
}
