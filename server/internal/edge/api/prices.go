package api

import (
	"context"

	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
	"github.com/weir-limits/weir/server/internal/config/pricelist"
	"github.com/weir-limits/weir/server/internal/config/reconcile"
	"github.com/weir-limits/weir/server/internal/core/auth"
	"github.com/weir-limits/weir/server/internal/core/catalog"
)

// maxImportBody has room for the largest list after JSON has escaped its quotes.
const maxImportBody = pricelist.MaxSize * 5 / 4

func (a *API) importPrices(ctx context.Context, request *weirv1.ImportPricesRequest) (response *weirv1.ImportPricesResponse, err error) {
	prices, err := reconcile.ReadImport(request)
	if err != nil {
		return nil, err
	}
	err = a.Catalog.Update(ctx, auth.From(ctx), func(tx *catalog.Tx) (err error) {
		if response, err = prices.Write(tx); err == nil && request.DryRun {
			return catalog.ErrRollBack
		}
		return err
	})
	return response, err
}
