//go:build integration

package proxy_test

import (
	"bytes"
	"crypto/rand"
	"fmt"
	"io"
	"maps"
	"net/http"
	"net/http/httptest"
	"path"
	"regexp"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/tidwall/gjson"
	"google.golang.org/protobuf/proto"

	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
	. "github.com/weir-limits/weir/server/internal/test/servertest"
)

// A vendor adds scripted models to a provider. Each answers with 100 words and a detailed usage, but
// "down" always fails, and "flaky" every other time. "held" waits after its words until it is released, as
// by a call to /release, and "broken" then breaks off.
type vendor struct {
	*httptest.Server
	provider       *provider
	release        chan struct{}
	flakes, active atomic.Int64
	mu             sync.Mutex
	// received has the headers and the body of every request.
	received []string
}

func startVendor(t testing.TB) *vendor {
	v := &vendor{provider: &provider{}, release: make(chan struct{})}
	v.Server = httptest.NewServer(v)
	t.Cleanup(v.Close)
	return v
}

func (v *vendor) requests() []string {
	v.mu.Lock()
	defer v.mu.Unlock()
	return slices.Clone(v.received)
}

// These are the usages of the scripted models, which all come to 1,000 tokens in and 300 out.
const (
	chatDetails = `"usage":{"prompt_tokens":1000,"completion_tokens":300,"total_tokens":1300,` +
		`"prompt_tokens_details":{"cached_tokens":400,"audio_tokens":50},"completion_tokens_details":{"reasoning_tokens":200}}`
	responsesDetails = `"usage":{"input_tokens":1000,"output_tokens":300,"total_tokens":1300,` +
		`"input_tokens_details":{"cached_tokens":400},"output_tokens_details":{"reasoning_tokens":200}}`
	messagesDetails = `"usage":{"input_tokens":100,"output_tokens":%d,"cache_read_input_tokens":400,"cache_creation_input_tokens":500,` +
		`"cache_creation":{"ephemeral_5m_input_tokens":300,"ephemeral_1h_input_tokens":200},"server_tool_use":{"web_search_requests":2}}`
)

func (v *vendor) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	v.active.Add(1)
	defer v.active.Add(-1)
	body, _ := io.ReadAll(r.Body)
	v.mu.Lock()
	v.received = append(v.received, fmt.Sprint(r.Header, string(body)))
	v.mu.Unlock()
	request := gjson.ParseBytes(body)
	w.Header().Set("Content-Type", "application/json")
	if r.URL.Path == "/v1/completions" {
		w, r.URL.Path = asCompletion{w}, chat
	}
	switch model := request.Get("model").String(); {
	case r.URL.Path == "/release":
		v.release <- struct{}{}
	case model == "obedient" || model == "deaf" || model == "":
		r.Body = io.NopCloser(bytes.NewReader(body))
		v.provider.ServeHTTP(w, r)
	case model == "down" || model == "flaky" && v.flakes.Add(1)%2 == 1:
		w.WriteHeader(http.StatusInternalServerError)
		_, _ = io.WriteString(w, `{"type":"error","error":{"type":"api_error","message":"Down."}}`)
	case r.URL.Path == "/v1/embeddings":
		inputs := max(len(request.Get("input").Array()), 1)
		var data []M
		for i := range inputs {
			data = append(data, M{"object": "embedding", "index": i, "embedding": []float64{0.5}})
		}
		_, _ = io.WriteString(w, encode(M{"object": "list", "model": "m", "data": data, "usage": M{"prompt_tokens": 1000 * inputs, "total_tokens": 1000 * inputs}}))
	default:
		v.answer(w, r, request)
	}
}

// asCompletion turns each piece of a chat's reply into a completion's.
type asCompletion struct{ http.ResponseWriter }

var chatMessage = regexp.MustCompile(`"(?:delta|message)":\{(?:"content":"([^"]*)")?[^}]*\}`)

func (w asCompletion) Write(piece []byte) (int, error) {
	_, err := w.ResponseWriter.Write(chatMessage.ReplaceAll(piece, []byte(`"text":"$1"`)))
	return len(piece), err
}

func (w asCompletion) Flush() { w.ResponseWriter.(http.Flusher).Flush() }

func (v *vendor) answer(w http.ResponseWriter, r *http.Request, request gjson.Result) {
	a, route, model := answer{input: 5, choices: 1, length: 100}, r.URL.Path, request.Get("model").String()
	usage := map[string]string{chat: chatDetails, responses: responsesDetails, messages: fmt.Sprintf(messagesDetails, 300)}[route]
	detailed := strings.NewReplacer(`"usage":`+encode(a.usage(route)), usage, `"object":`, `"service_tier":"priority","object":`,
		`"usage":{"input_tokens":5,"output_tokens":1}`, fmt.Sprintf(messagesDetails, 1), `"usage":{"output_tokens":100}`, `"usage":{"output_tokens":300}`)
	reply := a.whole(route)
	if request.Get("stream").Bool() {
		w.Header().Set("Content-Type", "text/event-stream")
		reply = a.stream(route, request.Get("stream_options.include_usage").Bool())
	}
	for _, piece := range reply {
		if piece.finishes && (model == "held" || model == "broken") {
			select {
			case <-v.release:
			case <-r.Context().Done():
				return
			}
			if model == "broken" {
				panic(http.ErrAbortHandler)
			}
		}
		_, _ = io.WriteString(w, detailed.Replace(piece.text))
		w.(http.Flusher).Flush()
	}
}

