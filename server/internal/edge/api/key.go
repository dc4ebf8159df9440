package api

import (
	"context"
	"net/http"
	"slices"

	"google.golang.org/protobuf/types/known/timestamppb"

	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
	"github.com/weir-limits/weir/server/internal/core/auth"
	"github.com/weir-limits/weir/server/internal/core/catalog"
)

// keyRequest is what minting and registering a key have in common.
type keyRequest interface {
	GetGroupId() string
	GetModels() []string
	GetPolicy() *weirv1.Policy
	GetExpiresAt() *timestamppb.Timestamp
}

func keySpec(request keyRequest, name, user *string) *weirv1.Key {
	return &weirv1.Key{GroupId: request.GetGroupId(), Name: name, UserId: user, Models: request.GetModels(), Policy: request.GetPolicy(), ExpiresAt: request.GetExpiresAt()}
}

func (a *API) createKey(ctx context.Context, request *weirv1.CreateKeyRequest) (response *weirv1.CreateKeyResponse, err error) {
	spec := keySpec(request, request.Name, request.UserId)
	spec.Disabled = request.Disabled
	err = a.Catalog.Update(ctx, auth.From(ctx), func(tx *catalog.Tx) error {
		key, secret, err := tx.CreateKey(spec)
		if err == nil {
			response = &weirv1.CreateKeyResponse{ApiKey: secret, Prefix: key.Spec.Prefix, Name: key.Spec.Name, Warnings: keyWarnings(tx, key, bodyHasModels(ctx))}
		}
		return err
	})
	return response, err
}

// SignatureHeader carries the signature of a request that adopts keys.
const SignatureHeader = "X-Baseten-Signature"

// signed gives a handler what it needs to check a signature.
func (m *Method) signed() *Method {
	m.Signed, m.keepsBody = true, true
	return m
}

// signature is a request's raw body, and what its sender says is the body's signature.
type signature struct {
	body   []byte
	header string
}

type signatureKey struct{}

func withSignature(ctx context.Context, r *http.Request, body []byte) context.Context {
	return context.WithValue(ctx, signatureKey{}, signature{body, r.Header.Get(SignatureHeader)})
}

func (a *API) registerKey(ctx context.Context, request *weirv1.RegisterKeyRequest) (*weirv1.RegisterKeyResponse, error) {
	signed, _ := ctx.Value(signatureKey{}).(signature)
	response := &weirv1.RegisterKeyResponse{Ok: true}
	return response, a.Catalog.Update(ctx, auth.From(ctx), func(tx *catalog.Tx) error {
		if err := tx.CheckSignature(signed.body, signed.header); err != nil {
			return err
		}
		key, err := tx.RegisterKey(keySpec(request, request.Name, request.UserId), request.Key)
		if err == nil {
			response.Warnings = keyWarnings(tx, key, bodyHasModels(ctx))
		}
		return err
	})
}

func getKey(w *catalog.Workspace, request *weirv1.GetKeyRequest) (*weirv1.GetKeyResponse, error) {
	key, err := w.Key(request.GroupId, request.Prefix)
	if err != nil {
		return nil, err
	}
	return &weirv1.GetKeyResponse{Key: key.Spec}, nil
}

func listKeys(w *catalog.Workspace, request *weirv1.ListKeysRequest) (*weirv1.ListKeysResponse, error) {
	if _, err := w.Group(request.GroupId); err != nil {
		return nil, err
	}
	page, err := catalog.ParsePage(request.Limit, request.Cursor)
	if err != nil {
		return nil, err
	}
	items, pagination := w.ListKeys(page, request.GroupId)
	return &weirv1.ListKeysResponse{Items: items, Pagination: pagination}, nil
}

func updateKey(tx *catalog.Tx, request *weirv1.UpdateKeyRequest) (*weirv1.UpdateKeyResponse, error) {
	key, err := tx.UpdateKey(request)
	if err != nil {
		return nil, err
	}
	return &weirv1.UpdateKeyResponse{Key: key.Spec, Warnings: keyWarnings(tx, key, slices.Contains(request.UpdateMask.GetPaths(), "models"))}, nil
}

func rotateKey(tx *catalog.Tx, request *weirv1.RotateKeyRequest) (*weirv1.RotateKeyResponse, error) {
	key, secret, err := tx.RotateKey(request)
	if err != nil {
		return nil, err
	}
	return &weirv1.RotateKeyResponse{ApiKey: secret, Prefix: key.Spec.Prefix, Name: key.Spec.Name}, nil
}

func revokeKey(tx *catalog.Tx, request *weirv1.RevokeKeyRequest) (*weirv1.RevokeKeyResponse, error) {
	return &weirv1.RevokeKeyResponse{Prefix: request.Prefix}, tx.RevokeKey(request.GroupId, request.Prefix)
}
