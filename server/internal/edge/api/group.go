package api

import (
	"slices"

	"google.golang.org/protobuf/proto"

	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
	"github.com/weir-limits/weir/server/internal/config/warning"
	"github.com/weir-limits/weir/server/internal/core/catalog"
)

// addSlotUnits gives the unit SECOND to the concurrency limits on the models of a REST reply's groups, because
// Baseten's client refuses a rate limit without a unit. The groups come from Show, and so are copies.
func addSlotUnits(response proto.Message) {
	var groups []*weirv1.Group
	switch reply := response.(type) {
	case *weirv1.ListGroupsResponse:
		groups = reply.Items
	case interface{ GetGroup() *weirv1.Group }:
		groups = append(groups, reply.GetGroup())
	}
	for _, group := range groups {
		for _, model := range slices.Concat(group.Models, group.EffectiveModels) {
			for _, limit := range model.RateLimits {
				if limit.Type == weirv1.LimitType_LIMIT_TYPE_CONCURRENT_REQUEST {
					limit.Unit = weirv1.LimitUnit_LIMIT_UNIT_SECOND
				}
			}
		}
	}
}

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
