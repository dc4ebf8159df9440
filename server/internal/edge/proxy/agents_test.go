package proxy_test

import (
	"encoding/base64"
	"fmt"
	"math/rand/v2"
	"strings"
	"testing"

	"github.com/tidwall/gjson"

	"github.com/weir-limits/weir/server/internal/server"
	. "github.com/weir-limits/weir/server/internal/test/servertest"
)

// These requests have the fields and headers that each client sends, with texts of our own.

var onceADayEach = M{"policy": M{"limits": List(Limit("TOKEN", "DAY", 1_000_000)), "end_user_limits": List(Limit("REQUEST", "DAY", 1))}}

// strictly shows that a client sends no field that Weir does not know.
func strictly(config *server.Config) { config.Proxy.StrictFields = true }

// wantUnchanged checks that each of a request's fields reached the upstream as it was written.
func wantUnchanged(t *testing.T, sent string, got recorded) {
	t.Helper()
	for name, value := range gjson.Parse(sent).Map() {
		if arrived := got.body.Get(name).Raw; arrived != value.Raw {
			t.Errorf("%s arrived as %.200s, want %.200s", name, arrived, value.Raw)
		}
	}
}

func claudeCodeTurn(device, account, session string) string {
	id := fmt.Sprintf(`{"device_id":%q,"account_uuid":%q,"session_id":%q}`, device, account, session)
	return fmt.Sprintf(`{"model": "acme/chat", "max_tokens": 128000, "stream": true, "metadata": {"user_id": %q},
		"system": [{"type": "text", "text": "Mend the code.", "cache_control": {"type": "ephemeral"}}],
		"messages": [{"role": "user", "content": [{"type": "text", "text": "Hello"}]},
			{"role": "system", "content": [{"type": "text", "text": "In /src."}], "output_config": {"effort": "medium"}}],
		"tools": [{"name": "Read", "description": "Reads a file.", "input_schema": {"type": "object", "properties": {"model": {"type": "string"}}}}],
		"thinking": {"type": "adaptive", "display": "omitted"}, "output_config": {"effort": "medium"},
		"context_management": {"edits": [{"type": "clear_thinking_20251015", "keep": "all"}]}}`, id)
}

func TestClaudeCodeIsOneEndUserInAllItsSessions(t *testing.T) {
	upstream := startRecorder(t, nil)
	w := Embedded(t, upstream.option, strictly)
	group := w.Group(onceADayEach)
	customer, beta := w.As(w.Key(group)), "claude-code-20250219,context-management-2025-06-27"
	ask := func(body string) Reply {
		return customer.Do("POST", "/v1/messages?beta=true", body, "Anthropic-Version", "2023-06-01", "Anthropic-Beta", beta)
	}
	customer.Do("GET", "/v1/models?limit=1000", nil, "Anthropic-Version", "2023-06-01").Is(200, "data.0.display_name", Model)
	first := claudeCodeTurn("laptop", "", "monday")
	ask(first).Is(200)
	got := upstream.only(t)
	if wantUnchanged(t, first, got); got.Header.Get("Anthropic-Beta") != beta {
		t.Errorf("the upstream got %v", got.Header)
	}
	ask(claudeCodeTurn("laptop", "", "tuesday")).Is(429, "type", "error", "error._extra.scope_id", "laptop")
	ask(claudeCodeTurn("laptop", "ann", "tuesday")).Is(200)
	ask(claudeCodeTurn("desktop", "ann", "friday")).Is(429, "error._extra.scope_id", "ann")
	wantTokens(w, group, 2*tokensPerReply)
}

// randomBase64 returns what an image or a cipher of some size looks like in a request.
func randomBase64(size int) string {
	data := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{}).Read(data)
	return base64.StdEncoding.EncodeToString(data)
}

func TestCodexSendsBackItsReasoningAndImagesWithinASmallLimit(t *testing.T) {
	upstream := startRecorder(t, nil)
	w := Embedded(t, upstream.option, strictly)
	group := w.Group(Policy(List(TPM(2000), Limit("TOKEN", "DAY", 1_000_000))))
	body := `{"model": "acme/chat", "stream": true, "store": false, "include": ["reasoning.encrypted_content"], "prompt_cache_key": "thread",
		"input": [{"type": "message", "id": "msg_1", "role": "developer", "content": [{"type": "input_text", "text": "Mend the code."}]},
			{"type": "reasoning", "summary": [], "content": null, "encrypted_content": "` + randomBase64(20_000) + `"},
			{"type": "image_generation_call", "id": "ig_1", "status": "completed", "result": "` + randomBase64(750_000) + `"}],
		"tools": [{"type": "function", "name": "run", "strict": false, "parameters": {"type": "object"}},
			{"type": "custom", "name": "patch", "format": {"type": "grammar", "syntax": "lark", "definition": "start: /.+/"}},
			{"type": "tool_search", "execution": "client"}, {"type": "web_search", "external_web_access": false}],
		"tool_choice": "auto", "parallel_tool_calls": true, "reasoning": {"effort": "medium"}, "text": {"verbosity": "low"},
		"client_metadata": {"session_id": "s", "turn_id": "t"}}`
	if reply := w.As(w.Key(group)).Do("POST", "/v1/responses", body, "Accept", "text/event-stream").Is(200); !strings.Contains(reply.Raw, "response.completed") {
		t.Errorf("got %s", reply.Raw)
	}
	wantUnchanged(t, body, upstream.only(t))
	wantTokens(w, group, tokensPerReply)
}

