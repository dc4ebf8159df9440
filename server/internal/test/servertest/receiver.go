package servertest

import (
	"io"
	"net/http"
	"net/http/httptest"
	"slices"
	"sync"
	"testing"

	"github.com/tidwall/gjson"

	"github.com/weir-limits/weir/server/internal/server"
)

// Deliveries is the path of the webhooks' deliveries.
const Deliveries = "/v1/webhooks/deliveries"

// AllowLoopback lets a server reach a Receiver or an Issuer.
func AllowLoopback(config *server.Config) { config.WebhookAllow = []string{"127.0.0.1/32"} }

// Receiver takes webhooks on the loopback address.
type Receiver struct {
	URL string

	t      testing.TB
	mu     sync.Mutex
	answer func(*http.Request) int
	begun  int
	calls  []Reply
}

// NewReceiver starts a receiver that answers 200.
func NewReceiver(t testing.TB) *Receiver {
	r := &Receiver{t: t}
	r.Answer(http.StatusOK)
	listening := httptest.NewServer(http.HandlerFunc(r.serve))
	t.Cleanup(func() { listening.CloseClientConnections(); listening.Close() })
	r.URL = listening.URL
	return r
}

func (r *Receiver) serve(w http.ResponseWriter, request *http.Request) {
	body, err := io.ReadAll(request.Body)
	if err != nil {
		return
	}
	r.mu.Lock()
	answer := r.answer
	r.begun++
	r.mu.Unlock()
	call := Reply{Status: answer(request), Header: request.Header, t: r.t, asked: "a webhook"}
	call.Result = gjson.ParseBytes(body)
	r.mu.Lock()
	r.calls = append(r.calls, call)
	r.mu.Unlock()
	w.WriteHeader(call.Status)
}

// Answer sets the status of later calls.
func (r *Receiver) Answer(status int) { r.AnswerWith(func(*http.Request) int { return status }) }

// Hang holds later calls until their sender hangs up.
func (r *Receiver) Hang() {
	r.AnswerWith(func(request *http.Request) int {
		<-request.Context().Done()
		return http.StatusGatewayTimeout
	})
}

// AnswerWith sets what chooses the status of later calls. It may block.
func (r *Receiver) AnswerWith(answer func(*http.Request) int) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.answer = answer
}

// Holding is how many calls have begun and not been answered.
func (r *Receiver) Holding() int {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.begun - len(r.calls)
}

// Calls returns the answered calls. Each has the request's body and headers, and the answer's status.
func (r *Receiver) Calls() []Reply {
	r.mu.Lock()
	defer r.mu.Unlock()
	return slices.Clone(r.calls)
}

// Await returns the answered calls once there are at least some.
func (r *Receiver) Await(count int) []Reply {
	r.t.Helper()
	Eventually(r.t, "webhooks have arrived", func() bool { return len(r.Calls()) >= count })
	return r.Calls()
}

// Events returns the billing events of the calls that were answered 200, by idempotency key.
func (r *Receiver) Events() map[string]Reply {
	events := map[string]Reply{}
	for _, call := range r.Calls() {
		for _, event := range call.Get("data.events").Array() {
			if call.Status == http.StatusOK {
				events[event.Get("idempotencyKey").String()] = Reply{Result: event, t: r.t, asked: "a billing event"}
			}
		}
	}
	return events
}
