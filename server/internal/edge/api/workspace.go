package api

import (
	"context"

	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
	"github.com/weir-limits/weir/server/internal/base/fault"
	"github.com/weir-limits/weir/server/internal/core/auth"
	"github.com/weir-limits/weir/server/internal/core/catalog"
)

func (a *API) createWorkspace(ctx context.Context, request *weirv1.CreateWorkspaceRequest) (*weirv1.CreateWorkspaceResponse, error) {
	return a.Catalog.CreateWorkspace(ctx, auth.From(ctx).Actor, request.Name)
}

func (a *API) listWorkspaces(_ context.Context, request *weirv1.ListWorkspacesRequest) (*weirv1.ListWorkspacesResponse, error) {
	page, err := catalog.ParsePage(request.Limit, request.Cursor)
	if err != nil {
		return nil, err
	}
	snapshot, err := a.Catalog.Sync()
	items, pagination := snapshot.ListWorkspaces(page)
	return &weirv1.ListWorkspacesResponse{Items: items, Pagination: pagination}, fault.First(err, snapshot.Err())
}

func (a *API) getWorkspace(ctx context.Context, _ *weirv1.GetWorkspaceRequest) (*weirv1.GetWorkspaceResponse, error) {
	w, err := a.workspace(ctx)
	if err != nil {
		return nil, err
	}
	if !auth.From(ctx).Can(auth.Manage) {
		return &weirv1.GetWorkspaceResponse{Workspace: catalog.WithoutSecret(w.Spec)}, nil
	}
	return &weirv1.GetWorkspaceResponse{Workspace: w.Spec}, nil
}

func updateWorkspace(tx *catalog.Tx, request *weirv1.UpdateWorkspaceRequest) (*weirv1.UpdateWorkspaceResponse, error) {
	spec, err := tx.UpdateWorkspace(request)
	return &weirv1.UpdateWorkspaceResponse{Workspace: spec}, err
}

func listTokens(w *catalog.Workspace, request *weirv1.ListTokensRequest) (*weirv1.ListTokensResponse, error) {
	page, err := catalog.ParsePage(request.Limit, request.Cursor)
	if err != nil {
		return nil, err
	}
	items, pagination := w.ListTokens(page)
	return &weirv1.ListTokensResponse{Items: items, Pagination: pagination}, nil
}

func revokeToken(tx *catalog.Tx, request *weirv1.RevokeTokenRequest) (*weirv1.RevokeTokenResponse, error) {
	return &weirv1.RevokeTokenResponse{Id: request.TokenId}, tx.RevokeToken(request.TokenId)
}