// A tap stands between the callback and Weir. It notes what passes, and can be shut.
type tap struct {
	*httptest.Server
	shut              atomic.Bool
	renewals, refused atomic.Int64
	mu                sync.Mutex
	admits            []*weirv1.AdmitRequest
	// settles counts those of each reservation that was granted.
	settles map[string]int
	tokens  map[string]bool
}

func startTap(t testing.TB, weir *Weir) *tap {
	tap := &tap{settles: map[string]int{}, tokens: map[string]bool{}}
	tap.Server = httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if tap.shut.Load() {
			tap.refused.Add(1)
			w.WriteHeader(http.StatusServiceUnavailable)
			return
		}
		body, _ := io.ReadAll(r.Body)
		token := strings.TrimPrefix(r.Header.Get("Authorization"), "Bearer ")
		reply, err := weir.As(token).Try(r.Context(), r.Method, r.URL.Path, string(body), "Content-Type", r.Header.Get("Content-Type"))
		if err != nil {
			panic(http.ErrAbortHandler)
		}
		tap.note(path.Base(r.URL.Path), token, body, []byte(reply.Raw))
		w.Header().Set("Content-Type", reply.Header.Get("Content-Type"))
		w.WriteHeader(reply.Status)
		_, _ = io.WriteString(w, reply.Raw)
	}))
	t.Cleanup(tap.Close)
	return tap
}

func (tap *tap) note(method, token string, request, response []byte) {
	tap.mu.Lock()
	defer tap.mu.Unlock()
	tap.tokens[token] = true
	switch method {
	case "Renew":
		tap.renewals.Add(1)
	case "BatchAdmit":
		var asked weirv1.BatchAdmitRequest
		var decided weirv1.BatchAdmitResponse
		_, _ = proto.Unmarshal(request, &asked), proto.Unmarshal(response, &decided)
		tap.admits = append(tap.admits, asked.GetRequests()...)
		for _, result := range decided.GetResults() {
			if reservation := result.GetResponse().GetReservation(); reservation != "" {
				tap.settles[reservation] = 0
			}
		}
	case "BatchSettle":
		var asked weirv1.BatchSettleRequest
		_ = proto.Unmarshal(request, &asked)
		for _, settle := range asked.GetRequests() {
			tap.settles[settle.GetReservation()]++
		}
	}
}

func (tap *tap) admitsOf(group string) []*weirv1.AdmitRequest {
	tap.mu.Lock()
	defer tap.mu.Unlock()
	return slices.DeleteFunc(slices.Clone(tap.admits), func(r *weirv1.AdmitRequest) bool { return r.GetGroup() != group })
}

func (tap *tap) settleCounts() []int {
	tap.mu.Lock()
	defer tap.mu.Unlock()
	return slices.Collect(maps.Values(tap.settles))
}

// secrets returns the tokens and the reservations that have passed.
func (tap *tap) secrets() []string {
	tap.mu.Lock()
	defer tap.mu.Unlock()
	return slices.AppendSeq(slices.Collect(maps.Keys(tap.tokens)), maps.Keys(tap.settles))
}

// A stack is the official clients, LiteLLM with the callback, Weir and a vendor.
type stack struct {
	weir    *Weir
	tap     *tap
	vendor  *vendor
	liteLLM *liteLLM
	ask     func(line string) string
}

// A team is one of LiteLLM's, and its group.
type team struct {
	account
	stack *stack
}

// team makes a group that may call every model, for one test.
func (s *stack) team(t *testing.T, fields ...M) team {
	w, client, name := *s.weir, *s.weir.Client, rand.Text()
	w.Client, client.T = &client, t
	w.Group(append([]M{{"metadata": M{"external_entity_id": name}, "models": List(M{"slug": "*"})}}, fields...)...)
	return team{account{Weir: &w, name: name, key: "sk-" + name}, s}
}

// call makes a call as calls.py does. A route that ends in "-stream" is streamed.
func (m team) call(route, model string, more ...M) gjson.Result {
	route, stream := strings.CutSuffix(route, "-stream")
	call := M{"route": route, "stream": stream, "model": model, "key": m.key}
	for _, fields := range more {
		maps.Copy(call, fields)
	}
	return gjson.Parse(m.stack.ask(encode(call)))
}

// want checks some of a value's fields, given as paths and values in turn.
func want(t *testing.T, got gjson.Result, pathsAndValues ...any) {
	t.Helper()
	for pair := range slices.Chunk(pathsAndValues, 2) {
		if value := got.Get(pair[0].(string)).String(); value != fmt.Sprint(pair[1]) {
			t.Errorf("%s is %q, want %v, in %.900s", pair[0], value, pair[1], got.Raw)
			return
		}
	}
}

// only returns the team's row in the ledger, and checks that it had one Admit.
func (m team) only() gjson.Result {
	m.T.Helper()
	rows := m.charges(1)
	if admits := m.stack.tap.admitsOf(m.name); len(rows) != 1 || len(admits) != 1 {
		m.T.Errorf("got %d admits and %d rows", len(admits), len(rows))
	}
	return rows[0]
}
