package exchange

import (
	"errors"
	"net/http"

	"connectrpc.com/connect"

	weir "github.com/weir-limits/weir/sdk/go"
)

// A Refusal is an error response that does not come from a limit, such as for a malformed request or an outage.
type Refusal struct {
	Status               int
	Code, Param, Message string
}

func (e *Refusal) Error() string { return e.Message }

// BadRequest refuses a request for the sake of one field, or of its whole body if param is empty.
func BadRequest(param, message string) *Refusal {
	return &Refusal{Status: http.StatusBadRequest, Code: "invalid_argument", Param: param, Message: message}
}

// ErrNoKey refuses a request whose key is missing or malformed.
var ErrNoKey = &Refusal{Status: http.StatusUnauthorized, Code: "invalid_api_key", Message: "Send a valid API key in the Authorization, x-api-key or api-key header."}

// MaxBody is the most bytes in a request's body.
const MaxBody = 32 << 20

// These refuse a body that is over [MaxBody], and one for which the server has no room now.
var (
	ErrTooLarge   = &Refusal{Status: http.StatusRequestEntityTooLarge, Code: "request_too_large", Message: "The request body must be at most 32 MiB."}
	ErrOverloaded = &Refusal{Status: http.StatusServiceUnavailable, Code: "overloaded", Message: "Too many calls are in progress; try again."}
)

// Body returns the value whose JSON is the refusal, in Anthropic's form or OpenAI's.
func (e *Refusal) Body(anthropic bool) map[string]any {
	detail := map[string]any{"type": errorType(e.Status), "code": e.Code, "message": e.Message, "param": nil}
	if e.Param != "" {
		detail["param"] = e.Param
	}
	body := map[string]any{"error": detail}
	if anthropic {
		body["type"] = "error"
	}
	return body
}

// AsRefusal turns an error into what the customer is told. It hides the causes that only the operator can fix,
// such as a bad workspace token.
func AsRefusal(err error) *Refusal {
	if e, ok := errors.AsType[*Refusal](err); ok {
		return e
	}
	rejected, ok := errors.AsType[*weir.RejectedError](err)
	switch {
	case !ok:
		return &Refusal{Status: http.StatusServiceUnavailable, Code: "unavailable", Message: "The rate limiter did not answer; try again."}
	case rejected.RPCCode != connect.CodeInvalidArgument:
		return &Refusal{Status: http.StatusInternalServerError, Code: "internal", Message: "Internal error."}
	case rejected.Param == "api_key":
		return ErrNoKey
	}
	return BadRequest(rejected.Param, rejected.Message)
}

// errorType returns Anthropic's name for a status. OpenAI's clients go by the status alone.
func errorType(status int) string {
	switch status {
	case http.StatusUnauthorized:
		return "authentication_error"
	case http.StatusForbidden:
		return "permission_error"
	case http.StatusNotFound:
		return "not_found_error"
	case http.StatusRequestEntityTooLarge:
		return "request_too_large"
	case http.StatusTooManyRequests:
		return "rate_limit_error"
	}
	if status >= http.StatusInternalServerError {
		return "api_error"
	}
	return "invalid_request_error"
}

// AnthropicDenial gives a denial Anthropic's envelope and error type, and keeps its other fields.
func AnthropicDenial(denied *weir.DeniedError) string {
	body, err := parseObject([]byte(denied.Body))
	if err != nil {
		return denied.Body
	}
	detail, err := parseObject(body.get("error"))
	if err != nil {
		return denied.Body
	}
	detail.set("type", quote(errorType(int(denied.Status))))
	body.set("error", detail.encode())
	body.set("type", quote("error"))
	return string(body.encode())
}
