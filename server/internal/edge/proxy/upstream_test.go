package proxy_test

import (
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync/atomic"
	"testing"
)

// tokensPerReply is what the test upstream reports for every call.
const tokensPerReply = 10

const (
	chatUsage = `"usage":{"prompt_tokens":7,"completion_tokens":3,"total_tokens":10}`
	chunk     = `{"id":"c","object":"chat.completion.chunk","created":1,"model":"m","choices":`
	response  = `{"id":"r","object":"response","status":"completed","usage":{"input_tokens":7,"output_tokens":3,"total_tokens":10},` +
		`"output":[{"type":"message","id":"m","role":"assistant","content":[{"type":"output_text","text":"Hi","annotations":[]}]}]}`
	message = `{"id":"m","type":"message","role":"assistant","model":"m",`
)

var wholeReplies = map[string]string{
	"/v1/chat/completions": `{"id":"c","object":"chat.completion","choices":[{"index":0,"message":{"role":"assistant","content":"Hi"},"finish_reason":"stop"}],` + chatUsage + `}`,
	"/v1/completions":      `{"id":"c","object":"text_completion","choices":[{"index":0,"text":"Hi"}],` + chatUsage + `}`,
	"/v1/embeddings":       `{"object":"list","data":[{"object":"embedding","index":0,"embedding":[0.5]}],"usage":{"prompt_tokens":10,"total_tokens":10}}`,
	"/v1/responses":        response,
	"/v1/messages":         message + `"content":[{"type":"text","text":"Hi"}],"usage":{"input_tokens":2,"cache_read_input_tokens":5,"output_tokens":3}}`,
}

var namedEvents = map[string][]string{
	"/v1/responses": {`{"type":"response.output_text.delta","delta":"Hi"}`, `{"type":"response.completed","response":` + response + `}`},
	"/v1/messages": {
		`{"type":"message_start","message":` + message + `"content":[],"usage":{"input_tokens":2,"cache_read_input_tokens":5,"output_tokens":1}}}`,
		`{"type":"content_block_start","index":0,"content_block":{"type":"text","text":""}}`,
		`{"type":"content_block_delta","index":0,"delta":{"type":"text_delta","text":"Hi"}}`,
		`{"type":"content_block_stop","index":0}`,
		`{"type":"message_delta","delta":{"stop_reason":"end_turn"},"usage":{"output_tokens":3}}`,
		`{"type":"message_stop"}`,
	},
}

// A modelServer answers as OpenAI and Anthropic do, and keeps the last request.
type modelServer struct {
	*httptest.Server
	last atomic.Pointer[http.Request]
}

func startModelServer(t testing.TB) *modelServer {
	s := &modelServer{}
	s.Server = httptest.NewServer(s)
	t.Cleanup(s.Close)
	return s
}

func (s *modelServer) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	s.last.Store(r.Clone(r.Context()))
	var body struct {
		Stream  bool
		Options struct {
			IncludeUsage bool `json:"include_usage"`
		} `json:"stream_options"`
		// Status makes the server fail.
		Status int
	}
	if err := json.NewDecoder(r.Body).Decode(&body); err != nil {
		body.Status = http.StatusBadRequest
	}
	w.Header().Set("Openai-Organization", "the-operator")
	w.Header().Set("X-Ratelimit-Limit-Requests", "123456")
	w.Header().Set("Content-Type", "application/json")
	switch {
	case body.Status != 0:
		w.WriteHeader(body.Status)
		fmt.Fprintf(w, `{"error":{"message":"Refused %s"}}`, r.Header.Get("Authorization"))
	case body.Stream:
		stream(w, r.URL.Path, body.Options.IncludeUsage)
	default:
		_, _ = io.WriteString(w, wholeReplies[r.URL.Path])
	}
}

func stream(w http.ResponseWriter, path string, includeUsage bool) {
	w.Header().Set("Content-Type", "text/event-stream")
	send := func(format string, values ...any) {
		fmt.Fprintf(w, format+"\n\n", values...)
		w.(http.Flusher).Flush()
	}
	if events, named := namedEvents[path]; named {
		for _, event := range events {
			send("event: %s\ndata: %s", strings.Split(event, `"`)[3], event)
		}
		return
	}
	const choices = `[{"index":0,"delta":{"role":"assistant","content":"Hi"},"finish_reason":"stop"}]`
	if includeUsage {
		send(`data: %s%s,"usage":null}`, chunk, choices)
		send(`data: %s[],%s}`, chunk, chatUsage)
	} else {
		send(`data: %s%s}`, chunk, choices)
	}
	send("data: [DONE]")
}
