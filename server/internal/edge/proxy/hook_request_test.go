package proxy_test

import (
	"fmt"
	"maps"
	"strings"
	"testing"
	"time"

	filterv3 "github.com/envoyproxy/go-control-plane/envoy/extensions/filters/http/ext_proc/v3"
	procv3 "github.com/envoyproxy/go-control-plane/envoy/service/ext_proc/v3"
	"github.com/tidwall/gjson"

	"github.com/weir-limits/weir/server/internal/server"
	. "github.com/weir-limits/weir/server/internal/test/servertest"
)

func TestTheHookForwardsAndChargesEveryRoute(t *testing.T) {
	Both(t, func(t *testing.T, w *Weir) {
		inBothModes(t, w, func(t *testing.T, e player) {
			group := w.Group(daily)
			key := w.Key(group)
			for path, want := range wholeReplies {
				// The client chooses x-request-id, so the same one must not make two requests one.
				p := e.post(path, key, M{"model": Model, "max_tokens": 500}, "x-request-id", "same")
				p.forwarded()
				p.answer(200, "openai-organization", "the-operator", "x-ratelimit-limit-requests", "5").download(want[:20], false)
				if got := p.finish(want[20:]); got != want || p.reply.header["x-ratelimit-limit-requests"] != "1000" || p.reply.header["openai-organization"] != "" {
					t.Errorf("%s: got %s with %v", path, got, p.reply.header)
				}
			}
			p := e.post("/v1/messages/count_tokens", key, M{"model": Model})
			if p.forwarded(); p.answer(200).finish(`{"input_tokens":7}`) != `{"input_tokens":7}` {
				t.Errorf("got %s", p.reply.body)
			}
			// Each was settled before its end went out.
			wantTokens(w, group, 5*tokensPerReply)
		})
	})
}

func TestTheHookSendsOnNothingOfTheCustomersButTheBody(t *testing.T) {
	t.Parallel()
	w := Embedded(t, func(config *server.Config) { config.Envoy.KeepHeaders = []string{"x-tenant"} })
	key := w.Key(w.Group())
	inBothModes(t, w, func(t *testing.T, e player) {
		for path, want := range map[string]string{
			chat + "?model=other&key=" + key: chat, "/v1/messages?beta=true": "/v1/messages?beta=true", "/openai/deployments/acme%2Fchat/embeddings?api-version=1": "/v1/embeddings",
		} {
			p := e.post(path, key, M{"model": Model}, "x-api-key", key, "api-key", key, "cookie", key, "openai-project", key, "x-weir-model", "other",
				"accept-encoding", "gzip", "anthropic-version", "1", "x-tenant", "a", "x-request-id", "r")
			p.forwarded()
			if wanted := (map[string]string{
				":method": "POST", ":path": want, "content-type": "application/json", "content-length": fmt.Sprint(len(p.request.body)),
				"accept-encoding": "identity", "anthropic-version": "1", "x-tenant": "a", "x-request-id": "r", "x-weir-model": Model,
			}); !maps.Equal(p.request.header, wanted) {
				t.Errorf("got %v\nwant %v", p.request.header, wanted)
			}
		}
		if p := e.begin(chat, key, "x-api-key", key); p.buffered() && strings.Contains(fmt.Sprint(p.until(func() bool { return p.request.begun }).request.header), key) {
			t.Errorf("an Envoy that fails open would send %v", p.request.header)
		}
	})
}

func TestTheHookRefusesWhatTheProxyRefuses(t *testing.T) {
	t.Parallel()
	w := Embedded(t, through(startModelServer(t)), strictly)
	key, spent := w.Key(w.Group()), w.Key(w.Group(Policy(List(Limit("REQUEST", "DAY", 1)))))
	w.Reserve(spent, 1)
	inBothModes(t, w, func(t *testing.T, e player) {
		for _, c := range []struct {
			path, key string
			body      M
			status    int
			code      string
		}{
			{chat, spent, nil, 429, "rpd_limit"}, {messages, spent, nil, 429, "rpd_limit"},
			{chat, "", nil, 401, "invalid_api_key"}, {messages, "unknown", nil, 401, "invalid_api_key"},
			{chat, key, M{"model": "other"}, 403, "model_not_allowed"},
			{chat, key, M{"fallbacks": []string{"other"}}, 400, "invalid_argument"}, {chat, key, M{"novel": 1}, 400, "invalid_argument"},
			{"/v1/messages/batches", key, nil, 404, "unmetered_path"}, {"/v1/models", key, nil, 405, "method_not_allowed"},
		} {
			body := prompt(c.path, 1, c.body)
			got, want := e.post(c.path, c.key, body).stopped(c.status, c.code), w.As(c.key).Do("POST", c.path, body)
			for name := range want.Header {
				if name != "Date" && name != "Content-Length" && got.header[strings.ToLower(name)] != want.Header.Get(name) {
					t.Errorf("%s: got %v, and from the proxy %v", c.code, got.header, want.Header)
				}
			}
			if got.body != want.Raw {
				t.Errorf("got %s, and from the proxy %s", got.body, want.Raw)
			}
		}
		for _, path := range []string{"/v1/images/generations", "/", "//v1/embeddings", chat + "/../../files"} {
			e.post(path, key, nil).stopped(404, "unmetered_path")
		}
		e.post("/%zz", key, nil).stopped(400, "invalid_argument")
		e.post(chat, key, nil, "content-encoding", "gzip").stopped(415, "unsupported_encoding")
		if list := e.begin("/v1/models", key, ":method", "GET").stopped(200, ""); gjson.Get(list.body, "data.#.id").Raw != `["acme/chat"]` {
			t.Errorf("got %s", list.body)
		}
	})
}

