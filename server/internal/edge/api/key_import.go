package api

import (
	"context"
	"time"

	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
	"github.com/weir-limits/weir/server/internal/core/auth"
	"github.com/weir-limits/weir/server/internal/core/catalog"
)

const (
	// maxKeysBody has room for the most keys that an import takes, at over 400 bytes each.
	maxKeysBody = 40 << 20
	// keysTimeout is enough for them on a busy machine, and leaves time for the reply.
	keysTimeout = replyTime - 20*time.Second
)

func (a *API) importKeys(ctx context.Context, request *weirv1.ImportKeysRequest) (response *weirv1.ImportKeysResponse, err error) {
	signed, _ := ctx.Value(signatureKey{}).(signature)
	err = a.Catalog.UpdateWithin(ctx, keysTimeout, auth.From(ctx), func(tx *catalog.Tx) (err error) {
		if err := tx.CheckSignature(signed.body, signed.header); err != nil {
			return err
		}
		if response, err = tx.ImportKeys(request.Keys); err != nil || !request.DryRun {
			return err
		}
		for _, item := range response.Items {
			if !item.Skipped {
				item.Prefix = ""
			}
		}
		return catalog.ErrRollBack
	})
	return response, err
}

func findKey(w *catalog.Workspace, request *weirv1.FindKeyRequest) (*weirv1.FindKeyResponse, error) {
	key, err := w.KeyByHash(request.Sha256)
	if err != nil {
		return nil, err
	}
	return &weirv1.FindKeyResponse{Prefix: key.Spec.Prefix, GroupId: key.Spec.GroupId}, nil
}
