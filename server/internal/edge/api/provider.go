package api

import (
	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
	"github.com/weir-limits/weir/server/internal/core/catalog"
)

func putProvider(tx *catalog.Tx, request *weirv1.PutIdentityProviderRequest) (*weirv1.PutIdentityProviderResponse, error) {
	spec := &weirv1.IdentityProvider{
		Name: request.Name, Issuer: request.Issuer, Audiences: request.Audiences, UserClaim: request.UserClaim, GroupsClaim: request.GroupsClaim,
		Mappings: request.Mappings, DefaultGroup: request.DefaultGroup, JwksUrl: request.JwksUrl, SignIn: request.SignIn,
	}
	err := tx.PutProvider(spec, func(name string) string {
		if group := tx.GroupNamed(name); group != nil {
			return group.ID()
		}
		return ""
	})
	if err != nil {
		return nil, err
	}
	stored, err := getProvider(tx.Workspace, &weirv1.GetIdentityProviderRequest{Name: spec.Name})
	return &weirv1.PutIdentityProviderResponse{IdentityProvider: stored.GetIdentityProvider()}, err
}

func getProvider(w *catalog.Workspace, request *weirv1.GetIdentityProviderRequest) (*weirv1.GetIdentityProviderResponse, error) {
	found, err := w.Provider(request.Name)
	if err != nil {
		return nil, err
	}
	return &weirv1.GetIdentityProviderResponse{IdentityProvider: w.ShowProvider(found, (*catalog.Group).ID)}, nil
}

func listProviders(w *catalog.Workspace, request *weirv1.ListIdentityProvidersRequest) (*weirv1.ListIdentityProvidersResponse, error) {
	page, err := catalog.ParsePage(request.Limit, request.Cursor)
	if err != nil {
		return nil, err
	}
	items, pagination := w.ListProviders(page)
	return &weirv1.ListIdentityProvidersResponse{Items: items, Pagination: pagination}, nil
}

func deleteProvider(tx *catalog.Tx, request *weirv1.DeleteIdentityProviderRequest) (*weirv1.DeleteIdentityProviderResponse, error) {
	found, err := tx.DeleteProvider(request.Name)
	if err != nil {
		return nil, err
	}
	return &weirv1.DeleteIdentityProviderResponse{IdentityProvider: tx.ShowProvider(found, (*catalog.Group).ID)}, nil
}
