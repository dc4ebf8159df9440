package api

import (
	"context"

	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
	"github.com/weir-limits/weir/server/internal/config/reconcile"
	"github.com/weir-limits/weir/server/internal/core/auth"
	"github.com/weir-limits/weir/server/internal/core/catalog"
)

// maxConfigBody has room for a whole workspace, where other management calls carry one record.
const maxConfigBody = 16 << 20

func (a *API) applyConfig(ctx context.Context, request *weirv1.ApplyConfigRequest) (response *weirv1.ApplyConfigResponse, err error) {
	err = a.Catalog.Update(ctx, auth.From(ctx), func(tx *catalog.Tx) (err error) {
		if response, err = reconcile.Apply(tx, request); err == nil && request.DryRun {
			return catalog.ErrRollBack
		}
		return err
	})
	return response, err
}

func exportConfig(w *catalog.Workspace, request *weirv1.ExportConfigRequest) (*weirv1.ExportConfigResponse, error) {
	return &weirv1.ExportConfigResponse{Config: reconcile.Export(w, request.ImportedPrices)}, nil
}
