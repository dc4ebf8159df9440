//go:build integration

package proxy_test

import (
	"bufio"
	"context"
	"io"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/weir-limits/weir/server/internal/server"
	. "github.com/weir-limits/weir/server/internal/test/servertest"
)

func TestEnvoyHoldsTheOfficialClientsToABudget(t *testing.T) {
	inBothEnvoyModes(t, func(t *testing.T, mode func(envoyConfig) envoyConfig) {
		p, w := startProvider(t), Shared(t)
		e := mode(shippedEnvoy(w, p.URL)).start(Token)
		call := startClients(t, e.url, sdkPython, "testdata/litellm/clients.py")
		for _, name := range []string{"chat", "chat-choices", "chat-stream", "chat-until-finish", "responses", "responses-stream", "messages", "messages-stream"} {
			spendADime(t, p, withADime(w), name, call)
		}
		for _, name := range []string{"chat-stream", "responses-stream", "messages-stream"} {
			a := withADime(w)
			// The provider never ends this stream, so Envoy must cancel it.
			end := call(name, a.key, "endless")
			if charged := costOf(a.charges(1)...); !strings.Contains(end, "budget_limit") || charged < dime*9/10 || charged > dime*11/10 {
				t.Errorf("%s: charged %d, ending in %s", name, charged, end)
			}
			p.take()
		}
	})
}

// spendADime has a client go on until its budget stops it, and compares the ledger with the provider's bill.
func spendADime(t *testing.T, p *provider, a account, name string, call func(name, key, model string) string) {
	t.Helper()
	end := ""
	for calls := 0; calls < 30 && !strings.Contains(end, "Error"); calls++ {
		end = call(name, a.key, Model)
		a.charges(calls)
	}
	jobs, bill := p.take()
	rows := a.charges(len(jobs))
	if charged := costOf(rows...); !strings.HasPrefix(end, "RateLimitError") || !strings.Contains(end, "budget_limit") ||
		bill > dime+inputError || bill < dime*8/10 || charged != bill || len(rows) != len(jobs) {
		t.Errorf("%s: billed %d for %d and charged %d for %d, ending in %s", name, bill, len(jobs), charged, len(rows), end)
	}
}

func TestEnvoyLetsNoMixOfRequestsPastTheLedgerOrTheBudget(t *testing.T) {
	inBothEnvoyModes(t, func(t *testing.T, mode func(envoyConfig) envoyConfig) {
		p, w := startProvider(t), Shared(t)
		sendMixes(t, w, p, mode(shippedEnvoy(w, p.URL)).start(Token).url)
	})
}

func TestEnvoyPassesWhatTheProxyPasses(t *testing.T) {
	inBothEnvoyModes(t, func(t *testing.T, mode func(envoyConfig) envoyConfig) {
		upstream, w := startRecorder(t, nil), Embedded(t)
		e, group := mode(shippedEnvoy(w, upstream.URL)).start(Token), w.Group(daily)
		key := w.Key(group)
		customer := e.as(t, key)
		reply := customer.Do("POST", chat+"?key="+key, M{"model": Model, "max_completion_tokens": 50}, "X-Api-Key", key, "Cookie", key, "OpenAI-Project", key).Is(200)
		got := upstream.only(t)
		var sent strings.Builder
		_ = got.Header.Write(&sent)
		if got.RequestURI != chat || strings.Contains(sent.String(), key) || got.Header.Get("Authorization") != "Bearer "+upstreamKey ||
			got.Header.Get("Accept-Encoding") != "identity" || got.ContentLength != int64(len(got.body.Raw)) || got.body.Get("max_tokens").Int() != 50 {
			t.Errorf("the upstream got %s\n%s%s", got.RequestURI, &sent, got.body.Raw)
		}
		if reply.Raw != wholeReplies[chat] || reply.Header.Get("X-RateLimit-Limit-Requests") != "1000" || reply.Header.Get("OpenAI-Organization") != "" {
			t.Errorf("got %s with %v", reply.Raw, reply.Header)
		}
		large := withImage(29 << 20)
		if customer.Do("POST", chat, large).Is(200); upstream.only(t).body.Raw != encode(large) {
			t.Error("a large body changed on its way")
		}
		customer.Do("POST", "/openai/deployments/acme%2Fchat/embeddings?api-version=1", M{}).Is(200)
		customer.Do("POST", "/v1/messages/count_tokens", M{"model": Model}).Is(200, "input_tokens", 7)
		upstream.take()

		// The upstream sees none of these.
		customer.Do("GET", "/v1/models", nil).Is(200, "data.#.id", []string{Model})
		customer.Do("GET", "/v1/files", nil).Is(404, "error.code", "unmetered_path")
		customer.Do("POST", chat, "").Is(400, "error.code", "invalid_argument")
		e.as(t, "unknown").Do("POST", messages, M{"model": Model}).Is(401, "type", "error", "error.type", "authentication_error")
		if seen := upstream.take(); len(seen) > 0 {
			t.Errorf("the upstream got %s", seen[0].URL)
		}

		for status, want := range map[int]int{400: 400, 429: 429, 529: 529, 401: 502} {
			if reply := customer.Do("POST", chat, M{"model": Model, "status": status}).Is(want); !reply.Get("error.message").Exists() {
				t.Errorf("got %s", reply.Raw)
			}
		}
		// This error is Envoy's own.
		upstream.Close()
		customer.Do("POST", chat, M{"model": Model}).Is(503)
		wantTokens(w, group, 3*tokensPerReply)
	})
}

