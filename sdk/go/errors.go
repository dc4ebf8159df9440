package weir

import (
	"context"
	"errors"
	"io"
	"net/http"
	"time"

	"connectrpc.com/connect"

	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
)

// DeniedError says that Weir decided against a request: a limit is full, or the customer's key or
// model is not allowed. Its fields include Status, Code, Layer, ScopeId, Counter, Limit, Remaining and
// HeldByReservations.
type DeniedError struct {
	*weirv1.Denial
}

func (e *DeniedError) Error() string { return "weir: denied: " + e.GetMessage() }

// RetryAfter returns when a request of the same size will fit, and false if it never will.
func (e *DeniedError) RetryAfter() (time.Duration, bool) {
	return time.Duration(e.GetRetryAfterMs()) * time.Millisecond, e.RetryAfterMs != nil
}

// Relay writes the denial's status, headers and body as the response to the customer.
func (e *DeniedError) Relay(w http.ResponseWriter) {
	for name, value := range e.Headers {
		w.Header().Set(name, value)
	}
	w.Header().Set("Content-Type", "application/json")
	w.WriteHeader(int(e.Status))
	_, _ = io.WriteString(w, e.Body)
}

// OutageError says that Weir gave no answer, even after retries.
type OutageError struct {
	Cause error
}

func (e *OutageError) Error() string { return "weir: outage: " + e.Cause.Error() }

func (e *OutageError) Unwrap() error { return e.Cause }

// RejectedError says that Weir refused the call itself, as for a bad workspace token, a missing
// scope or an invalid argument. It is not retried, and never fails open.
type RejectedError struct {
	RPCCode connect.Code
	// Code is a stable name for the cause, such as "invalid_token".
	Code    string
	Message string
	// Param is the path of the bad field, if one is to blame.
	Param string
}

func (e *RejectedError) Error() string {
	return "weir: rejected: " + e.RPCCode.String() + ": " + e.Message
}

func invalid(param, problem string) error {
	return &RejectedError{RPCCode: connect.CodeInvalidArgument, Code: "invalid_argument", Param: param, Message: param + " " + problem + "."}
}

func isOutage(err error) bool {
	_, outage := errors.AsType[*OutageError](err)
	return outage
}

func isOutageCode(code connect.Code) bool {
	return code == connect.CodeUnavailable || code == connect.CodeDeadlineExceeded || code == connect.CodeCanceled
}

// fromRPC sorts the error of an RPC into an outage or a rejection.
func fromRPC(err error) error {
	if err == nil {
		return nil
	}
	rpc, ok := errors.AsType[*connect.Error](err)
	// Connect calls a reply that was cut short, or that came from something else, unknown.
	if !ok || isOutageCode(rpc.Code()) || (rpc.Code() == connect.CodeUnknown && !connect.IsWireError(err)) {
		return &OutageError{Cause: err}
	}
	for _, packed := range rpc.Details() {
		value, _ := packed.Value()
		if detail, ok := value.(*weirv1.ErrorDetail); ok {
			return rejected(rpc.Code(), detail)
		}
	}
	return &RejectedError{RPCCode: rpc.Code(), Message: rpc.Message()}
}

// fromItem does the same for one item of a batch.
func fromItem(item *weirv1.ItemError) error {
	if item == nil {
		return &OutageError{Cause: errors.New("the reply holds an empty result")}
	}
	code := connect.Code(item.GetRpcCode())
	if isOutageCode(code) {
		return &OutageError{Cause: connect.NewError(code, errors.New(item.GetDetail().GetMessage()))}
	}
	return rejected(code, item.GetDetail())
}

func rejected(code connect.Code, detail *weirv1.ErrorDetail) error {
	return &RejectedError{RPCCode: code, Code: detail.GetCode(), Message: detail.GetMessage(), Param: detail.GetParam()}
}

// fromContext explains a call whose context ended before Weir answered. A deadline is an outage,
// and a cancellation is the caller's own doing.
func fromContext(ctx context.Context) error {
	if errors.Is(ctx.Err(), context.DeadlineExceeded) {
		return &OutageError{Cause: ctx.Err()}
	}
	return ctx.Err()
}
