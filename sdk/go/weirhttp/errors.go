package weirhttp

import (
	"encoding/json"
	"errors"
	"net/http"
	"strings"
	"time"

	"github.com/weir-limits/weir/internal/exchange"
	weir "github.com/weir-limits/weir/sdk/go"
)

func (m *middleware) writeError(w http.ResponseWriter, r *http.Request, err error) {
	if denied, ok := errors.AsType[*weir.DeniedError](err); ok {
		if speaksAnthropic(r) {
			denied.Body = exchange.AnthropicDenial(denied)
		}
		denied.Relay(w)
		return
	}
	e := exchange.AsRefusal(err)
	// One entry a second keeps an outage from flooding the log.
	if now := time.Now().Unix(); e.Status >= http.StatusInternalServerError && e != exchange.ErrOverloaded && r.Context().Err() == nil && m.loggedAt.Swap(now) != now {
		m.options.Log.Error("weir: refused a request without a decision", "error", err)
	}
	if e.Status == http.StatusServiceUnavailable {
		w.Header().Set("Retry-After", "1")
	}
	writeJSON(w, e.Status, e.Body(speaksAnthropic(r)))
}

// Error answers in the form that the request's client expects, OpenAI's or Anthropic's. From a
// handler behind [Middleware], a status of 300 or more refunds the request's tokens.
func Error(w http.ResponseWriter, r *http.Request, status int, code, message string) {
	refusal := exchange.Refusal{Status: status, Code: code, Message: message}
	writeJSON(w, status, refusal.Body(speaksAnthropic(r)))
}

func writeJSON(w http.ResponseWriter, status int, body any) {
	w.Header().Set("Content-Type", "application/json")
	w.WriteHeader(status)
	_ = json.NewEncoder(w).Encode(body)
}

func speaksAnthropic(r *http.Request) bool {
	return strings.HasPrefix(r.URL.Path, exchange.MessagesPath) || r.Header.Get("Anthropic-Version") != ""
}