func TestEnvoyNamesTheClientAndRoutesByTheModelGranted(t *testing.T) {
	inBothEnvoyModes(t, func(t *testing.T, mode func(envoyConfig) envoyConfig) {
		upstream, w := startRecorder(t, nil), Embedded(t)
		e := mode(shippedEnvoy(w, upstream.URL)).with(`(?m)^( *)- match: {prefix: /}`,
			"$1- {match: {prefix: /, headers: [{name: x-weir-model, string_match: {exact: small}}]}, route: {cluster: upstream, host_rewrite_literal: small}}\n$0").start(Token)
		models := M{"models": List(M{"slug": Model, "rate_limits": List(RPM(1))}, M{"slug": "small"})}
		customer := e.as(t, w.Key(w.Group(models, Policy(nil, M{"on_exceed": "FALLBACK", "fallback_chain": []string{"small"}}))))
		for _, model := range []string{Model, "small"} {
			customer.Do("POST", chat, M{"model": Model}, "X-Weir-Model", "small").Is(200)
			if got := upstream.only(t); got.body.Get("model").Str != model || (got.Host == "small") != (model == "small") {
				t.Errorf("%s got %s", got.Host, got.body.Raw)
			}
		}
		customer = e.as(t, w.Key(w.Group(Policy(nil, M{"ip_limits": List(RPM(1))}))))
		customer.Do("POST", chat, M{"model": Model}, "X-Forwarded-For", "192.0.2.1").Is(200)
		if reply := customer.Do("POST", chat, M{"model": Model}, "X-Forwarded-For", "192.0.2.2").Is(429, "error._extra.scope_id", "127.0.0.1"); reply.Header.Get("Retry-After") == "" {
			t.Errorf("got %v", reply.Header)
		}
	})
}

func TestEnvoyWaitsForAQueue(t *testing.T) {
	inBothEnvoyModes(t, func(t *testing.T, mode func(envoyConfig) envoyConfig) {
		w := Embedded(t, RealTime)
		// Envoy Gateway gives the service a timeout, which must not bind a stream.
		e := mode(shippedEnvoy(w, startModelServer(t).URL)).with(`(?m)^( *)envoy_grpc:`, "${1}timeout: 0.2s\n$0").start(Token)
		key := w.Key(w.Group(Policy(List(Slots(1)), M{"on_exceed": "QUEUE", "max_wait_seconds": 60})))
		held := w.Reserve(key, 1)
		// This is longer than Envoy waits for an answer by default.
		defer time.AfterFunc(time.Second, func() { w.Settle(held, 1) }).Stop()
		e.as(t, key).Do("POST", chat, M{"model": Model}).Is(200)
	})
}

