package api

import (
	"context"
	"slices"
	"strings"

	"google.golang.org/protobuf/types/known/timestamppb"

	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
	"github.com/weir-limits/weir/server/internal/base/fault"
	"github.com/weir-limits/weir/server/internal/core/catalog"
	"github.com/weir-limits/weir/server/internal/core/ledger"
)

// maxQuery has room for the longest key in a line of a script.
const maxQuery = 1024

func (a *API) searchKeys(ctx context.Context, request *weirv1.SearchKeysRequest) (*weirv1.SearchKeysResponse, error) {
	w, err := a.workspace(ctx)
	page, pageErr := catalog.ParsePage(request.Limit, request.Cursor)
	switch err = fault.First(err, pageErr); {
	case err != nil:
		return nil, err
	case len(request.Query) > maxQuery:
		return nil, fault.Field("query", "must be at most %d bytes", maxQuery)
	case !slices.Contains([]string{"", catalog.KeyActive, catalog.KeyPaused, catalog.KeyExpired, catalog.KeyRevoked}, request.Status):
		return nil, fault.Field("status", "must be active, paused, expired or revoked")
	case request.GroupId != "" && w.AnyGroup(request.GroupId) == nil:
		return nil, fault.Missing("group_id", "group")
	}
	search := catalog.KeySearch{Text: strings.TrimSpace(request.Query), Subtree: request.GroupId, Status: request.Status, Now: a.Catalog.Now().UnixMilli()}
	keys, next, err := w.SearchKeys(search, page)
	if err != nil {
		return nil, err
	}
	prefixes := make([]string, len(keys))
	for i, key := range keys {
		prefixes[i] = key.Spec.Prefix
	}
	ctx, cancel := context.WithTimeout(ctx, ledgerTimeout)
	defer cancel()
	uses, err := a.Ledger.LastUses(ctx, w.ID, ledger.Filter{Within: w.Top}, prefixes)
	response := &weirv1.SearchKeysResponse{Pagination: catalog.Continue(next)}
	for _, key := range keys {
		item := &weirv1.FoundKey{Key: key.Spec, Status: w.KeyStatus(key, search.Now), ExternalEntityId: w.AnyGroup(key.Spec.GroupId).ExternalID()}
		if at, used := uses[key.Spec.Prefix]; used {
			item.LastUsedAt = timestampAt(at / 1000)
		}
		if key.Revoked() {
			item.RevokedAt = timestamppb.New(key.RevokedAt())
		}
		response.Items = append(response.Items, item)
	}
	return response, err
}
