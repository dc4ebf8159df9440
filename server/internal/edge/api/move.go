package api

import (
	"errors"
	"slices"

	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
	"github.com/weir-limits/weir/server/internal/base/fault"
	"github.com/weir-limits/weir/server/internal/core/catalog"
)

func moveGroup(tx *catalog.Tx, request *weirv1.MoveGroupRequest) (*weirv1.MoveGroupResponse, error) {
	const param = "parent_group_id"
	// A root is free of its ancestors' limits, so a field that was forgotten must not make one.
	if request.ParentGroupId == nil && !slices.Contains(request.UpdateMask.GetPaths(), param) {
		return nil, fault.Field(param, "is required; an empty one makes the group a root")
	}
	g, err := tx.MoveGroup(request.GroupId, request.GetParentGroupId())
	if err == nil {
		err = fault.First(tx.CheckDepth(g), tx.CheckCeilings())
	}
	if breach, ok := errors.AsType[*catalog.CeilingError](err); ok {
		refusal := *fault.From(breach)
		refusal.Param = param
		return nil, &refusal
	} else if err != nil {
		return nil, err
	}
	return &weirv1.MoveGroupResponse{Group: tx.Show(g)}, nil
}

func moveKey(tx *catalog.Tx, request *weirv1.MoveKeyRequest) (*weirv1.MoveKeyResponse, error) {
	key, err := tx.MoveKey(request.FromGroupId, request.Prefix, request.GroupId)
	if err != nil {
		return nil, err
	}
	return &weirv1.MoveKeyResponse{Key: key.Spec}, nil
}
