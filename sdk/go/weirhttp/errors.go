package weirhttp

import (
	"encoding/json"
	"errors"
	"net/http"
	"time"

	"connectrpc.com/connect"

	weir "github.com/weir-limits/weir/sdk/go"
)

// A refusal is an answer that the middleware gives without a decision from Weir.
type refusal struct {
	status               int
	code, param, message string
}

func (e *refusal) Error() string { return e.message }

func badRequest(param, message string) *refusal {
	return &refusal{status: http.StatusBadRequest, code: "invalid_argument", param: param, message: message}
}

var errNoKey = &refusal{status: http.StatusUnauthorized, code: "invalid_api_key", message: "Send a valid API key in the Authorization or x-api-key header."}

func (m *middleware) writeError(w http.ResponseWriter, r *http.Request, err error) {
	if denied, ok := errors.AsType[*weir.DeniedError](err); ok {
		if speaksAnthropic(r) {
			denied.Body = anthropicBody(denied)
		}
		denied.Relay(w)
		return
	}
	e := asRefusal(err)
	// One entry a second keeps an outage from flooding the log.
	if now := time.Now().Unix(); e.status >= http.StatusInternalServerError && r.Context().Err() == nil && m.loggedAt.Swap(now) != now {
		m.options.Log.Error("weir: refused a request without a decision", "error", err)
	}
	if e.status == http.StatusServiceUnavailable {
		w.Header().Set("Retry-After", "1")
	}
	e.write(w, r)
}

// Error answers in the form that the request's client expects, OpenAI's or Anthropic's. From a
// handler behind [Middleware], a status of 300 or more refunds the request's tokens.
func Error(w http.ResponseWriter, r *http.Request, status int, code, message string) {
	(&refusal{status: status, code: code, message: message}).write(w, r)
}

func (e *refusal) write(w http.ResponseWriter, r *http.Request) {
	detail := map[string]any{"type": errorType(e.status), "code": e.code, "message": e.message, "param": nil}
	if e.param != "" {
		detail["param"] = e.param
	}
	body := map[string]any{"error": detail}
	if speaksAnthropic(r) {
		body["type"] = "error"
	}
	writeJSON(w, e.status, body)
}

func writeJSON(w http.ResponseWriter, status int, body any) {
	w.Header().Set("Content-Type", "application/json")
	w.WriteHeader(status)
	_ = json.NewEncoder(w).Encode(body)
}

// asRefusal decides what the customer is told. It hides what is the operator's to mend.
func asRefusal(err error) *refusal {
	if e, ok := errors.AsType[*refusal](err); ok {
		return e
	}
	rejected, ok := errors.AsType[*weir.RejectedError](err)
	switch {
	case !ok:
		return &refusal{status: http.StatusServiceUnavailable, code: "unavailable", message: "The rate limiter did not answer; try again."}
	case rejected.RPCCode != connect.CodeInvalidArgument:
		return &refusal{status: http.StatusInternalServerError, code: "internal", message: "Internal error."}
	case rejected.Param == "api_key":
		return errNoKey
	}
	return badRequest(rejected.Param, rejected.Message)
}

func speaksAnthropic(r *http.Request) bool {
	return r.URL.Path == messagesPath || r.Header.Get("Anthropic-Version") != ""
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

// anthropicBody gives a denial Anthropic's envelope and error type, and keeps its other fields.
func anthropicBody(denied *weir.DeniedError) string {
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
