package oracle

import (
	"maps"
	"slices"

	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/fieldmaskpb"

	pb "github.com/weir-limits/weir/gen/weir/v1"
)

const (
	ownDescendant = "itself or one of its descendants"
	otherMode     = "a tree has one mode"
	tooDeep       = "a tree has at most 5 levels"
)

func moveRecipes() map[string]recipe {
	return map[string]recipe{
		"MoveGroupRequest.group_id": {1, by((*drawer).nearGroup)},
		"MoveGroupRequest.parent_group_id": {1, from(func(d *drawer, m *pb.MoveGroupRequest) any {
			parent := d.leafGroup()
			if slices.Contains(d.lineage(parent), m.GroupId) && d.chance(.8) {
				return when(d.chance(.5), "")
			}
			return pick(d, d.lineage(parent))
		})},
		"MoveGroupRequest.update_mask": {1, from(func(_ *drawer, m *pb.MoveGroupRequest) any {
			return when(m.ParentGroupId == nil, &fieldmaskpb.FieldMask{Paths: []string{"parent_group_id"}})
		})},
		"MoveKeyRequest.from_group_id": {1, by(func(d *drawer) string { return d.keys[d.key].GroupId })},
		"MoveKeyRequest.prefix":        {1, by(func(d *drawer) string { return d.key })},
		"MoveKeyRequest.group_id":      {1, by((*drawer).leafGroup)},
	}
}

func (w *world) refusalOfMove(m *pb.MoveGroupRequest) string {
	above := w.lineage(m.GetParentGroupId())
	switch {
	case slices.Contains(above, m.GroupId):
		return ownDescendant
	case len(above) > 0 && w.groups[above[0]].cascading != w.groups[m.GroupId].cascading:
		return otherMode
	}
	refusal := ""
	for _, id := range slices.Sorted(maps.Keys(w.groups)) {
		g, below := w.groups[id], slices.Index(w.lineage(id), m.GroupId)
		switch {
		case below < 0 || g.deleted:
		case len(above)+1+below > 5:
			return tooDeep
		case g.cascading && slices.ContainsFunc(above, func(id string) bool { return exceeds(g.CreateGroupRequest, w.groups[id].CreateGroupRequest) }):
			refusal = aboveCeiling
		}
	}
	return refusal
}

func (w *world) moveGroup(m *pb.MoveGroupRequest) {
	g := w.groups[m.GroupId]
	g.CreateGroupRequest = proto.CloneOf(g.CreateGroupRequest)
	g.Hierarchy = &pb.GroupHierarchy{ParentGroupId: m.ParentGroupId}
}

func (w *world) moveKey(m *pb.MoveKeyRequest) {
	k := w.keys[m.Prefix]
	k.CreateKeyRequest = proto.CloneOf(k.CreateKeyRequest)
	k.GroupId = m.GroupId
}
