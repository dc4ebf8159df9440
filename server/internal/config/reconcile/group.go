package reconcile

import (
	"errors"
	"fmt"
	"slices"

	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/fieldmaskpb"

	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
	"github.com/weir-limits/weir/server/internal/base/fault"
	"github.com/weir-limits/weir/server/internal/base/wirejson"
	"github.com/weir-limits/weir/server/internal/core/catalog"
	"github.com/weir-limits/weir/server/internal/core/policy"
)

func (a *applier) applyGroup(i int, wanted *weirv1.ConfigGroup) (err error) {
	id := wanted.ExternalEntityId
	if _, repeated := a.listed[id]; repeated {
		return fault.Field("external_entity_id", "repeats %q; a group's id is unique in the workspace", id)
	}
	if _, known := a.listed[wanted.GetParent()]; !known && wanted.GetParent() != "" {
		return fault.Field("parent", "must be a group that is listed before this one")
	}
	a.listed[id] = i
	policy.DropSlotUnits(wanted.Models)
	if wanted, err = a.completed(wanted); err != nil {
		return err
	}

	g := a.tx.GroupByExternalID(id)
	wanted = proto.CloneOf(wanted)
	wanted.Disabled = catalog.ResolveDisabled(wanted.Disabled, g != nil && g.Spec.GetDisabled())
	if g == nil {
		g, err = a.createGroup(wanted)
	} else {
		g, err = a.updateGroup(g, wanted)
	}
	if err != nil {
		return err
	}
	if err := a.applyEndUsers(g, a.endUsersWithPauses(g, wanted.EndUsers)); err != nil {
		return err
	}
	return a.applyKeys(g, wanted.Keys)
}

// notCompared has the fields of a group's entry that are left out of its difference. They name the group, or are
// reported as changes of their own.
var notCompared = []string{"external_entity_id", "keys", "end_users"}

func (a *applier) createGroup(wanted *weirv1.ConfigGroup) (*catalog.Group, error) {
	request := &weirv1.CreateGroupRequest{
		Metadata:  &weirv1.GroupMetadata{ExternalEntityId: wanted.ExternalEntityId, Name: wanted.Name, Layer: wanted.Layer},
		Hierarchy: &weirv1.GroupHierarchy{LimitEnforcement: wanted.LimitEnforcement},
		Models:    wanted.Models,
		Policy:    wanted.Policy,
		Disabled:  wanted.Disabled,
	}
	if parent := a.tx.GroupByExternalID(wanted.GetParent()); parent != nil {
		request.Hierarchy.ParentGroupId = new(parent.ID())
	}
	// Only an update can leave a group without models, so an export of one takes two steps to restore.
	if len(wanted.Models) == 0 {
		request.Models = []*weirv1.ModelConfig{{Slug: policy.AnyModel}}
	}
	g, err := a.tx.CreateGroup(request)
	if err == nil && len(wanted.Models) == 0 {
		g, err = a.tx.UpdateGroup(&weirv1.UpdateGroupRequest{GroupId: g.ID(), UpdateMask: &fieldmaskpb.FieldMask{Paths: []string{"models"}}})
	}
	a.record(&weirv1.ConfigChange{Action: Create, Kind: "group", Name: wanted.ExternalEntityId, Fields: Difference(nil, wanted, notCompared...)})
	return g, err
}

func (a *applier) updateGroup(g *catalog.Group, wanted *weirv1.ConfigGroup) (*catalog.Group, error) {
	present, mode := exportGroup(a.tx.Workspace, g), g.Spec.Hierarchy.LimitEnforcement
	if err := a.moveGroup(g, present, wanted); err != nil {
		return nil, err
	}
	if wanted.LimitEnforcement != weirv1.LimitEnforcement_LIMIT_ENFORCEMENT_UNSPECIFIED && wanted.LimitEnforcement != mode {
		name := wirejson.BareName(mode.Descriptor().Values().ByNumber(mode.Number()))
		return nil, fault.Field("limit_enforcement", "cannot change: the group %q is %s", g.ExternalID(), name)
	}
	present.LimitEnforcement = wanted.LimitEnforcement
	fields := Difference(present, wanted, notCompared...)
	if len(fields) == 0 {
		return g, nil
	}
	a.record(&weirv1.ConfigChange{Action: Update, Kind: "group", Name: g.ExternalID(), Fields: fields})
	return a.tx.UpdateGroup(&weirv1.UpdateGroupRequest{
		GroupId: g.ID(), Metadata: &weirv1.GroupMetadata{Name: wanted.Name, Layer: wanted.Layer}, Models: wanted.Models, Policy: wanted.Policy,
		Disabled: wanted.Disabled, UpdateMask: &fieldmaskpb.FieldMask{Paths: []string{"metadata.name", "metadata.layer", "models", "policy", "disabled"}},
	})
}

// pruneGroups deletes the groups that are not listed, children first, and reports all that goes
// with each. A listed group's ancestors are listed, so none is among them.
func (a *applier) pruneGroups() error {
	for _, g := range slices.Backward(a.tx.ParentsFirst()) {
		if _, listed := a.listed[g.ExternalID()]; listed {
			continue
		}
		if err := a.applyEndUsers(g, nil); err != nil {
			return err
		}
		for key := range a.tx.Keys(g.ID()) {
			a.record(keyChange(Delete, g, key.Spec))
		}
		if _, err := a.tx.DeleteGroup(g.ID()); err != nil {
			return err
		}
		a.record(&weirv1.ConfigChange{Action: Delete, Kind: "group", Name: g.ExternalID()})
	}
	return nil
}

// blameCeiling points a breach of the ceiling rule at the limit that is too high. If the config
// does not list that limit's group, it points at the ancestor that is too low.
func (a *applier) blameCeiling(err error) error {
	breach, ok := errors.AsType[*catalog.CeilingError](err)
	if !ok {
		return err
	}
	for _, g := range a.tx.Subtree(breach.Group) {
		scope, models := g.Scope, g.Spec.Models
		i, listed := a.listed[g.ExternalID()]
		if listed {
			// A group that did not change may store its limits in another order than the config's.
			entry := a.request.Config.Groups[i]
			if entry.GetKeepModels() && len(entry.Models) == 0 {
				entry = exportGroup(a.tx.Workspace, g)
			}
			scope, models = &policy.Scope{}, entry.Models
			scope.Models, _ = policy.ParseModels(entry.Models)
			if scope.Rules, _ = policy.ParseRules(entry.Policy); scope.Rules == nil {
				scope = g.Scope
			}
		}
		for _, above := range a.tx.Lineage(g).Groups[1:] {
			ancestor := a.tx.AnyGroup(above.ID).ExternalID()
			at, named := i, listed
			if !listed {
				at, named = a.listed[ancestor]
			}
			if err := policy.CheckCeiling(scope, models, above, !listed, a.tx.NameCeiling(above, g)); err != nil && named {
				refusal := fault.From(under(groupPath(at), err))
				refusal.Message += fmt.Sprintf(" The group %q would have a higher limit than %q.", g.ExternalID(), ancestor)
				return refusal
			}
		}
	}
	return under(groupPath(a.listed[breach.Group.ExternalID()]), err)
}
