package api

import (
	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
	"github.com/weir-limits/weir/server/internal/config/reconcile"
	"github.com/weir-limits/weir/server/internal/core/catalog"
)

// maxConfigBody has room for a whole workspace, where other management calls carry one record.
const maxConfigBody = 16 << 20

func applyConfig(tx *catalog.Tx, request *weirv1.ApplyConfigRequest) (*weirv1.ApplyConfigResponse, error) {
	response, err := reconcile.Apply(tx, request)
	if err == nil && request.DryRun {
		err = catalog.ErrRollBack
	}
	return response, err
}

func exportConfig(w *catalog.Workspace, request *weirv1.ExportConfigRequest) (*weirv1.ExportConfigResponse, error) {
	return &weirv1.ExportConfigResponse{Config: reconcile.Export(w, request.ImportedPrices)}, nil
}