func TestClineGetsTheUsageThatItAsksFor(t *testing.T) {
	upstream := startRecorder(t, nil)
	w := Embedded(t, upstream.option, strictly)
	group := w.Group(daily)
	const body = `{"model": "acme/chat", "stream": true, "stream_options": {"include_usage": true}, "temperature": 0, "reasoning_effort": "medium",
		"messages": [{"role": "developer", "content": "Mend the code."},
			{"role": "assistant", "content": null, "tool_calls": [{"id": "c", "type": "function", "function": {"name": "read", "arguments": "{}"}}]},
			{"role": "tool", "tool_call_id": "c", "content": "package main"}],
		"tools": [{"type": "function", "function": {"name": "read", "parameters": {"type": "object"}}}]}`
	if reply := w.As(w.Key(group)).Do("POST", chat, body).Is(200); !strings.Contains(reply.Raw, chatUsage) {
		t.Errorf("got %s", reply.Raw)
	}
	wantUnchanged(t, body, upstream.only(t))
	wantTokens(w, group, tokensPerReply)
}

func TestOpenWebUINamesItsUserInAHeader(t *testing.T) {
	const header = "X-OpenWebUI-User-Id"
	upstream := startRecorder(t, nil)
	w := Embedded(t, upstream.option, func(config *server.Config) { config.Proxy.EndUserHeader = header })
	customer := w.As(w.Key(w.Group(onceADayEach)))
	body := M{"model": Model, "stream": true, "messages": List(M{"role": "user", "content": "Hello"}), "user": "not-this"}
	customer.Do("POST", chat, body, header, "ann", "X-OpenWebUI-User-Email", "ann@example.com").Is(200)
	if got := upstream.only(t).Header; got.Get(header)+got.Get("X-OpenWebUI-User-Email") != "" {
		t.Errorf("the upstream got %v", got)
	}
	customer.Do("POST", chat, body, header, "ann").Is(429, "error._extra.scope_id", "ann")
	customer.Do("POST", chat, body, header, "bob").Is(200)
	customer.Do("POST", chat, body, header, strings.Repeat("x", 256)).Is(400, "error.param", "end_user")
	customer.Do("POST", chat, M{"model": Model, "metadata": M{"userId": "42"}}).Is(200)
}

func TestCountingTokensIsFreeAndCompactingIsCharged(t *testing.T) {
	upstream := startRecorder(t, nil)
	w := Embedded(t, upstream.option, func(config *server.Config) { config.Proxy.ModelUpstreamNames = []string{Model + "=real"} })
	group := w.Group(Policy(List(Limit("TOKEN", "DAY", 1_000_000), Limit("REQUEST", "DAY", 1))))
	customer, body := w.As(w.Key(group)), M{"model": Model, "input": "Hello"}
	count := func() {
		for _, path := range []string{"/v1/messages/count_tokens?beta=true", "/v1/responses/input_tokens"} {
			customer.Do("POST", path, body).Is(200, "input_tokens", 7)
			got := upstream.only(t)
			if got.RequestURI != path || got.body.Raw != `{"input":"Hello","model":"real"}` || (got.Header.Get("X-Api-Key") == upstreamKey) != strings.Contains(path, "messages") {
				t.Errorf("the upstream got %s with %s and %v", got.RequestURI, got.body.Raw, got.Header)
			}
			customer.Do("POST", path, M{"model": "other"}).Is(403, "error.code", "model_not_allowed")
			w.As("unknown").Do("POST", path, body).Is(401)
		}
	}
	count()
	customer.Do("POST", "/v1/responses/compact", body).Is(200, "object", "response.compaction")
	if got := upstream.only(t); got.body.Raw != `{"input":"Hello","model":"real"}` {
		t.Errorf("the upstream got %s", got.body.Raw)
	}
	customer.Do("POST", "/v1/responses/compact", body).Is(429)
	count()
	wantTokens(w, group, tokensPerReply)
}

func TestOnlyListedOriginsMayCallFromABrowser(t *testing.T) {
	const page = "https://app.example.com"
	w := Embedded(t, startRecorder(t, nil).option, func(config *server.Config) { config.Proxy.CORSOrigins = []string{page} })
	customer := w.As(w.Key(w.Group(Policy(List(RPM(1))))))
	preflight := func(path, origin string) Reply {
		return w.As("").Do("OPTIONS", path, nil, "Origin", origin, "Access-Control-Request-Method", "POST", "Access-Control-Request-Headers", "authorization,x-stainless-os")
	}
	if got := preflight(chat, page).Is(204).Header; got.Get("Access-Control-Allow-Origin") != page || got.Get("Access-Control-Allow-Headers") != "authorization,x-stainless-os" {
		t.Errorf("got %v", got)
	}
	for _, status := range []int{200, 429} {
		got := customer.Do("POST", chat, M{"model": Model}, "Origin", page).Is(status).Header
		if got.Get("Access-Control-Allow-Origin") != page || got.Get("Access-Control-Expose-Headers") != "*" {
			t.Errorf("with status %d: got %v", status, got)
		}
	}
	for _, reply := range []Reply{preflight(chat, page+".example.org"), preflight("/v1/admit", page)} {
		if reply.Header.Get("Access-Control-Allow-Origin") != "" {
			t.Errorf("got %v", reply.Header)
		}
	}
}
