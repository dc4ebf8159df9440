package api

import (
	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
	"github.com/weir-limits/weir/server/internal/config/warning"
	"github.com/weir-limits/weir/server/internal/core/catalog"
)

func putEndUser(tx *catalog.Tx, request *weirv1.PutEndUserRequest) (*weirv1.PutEndUserResponse, error) {
	spec := &weirv1.EndUser{GroupId: request.GroupId, EndUser: request.EndUser, Limits: request.Limits, Tier: request.Tier, Disabled: request.Disabled, DefaultLimits: request.DefaultLimits}
	return &weirv1.PutEndUserResponse{EndUser: spec, Warnings: endUserWarnings(tx, spec)}, tx.PutEndUser(spec)
}

func updateEndUser(tx *catalog.Tx, request *weirv1.UpdateEndUserRequest) (*weirv1.UpdateEndUserResponse, error) {
	spec, err := tx.UpdateEndUser(request)
	return &weirv1.UpdateEndUserResponse{EndUser: spec}, err
}

func getEndUser(w *catalog.Workspace, request *weirv1.GetEndUserRequest) (*weirv1.GetEndUserResponse, error) {
	found, err := w.EndUser(request.GroupId, request.EndUser)
	if err != nil {
		return nil, err
	}
	return &weirv1.GetEndUserResponse{EndUser: found.Spec}, nil
}

func listEndUsers(w *catalog.Workspace, request *weirv1.ListEndUsersRequest) (*weirv1.ListEndUsersResponse, error) {
	if _, err := w.Group(request.GroupId); err != nil {
		return nil, err
	}
	page, err := catalog.ParsePage(request.Limit, request.Cursor)
	if err != nil {
		return nil, err
	}
	items, pagination := w.ListEndUsers(page, request.GroupId)
	return &weirv1.ListEndUsersResponse{Items: items, Pagination: pagination}, nil
}

func deleteEndUser(tx *catalog.Tx, request *weirv1.DeleteEndUserRequest) (*weirv1.DeleteEndUserResponse, error) {
	found, err := tx.DeleteEndUser(request.GroupId, request.EndUser)
	if err != nil {
		return nil, err
	}
	return &weirv1.DeleteEndUserResponse{EndUser: found.Spec}, nil
}

func putUser(tx *catalog.Tx, request *weirv1.PutUserRequest) (*weirv1.PutUserResponse, error) {
	spec := &weirv1.User{UserId: request.UserId, Policy: request.Policy, Disabled: request.Disabled}
	if err := tx.PutUser(spec); err != nil {
		return nil, err
	}
	return &weirv1.PutUserResponse{User: spec, Warnings: warning.In(tx.Workspace).User(spec.UserId)}, nil
}

func updateUser(tx *catalog.Tx, request *weirv1.UpdateUserRequest) (*weirv1.UpdateUserResponse, error) {
	spec, err := tx.UpdateUser(request)
	return &weirv1.UpdateUserResponse{User: spec}, err
}

func getUser(w *catalog.Workspace, request *weirv1.GetUserRequest) (*weirv1.GetUserResponse, error) {
	found, err := w.User(request.UserId)
	if err != nil {
		return nil, err
	}
	return &weirv1.GetUserResponse{User: found.Spec}, nil
}

func listUsers(w *catalog.Workspace, request *weirv1.ListUsersRequest) (*weirv1.ListUsersResponse, error) {
	page, err := catalog.ParsePage(request.Limit, request.Cursor)
	if err != nil {
		return nil, err
	}
	items, pagination := w.ListUsers(page)
	return &weirv1.ListUsersResponse{Items: items, Pagination: pagination}, nil
}

func deleteUser(tx *catalog.Tx, request *weirv1.DeleteUserRequest) (*weirv1.DeleteUserResponse, error) {
	found, err := tx.DeleteUser(request.UserId)
	if err != nil {
		return nil, err
	}
	return &weirv1.DeleteUserResponse{User: found.Spec}, nil
}

func putModel(tx *catalog.Tx, request *weirv1.PutModelRequest) (*weirv1.PutModelResponse, error) {
	spec := &weirv1.Model{Slug: request.Slug, Policy: request.Policy, Price: request.Price, PriceSource: request.PriceSource, MaxOutputTokens: request.MaxOutputTokens}
	if request.PriceSource != nil && *request.PriceSource == "" {
		spec.PriceSource = nil
	} else {
		spec.PriceSource = tx.PriceSource(spec)
	}
	spec.MaxOutputCorrected = tx.MaxOutputCorrected(spec)
	if err := tx.PutModel(spec); err != nil {
		return nil, err
	}
	return &weirv1.PutModelResponse{Model: spec, Warnings: warning.In(tx.Workspace).Model(spec)}, nil
}

func getModel(w *catalog.Workspace, request *weirv1.GetModelRequest) (*weirv1.GetModelResponse, error) {
	found, err := w.Model(request.Slug)
	if err != nil {
		return nil, err
	}
	return &weirv1.GetModelResponse{Model: found.Spec}, nil
}

func listModels(w *catalog.Workspace, request *weirv1.ListModelsRequest) (*weirv1.ListModelsResponse, error) {
	page, err := catalog.ParsePage(request.Limit, request.Cursor)
	if err != nil {
		return nil, err
	}
	items, pagination := w.ListModels(page)
	return &weirv1.ListModelsResponse{Items: items, Pagination: pagination}, nil
}

func deleteModel(tx *catalog.Tx, request *weirv1.DeleteModelRequest) (*weirv1.DeleteModelResponse, error) {
	found, err := tx.DeleteModel(request.Slug)
	if err != nil {
		return nil, err
	}
	return &weirv1.DeleteModelResponse{Model: found.Spec}, nil
}