func TestTheHookWritesACapInOneField(t *testing.T) {
	t.Parallel()
	w := Embedded(t, func(config *server.Config) {
		config.Envoy.CapFields, config.Envoy.NoStreamOptions = []string{"gpt-*=max_completion_tokens", "gpt-oss*=max_tokens"}, []string{"mistral"}
	})
	e, rich := playEnvoy(t, w.Client), openAccount(w, nil)
	for model, field := range map[string]string{"ollama": "max_tokens", "gpt-5": "max_completion_tokens", "gpt-oss-20b": "max_tokens"} {
		set := e.post(chat, rich.key, M{"model": model, "max_completion_tokens": 20}).forwarded()
		p := e.post(chat, withADime(w).key, M{"model": model})
		if fitted := p.forwarded(); set.Get(field).Int() != 20 || fitted.Get(field).Int() != 3333 || strings.Count(set.Raw+fitted.Raw, "max_") != 2 {
			t.Errorf("%s got %s and %s", model, set.Raw, fitted.Raw)
		}
		// The proxy would halve the cap and try again.
		if complaint := `{"error":{"message":"max_tokens is too large"}}`; p.answer(400).finish(complaint) != complaint {
			t.Errorf("got %s", p.reply.body)
		}
	}
	for model, asks := range map[string]bool{"ollama": true, "mistral": false} {
		if got := e.post(chat, rich.key, M{"model": model, "stream": true}).forwarded(); got.Get("stream_options.include_usage").Bool() != asks {
			t.Errorf("got %s", got.Raw)
		}
	}
}

func TestTheHookTakesTheClientsAddressFromEnvoy(t *testing.T) {
	t.Parallel()
	w := Embedded(t)
	e, key := playEnvoy(t, w.Client), w.Key(w.Group(Policy(nil, M{"ip_limits": List(RPM(1))})))
	e.post(chat, key, M{"model": Model}).forwarded()
	if got := e.post(chat, key, M{"model": Model}, "x-forwarded-for", "192.0.2.9").stopped(429, "rpm_limit"); gjson.Get(got.body, "error._extra.scope_id").Str != "192.0.2.1" {
		t.Errorf("got %s", got.body)
	}
	e.address = "[2001:db8::1]:4000"
	e.post(chat, key, M{"model": Model}).forwarded()
}

func withImage(size int) M {
	image := M{"type": "image_url", "image_url": M{"url": "data:image/png;base64," + strings.Repeat("A", size)}}
	return M{"model": Model, "messages": List(M{"role": "user", "content": List(image)})}
}

func TestTheHookBoundsABodysSizeAndRoom(t *testing.T) {
	t.Parallel()
	w := Embedded(t, func(config *server.Config) { config.MaxCalls = 64 })
	spent := w.Key(w.Group(Policy(List(Limit("REQUEST", "DAY", 1)))))
	w.Reserve(spent, 1)
	large := withImage(300 << 10)
	inBothModes(t, w, func(t *testing.T, e player) {
		// These are answered before any of the body is sent.
		key := w.Key(w.Group())
		e.begin(chat, key, "content-length", "33554433").stopped(413, "request_too_large")
		e.begin(chat, spent, "content-length", "1000000").stopped(429, "rpd_limit")
		e.begin(chat, "unknown", "content-length", "1000000").stopped(401, "invalid_api_key")
		// Without a length, a spent key is refused before its body is found not to be JSON.
		e.begin(chat, spent).withBody(strings.Repeat("x", 300<<10)).stopped(429, "rpd_limit")

		var open []*play
		for p := e.begin(chat, key).withBody(encode(large)); ; p = e.post(chat, key, large) {
			if p.local != nil || len(open) > 4 {
				p.stopped(503, "overloaded")
				break
			}
			if open = append(open, p); p.forwarded().Raw != encode(large) {
				t.Error("the body changed on its way")
			}
		}
		e.post(chat, w.Key(w.Group()), M{"model": Model}).answer(200).finish(wholeReplies[chat])
		for _, p := range open {
			p.answer(200).finish(wholeReplies[chat])
		}
		e.post(chat, key, large).answer(200).finish(wholeReplies[chat])
	})
	p := playEnvoy(t, w.Client).begin(chat, w.Key(w.Group()))
	for range 33 {
		p.upload(strings.Repeat(" ", 1<<20), false)
	}
	p.stopped(413, "request_too_large")
}