func TestEnvoyThatFailsOpenIsStillRefusedAndKeepsTheKey(t *testing.T) {
	t.Parallel()
	upstream, w := startRecorder(t, nil), Embedded(t)
	key, open := w.Key(w.Group()), shippedEnvoy(w, upstream.URL).with("failure_mode_allow: false", "failure_mode_allow: true")
	for _, e := range []realEnvoy{
		open.start("not-a-token"),
		open.with("request_body_mode: .*", "request_body_mode: STREAMED").start(Token),
		open.with("response_body_mode: .*", "response_body_mode: NONE").start(Token),
	} {
		e.as(t, key).Do("POST", chat, M{"model": Model}).Is(500, "error.code", "gateway_misconfigured")
	}
	// Envoy's own refusal of a body reaches the client.
	small := open.buffered().with("per_connection_buffer_limit_bytes: .*", "per_connection_buffer_limit_bytes: 32768").start(Token)
	small.as(t, key).Do("POST", chat, prompt(chat, 7000)).Is(413)
	if seen := upstream.take(); len(seen) > 0 {
		t.Errorf("the upstream got %s", seen[0].body.Raw)
	}

	failsOpen, failsClosed := open.buffered().start(Token), shippedEnvoy(w, upstream.URL).start(Token)
	if err := w.Servers[0].Stop(t.Context()); err != nil {
		t.Fatal(err)
	}
	w.Servers = nil
	failsClosed.as(t, key).Do("POST", chat, M{"model": Model}).Is(503)
	failsOpen.as(t, key).Do("POST", chat, M{"model": Model}, "Api-Key", key, "X-Api-Key", key).Is(200)
	var sent strings.Builder
	if _ = upstream.only(t).Header.Write(&sent); strings.Contains(sent.String(), key) {
		t.Errorf("the upstream got %s", &sent)
	}
}

// beginStream returns a stream of which the client has read the first event. The provider waits there.
func beginStream(t *testing.T, p *provider, a account, fields M, wait func(*http.Request) (goOn bool)) io.ReadCloser {
	seed := p.plan(&job{input: 900, length: 100, pause: func(r *http.Request, _ []piece, sent int) bool { return sent != 1 || wait(r) }})
	reply, err := a.open(t.Context(), 0, responses, prompt(responses, 1, fields, M{"stream": true, "seed": seed}))
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { reply.Body.Close() })
	if _, err := bufio.NewReader(reply.Body).ReadString('}'); err != nil {
		t.Fatal(err)
	}
	return reply.Body
}

func TestEnvoyCancelsTheUpstreamOfAHangUpWhichIsCharged(t *testing.T) {
	inBothEnvoyModes(t, func(t *testing.T, mode func(envoyConfig) envoyConfig) {
		p, w := startProvider(t), Embedded(t)
		e := mode(shippedEnvoy(w, p.URL)).start(Token)
		for input, fields := range map[int64]M{5: nil, 128_000: {"previous_response_id": "r"}} {
			a := e.serving(openAccount(w, nil))
			beginStream(t, p, a, fields, func(r *http.Request) bool { <-r.Context().Done(); return false }).Close()
			p.take()
			if got := a.charges(1)[0].Get("tokens"); got.Get("input_tokens").Int() != input || got.Get("output_tokens").Int() < 50 {
				t.Errorf("%v: got %s", fields, got)
			}
		}
	})
}

func TestEnvoyLosesNoRequestWhenAReplicaStops(t *testing.T) {
	inBothEnvoyModes(t, func(t *testing.T, mode func(envoyConfig) envoyConfig) {
		p, w := startProvider(t), Shared(t, func(config *server.Config) { config.DrainDelay = 2 * time.Second })
		e := mode(shippedEnvoy(w, p.URL)).start(Token)
		a, goOn := e.serving(openAccount(w, nil)), make(chan struct{})
		// Envoy takes the replicas in turn.
		var streams []io.Reader
		for range 4 {
			streams = append(streams, beginStream(t, p, a, nil, func(*http.Request) bool { <-goOn; return true }))
		}
		stopped, stopping := make(chan error, 1), w.Servers[1]
		go func() { stopped <- stopping.Stop(context.Background()) }()
		Eventually(t, "the replica has stopped listening, and Envoy knows", func() bool {
			_, err := w.B.Try(t.Context(), "GET", "/healthz", nil)
			return err != nil && strings.Contains(e.ask("/clusters"), "failed_active_hc")
		})
		w.Servers = w.Servers[:1]
		for range 2 {
			e.as(t, a.key).Do("POST", chat, prompt(chat, 1, M{"max_tokens": 10})).Is(200)
		}
		if len(stopped) > 0 {
			t.Error("the replica did not wait for its streams")
		}
		close(goOn)
		for _, stream := range streams {
			if rest, err := io.ReadAll(stream); err != nil || !strings.Contains(string(rest), "response.completed") {
				t.Errorf("%v after %s", err, rest)
			}
		}
		if err := <-stopped; err != nil {
			t.Error(err)
		}
		if _, bill := p.take(); costOf(a.charges(6)...) != bill {
			t.Errorf("billed %d and charged %d", bill, costOf(a.charges(6)...))
		}
	})
}
