package console

import (
	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
	rpc "github.com/weir-limits/weir/gen/weir/v1/weirv1connect"
)

func moveGroup(v *visit) error {
	g, err := v.group(v.query("id"))
	if err != nil {
		return err
	}
	e := editor{page: page{template: "move-group-form", Title: "Move group", Section: "/groups", Crumbs: v.trail(g.Id)}, Submit: "Move group", Back: v.groupLink(g.Id).URL}
	stored := &weirv1.MoveGroupRequest{}
	if parent := v.workspace.AnyGroup(g.Hierarchy.GetParentGroupId()); parent != nil {
		stored.ParentGroupId = new(parent.ExternalID())
	}
	return edit(v, e, stored, func(request *weirv1.MoveGroupRequest) error {
		request.GroupId, request.ParentGroupId = g.Id, new(v.groupOrText(request.GetParentGroupId()))
		_, err := call[*weirv1.MoveGroupResponse](v, rpc.GroupServiceMoveGroupProcedure, request)
		return v.done(err, "saved", e.Back)
	})
}

func moveKey(v *visit, key *weirv1.Key) error {
	e := editor{page: v.underKey(key, "move-key-form", "Move key"), Submit: "Move key", Back: v.keyLink(key.Prefix).URL}
	return edit(v, e, &weirv1.MoveKeyRequest{GroupId: v.workspace.AnyGroup(key.GroupId).ExternalID()}, func(request *weirv1.MoveKeyRequest) error {
		request.FromGroupId, request.Prefix, request.GroupId = key.GroupId, key.Prefix, v.groupOrText(request.GroupId)
		_, err := call[*weirv1.MoveKeyResponse](v, rpc.KeyServiceMoveKeyProcedure, request)
		return v.done(err, "saved", e.Back)
	})
}