func TestTheHookGivesUpABodyThatDoesNotEnd(t *testing.T) {
	t.Parallel()
	w := Embedded(t, func(config *server.Config) { config.Envoy.BodyTimeout = 200 * time.Millisecond })
	key := w.Key(w.Group(Policy(List(Slots(1)), M{"on_exceed": "QUEUE", "max_wait_seconds": 60})))
	inBothModes(t, w, func(t *testing.T, e player) {
		e.begin(chat, key).stopped(408, "request_timeout")
		// The time does not bind a wait in a queue, which here lasts until another request has timed out.
		Eventually(t, "a body has come in time", func() bool {
			held, p := w.Reserve(key, 1), e.begin(chat, key)
			p.until(func() bool { return p.request.begun || !p.buffered() }).upload(encode(M{"model": Model}), true)
			e.begin(chat, key, "content-length", "10").stopped(408, "request_timeout")
			w.Settle(held, 1).Is(200)
			if p.until(func() bool { return p.request.done }); p.local.GetStatus().GetCode() == 408 {
				return false
			}
			if got := p.answer(200).finish(wholeReplies[chat]); got != wholeReplies[chat] {
				t.Errorf("got %s", got)
			}
			return true
		})
	})
}

func TestTheHookRefusesModesInWhichTrafficWouldPassUnseen(t *testing.T) {
	t.Parallel()
	w := Embedded(t)
	e, a := playEnvoy(t, w.Client), openAccount(w, nil)
	for _, modes := range []*procv3.ProtocolConfiguration{
		nil, {}, {RequestBodyMode: fullDuplex}, {ResponseBodyMode: fullDuplex},
		{RequestBodyMode: filterv3.ProcessingMode_STREAMED, ResponseBodyMode: fullDuplex},
		{RequestBodyMode: filterv3.ProcessingMode_BUFFERED_PARTIAL, ResponseBodyMode: fullDuplex},
		{RequestBodyMode: fullDuplex, ResponseBodyMode: filterv3.ProcessingMode_BUFFERED},
	} {
		other := e
		other.modes = modes
		other.begin(chat, a.key).stopped(500, "gateway_misconfigured")
	}
	for _, first := range []*procv3.ProcessingRequest{
		{ProtocolConfig: e.modes, ObservabilityMode: true, Request: &procv3.ProcessingRequest_RequestHeaders{RequestHeaders: &procv3.HttpHeaders{}}},
		{ProtocolConfig: e.modes, Request: &procv3.ProcessingRequest_RequestBody{RequestBody: &procv3.HttpBody{}}},
	} {
		p := e.connect()
		_ = p.stream.Send(first)
		p.stopped(500, "gateway_misconfigured")
	}
	// The first of these has skipped the request's headers, and the second the reply's.
	e.connect().answer(200).stopped(500, "gateway_misconfigured")
	e.post(chat, a.key, prompt(chat, 10)).download("{}", true).until(func() bool { return false }).stopped(500, "gateway_misconfigured")
	if event := a.charges(1)[0]; event.Get("tokens.input_tokens").Int() != 14 {
		t.Errorf("got %s", event)
	}
}

func TestTheHookRemovesTrailers(t *testing.T) {
	t.Parallel()
	w := Embedded(t)
	a, trailers := openAccount(w, nil), &procv3.HttpTrailers{Trailers: headerMap(map[string]string{"authorization": "key"})}
	p := playEnvoy(t, w.Client).begin(chat, a.key)
	p.upload(encode(prompt(chat, 1)), false)
	_ = p.stream.Send(&procv3.ProcessingRequest{Request: &procv3.ProcessingRequest_RequestTrailers{RequestTrailers: trailers}})
	p.until(func() bool { return p.request.body != "" })
	if m, err := p.stream.Recv(); p.request.done || fmt.Sprint(m.GetRequestTrailers().GetHeaderMutation().GetRemoveHeaders()) != "[authorization]" {
		t.Fatalf("got %v, %v", m, err)
	}
	p.answer(200).download(wholeReplies[chat], false)
	_ = p.stream.Send(&procv3.ProcessingRequest{Request: &procv3.ProcessingRequest_ResponseTrailers{ResponseTrailers: trailers}})
	if p.until(func() bool { return p.reply.done }); p.reply.body != wholeReplies[chat] || a.charges(1)[0].Get("tokens.output_tokens").Int() != 3 {
		t.Errorf("got %s", p.reply.body)
	}
}
