package api

import (
	"context"
	"errors"
	"net/http"
	"time"

	"connectrpc.com/connect"
	"golang.org/x/time/rate"

	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
	"github.com/weir-limits/weir/server/internal/base/fault"
	"github.com/weir-limits/weir/server/internal/base/wirejson"
)

// kinds is the one place where the domain's errors become codes.
var kinds = map[fault.Kind]struct {
	code   connect.Code
	status int
	family string
}{
	fault.Internal:        {connect.CodeInternal, http.StatusInternalServerError, "api_error"},
	fault.Invalid:         {connect.CodeInvalidArgument, http.StatusBadRequest, "invalid_request_error"},
	fault.Duplicate:       {connect.CodeAlreadyExists, http.StatusBadRequest, "invalid_request_error"},
	fault.Unauthenticated: {connect.CodeUnauthenticated, http.StatusUnauthorized, "authentication_error"},
	fault.Forbidden:       {connect.CodePermissionDenied, http.StatusForbidden, "permission_error"},
	fault.NotFound:        {connect.CodeNotFound, http.StatusNotFound, "not_found_error"},
	fault.TooLarge:        {connect.CodeResourceExhausted, http.StatusRequestEntityTooLarge, "invalid_request_error"},
	fault.Closed:          {connect.CodeFailedPrecondition, http.StatusBadRequest, "invalid_request_error"},
	fault.Unavailable:     {connect.CodeUnavailable, http.StatusServiceUnavailable, "api_error"},
}

// outageLog keeps an outage from flooding the log.
var outageLog = rate.Sometimes{Interval: time.Second}

// explain returns what the caller is told of an error, and logs what they are not.
func (a *API) explain(ctx context.Context, err error) (fault.Kind, *weirv1.ErrorDetail) {
	typed := fault.From(err)
	switch {
	case ctx.Err() != nil || typed.Cause == nil:
	case typed.Kind == fault.Internal:
		a.Log.ErrorContext(ctx, "A call failed", "error", err)
	default:
		outageLog.Do(func() { a.Log.WarnContext(ctx, "A store did not answer", "error", err) })
	}
	detail := &weirv1.ErrorDetail{Type: kinds[typed.Kind].family, Code: typed.Code, Message: typed.Message}
	if typed.Param != "" {
		detail.Param = &typed.Param
	}
	detail.Ceiling, _ = typed.Detail.(*weirv1.Ceiling)
	return typed.Kind, detail
}

// Explain returns the HTTP status of an error, and the sentence that the caller may be shown.
func (a *API) Explain(ctx context.Context, err error) (status int, message string) {
	kind, detail := a.explain(ctx, err)
	return kinds[kind].status, detail.Message
}

func (a *API) rpcError(ctx context.Context, err error) error {
	if ctx.Err() != nil && errors.Is(err, ctx.Err()) {
		return ctx.Err()
	}
	kind, detail := a.explain(ctx, err)
	converted := connect.NewError(kinds[kind].code, errors.New(detail.Message))
	if attached, err := connect.NewErrorDetail(detail); err == nil {
		converted.AddDetail(attached)
	}
	return converted
}

func (a *API) itemError(ctx context.Context, err error) *weirv1.ItemError {
	kind, detail := a.explain(ctx, err)
	return &weirv1.ItemError{RpcCode: int32(kinds[kind].code), Detail: detail}
}

// WriteError answers a REST request with an error.
func (a *API) WriteError(w http.ResponseWriter, r *http.Request, err error) {
	kind, detail := a.explain(r.Context(), err)
	switch kind {
	case fault.Unauthenticated:
		w.Header().Set("WWW-Authenticate", "Bearer")
	case fault.Unavailable:
		w.Header().Set("Retry-After", "1")
	}
	writeDetail(w, kinds[kind].status, detail)
}

func writeDetail(w http.ResponseWriter, status int, detail *weirv1.ErrorDetail) {
	writeJSON(w, status, append(wirejson.Append([]byte(`{"error":`), detail), '}'))
}
