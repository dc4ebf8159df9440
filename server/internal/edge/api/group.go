package api

import (
	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
	"github.com/weir-limits/weir/server/internal/config/warning"
	"github.com/weir-limits/weir/server/internal/core/catalog"
)

func createGroup(tx *catalog.Tx, request *weirv1.CreateGroupRequest) (*weirv1.CreateGroupResponse, error) {
	g, err := tx.CreateGroup(request)
	if err != nil {
		return nil, err
	}
	return &weirv1.CreateGroupResponse{Group: tx.Show(g), Warnings: warning.In(tx.Workspace).Group(g)}, nil
}

func getGroup(w *catalog.Workspace, request *weirv1.GetGroupRequest) (*weirv1.GetGroupResponse, error) {
	g, err := w.Group(request.GroupId)
	if err != nil {
		return nil, err
	}
	return &weirv1.GetGroupResponse{Group: w.Show(g)}, nil
}

func listGroups(w *catalog.Workspace, request *weirv1.ListGroupsRequest) (*weirv1.ListGroupsResponse, error) {
	page, err := catalog.ParsePage(request.Limit, request.Cursor)
	if err != nil {
		return nil, err
	}
	items, pagination := w.ListGroups(page, request.ExternalEntityId, request.ParentGroupId)
	return &weirv1.ListGroupsResponse{Items: items, Pagination: pagination}, nil
}

func updateGroup(tx *catalog.Tx, request *weirv1.UpdateGroupRequest) (*weirv1.UpdateGroupResponse, error) {
	g, err := tx.UpdateGroup(request)
	if err != nil {
		return nil, err
	}
	return &weirv1.UpdateGroupResponse{Group: tx.Show(g), Warnings: warning.In(tx.Workspace).Group(g)}, nil
}

func deleteGroup(tx *catalog.Tx, request *weirv1.DeleteGroupRequest) (*weirv1.DeleteGroupResponse, error) {
	g, err := tx.DeleteGroup(request.GroupId)
	if err != nil {
		return nil, err
	}
	return &weirv1.DeleteGroupResponse{Id: g.ID(), Metadata: g.Spec.Metadata, DeletedAt: tx.Time()}, nil
}
