package proxy

import (
	"errors"
	"net/http"

	"google.golang.org/protobuf/types/known/structpb"

	"github.com/weir-limits/weir/internal/exchange"
	"github.com/weir-limits/weir/server/internal/base/fault"
	"github.com/weir-limits/weir/server/internal/core/auth"
	"github.com/weir-limits/weir/server/internal/edge/extproc"
)

// Envoy's JWT filter leaves the claims that it has verified in this namespace, under the name that its
// payload_in_metadata gives. Only those under claimsName are meant for Weir.
const claimsNamespace, claimsName = "envoy.filters.http.jwt_authn", "weir"

var errNoDelegate = errors.New("this Envoy sends verified claims, which needs a token with the delegate scope, or --envoy-delegate for a certificate")

// claimsOf returns the claims that Envoy has verified, or nil.
func claimsOf(call *extproc.Call) *structpb.Struct {
	return call.Metadata[claimsNamespace].GetFields()[claimsName].GetStructValue()
}

// vouch returns whom some claims stand for. It fails if this Envoy may not speak for callers.
func (h *Hook) vouch(envoy *auth.Principal, claims *structpb.Struct) (*exchange.Voucher, error) {
	if !envoy.Can(auth.Delegate) {
		return nil, errNoDelegate
	}
	caller, err := h.host.CallerOf(envoy.Workspace, claims.AsMap())
	if err == nil {
		return &exchange.Voucher{Group: caller.Group, UserID: caller.User, Pass: h.host.Enter(caller.Group)}, nil
	}
	switch f := fault.From(err); f.Kind {
	case fault.Unauthenticated:
		err = &exchange.Refusal{Status: http.StatusUnauthorized, Code: f.Code, Param: f.Param, Message: f.Message}
	case fault.Forbidden:
		err = &exchange.Refusal{Status: http.StatusForbidden, Code: f.Code, Param: f.Param, Message: f.Message}
	}
	return &exchange.Voucher{Refusal: err}, nil
}
