package proxy_test

import (
	"io"
	"log/slog"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/weir-limits/weir/server/internal/edge/proxy"
	"github.com/weir-limits/weir/server/internal/server"
	. "github.com/weir-limits/weir/server/internal/test/servertest"
)

const (
	chat        = "/v1/chat/completions"
	upstreamKey = "the-operators-upstream-key"
)

func through(upstream *modelServer) Option {
	return func(config *server.Config) {
		config.Proxy.Upstream, config.Proxy.UpstreamAPIKey = upstream.URL, upstreamKey
	}
}

var daily = Policy(List(Limit("TOKEN", "DAY", 1_000_000), Limit("REQUEST", "DAY", 1000)))

func wantTokens(w *Weir, group string, tokens int) {
	w.T.Helper()
	w.Get("/v1/rate-limits/counters?counter=tpd&group_id="+group).Has("items.0.used", tokens, "items.0.reserved", 0)
}

func TestEveryRouteIsForwardedAndCharged(t *testing.T) {
	Both(t, func(t *testing.T, w *Weir) {
		group := w.Group(daily)
		customer := w.B.As(w.Key(group))
		for path, want := range wholeReplies {
			reply := customer.Do("POST", path, M{"model": Model, "max_tokens": 500}).Is(200)
			if reply.Raw != want || reply.Header.Get("X-RateLimit-Limit-Requests") != "1000" || reply.Header.Get("OpenAI-Organization") != "" {
				t.Errorf("%s: got %s with %v", path, reply.Raw, reply.Header)
			}
		}
		for _, path := range []string{chat, "/v1/responses", "/v1/messages"} {
			post(t, w.B.URL()+path, customer.Token, `{"model": "acme/chat", "stream": true}`)
		}
		wantTokens(w, group, 8*tokensPerReply)
		customer.Do("GET", "/v1/models", nil).Is(200, "data.#.id", []string{Model})
		for _, path := range []string{"/v1/images/generations", "/v1/messages/batches", chat + "/", "/v1/chat%2fcompletions", chat + "/../../files"} {
			customer.Do("POST", path, M{"model": Model}).Is(404)
		}
	}, through(startModelServer(t)))
}

// post makes a call that must succeed, and reads its reply to the end.
func post(t testing.TB, url, key, body string) {
	request, err := http.NewRequestWithContext(t.Context(), "POST", url, strings.NewReader(body))
	if err != nil {
		t.Fatal(err)
	}
	request.Header.Set("Authorization", "Bearer "+key)
	reply, err := http.DefaultClient.Do(request)
	if err != nil {
		t.Fatal(err)
	}
	defer reply.Body.Close()
	if _, err := io.Copy(io.Discard, reply.Body); err != nil || reply.StatusCode != http.StatusOK {
		t.Fatalf("%s: %s, %v", url, reply.Status, err)
	}
}

func TestOnlyTheOperatorsCredentialsGoUpstream(t *testing.T) {
	upstream := startModelServer(t)
	w := Embedded(t, through(upstream))
	key := w.Key(w.Group())
	for path, want := range map[string]string{chat + "?model=other&key=" + key: chat, "/v1/messages?beta=true": "/v1/messages?beta=true"} {
		w.As(key).Do("POST", path, M{"model": Model}, "X-Api-Key", key, "Api-Key", key, "Cookie", key, "OpenAI-Project", key, "Anthropic-Version", "1").Is(200)
		got := upstream.last.Load()
		var sent strings.Builder
		_ = got.Header.Write(&sent)
		if got.RequestURI != want || strings.Contains(sent.String(), key) || got.Header.Get("Authorization") != "Bearer "+upstreamKey ||
			got.Header.Get("Anthropic-Version") != "1" || (got.Header.Get("X-Api-Key") == upstreamKey) != (want != chat) {
			t.Errorf("the upstream got %s\n%s", got.RequestURI, &sent)
		}
	}
}

func TestAnUpstreamFailureIsRefunded(t *testing.T) {
	upstream := startModelServer(t)
	w := Embedded(t, through(upstream))
	group := w.Group(daily)
	customer := w.As(w.Key(group))
	for status, want := range map[int]int{400: 400, 429: 429, 500: 500, 401: 502, 307: 502} {
		reply := customer.Do("POST", chat, M{"model": Model, "max_tokens": 500, "status": status}).Is(want)
		if want == 502 && strings.Contains(reply.Raw, upstreamKey) {
			t.Errorf("the customer got %s", reply.Raw)
		}
	}
	upstream.Close()
	customer.Do("POST", "/v1/messages", M{"model": Model, "max_tokens": 500}).Is(502, "type", "error", "error.type", "api_error")
	wantTokens(w, group, 0)
}

func TestTheModelGrantedPicksTheUpstream(t *testing.T) {
	large, small := startModelServer(t), startModelServer(t)
	w := Embedded(t, func(config *server.Config) {
		config.Proxy.ModelUpstreams = []string{Model + "=" + large.URL + "/v1/", "small=" + small.URL}
		config.Proxy.ModelUpstreamAPIKeys = []string{Model + "=a=b"}
	})
	models := M{"models": List(M{"slug": Model, "rate_limits": List(RPM(1))}, M{"slug": "small"}, M{"slug": "unserved"})}
	customer := w.As(w.Key(w.Group(models, Policy(nil, M{"on_exceed": "FALLBACK", "fallback_chain": []string{"small"}}))))
	for _, want := range []struct {
		upstream      *modelServer
		authorization string
	}{{large, "Bearer a=b"}, {small, ""}} {
		customer.Do("POST", chat, M{"model": Model}).Is(200)
		if got := want.upstream.last.Load(); got == nil || got.URL.Path != chat || got.Header.Get("Authorization") != want.authorization {
			t.Errorf("the upstream got %+v", got)
		}
	}
	customer.Do("POST", chat, M{"model": "unserved"}).Is(404, "error.code", "model_not_found")
}

func TestATrustedProxyNamesTheClient(t *testing.T) {
	w := Embedded(t, through(startModelServer(t)), func(config *server.Config) { config.Proxy.TrustedProxies = []string{"127.0.0.1"} })
	customer := w.As(w.Key(w.Group(Policy(nil, M{"ip_limits": List(RPM(1))}))))
	customer.Do("POST", chat, M{"model": Model}, "X-Forwarded-For", "192.0.2.1").Is(200)
	customer.Do("POST", chat, M{"model": Model}, "X-Forwarded-For", "192.0.2.2").Is(200)
	customer.Do("POST", chat, M{"model": Model}, "X-Forwarded-For", "192.0.2.3, 192.0.2.1").Is(429, "error._extra.scope_id", "192.0.2.1")
}

func TestTheProxyAcceptsTheKeysOfOneWorkspace(t *testing.T) {
	w := Embedded(t, through(startModelServer(t)))
	other := w.NewWorkspace("other")
	ours, theirs := w.Key(w.Group()), other.Key(other.Group())
	w.As(theirs).Do("POST", chat, M{"model": Model}).Is(401)
	w.Config.Proxy.Workspace = "other"
	w.Restart()
	w.As(theirs).Do("POST", chat, M{"model": Model}).Is(200)
	w.As(ours).Do("POST", chat, M{"model": Model}).Is(401)
}

func TestABadFlagStopsTheStartAndShowsNoSecret(t *testing.T) {
	good := startModelServer(t).URL
	for flag, bad := range map[string]proxy.Config{
		"--upstream must":          {Upstream: "http://user:secret@127.0.0.1"},
		"--upstream-api-key":       {ModelUpstreams: []string{"a=" + good}, UpstreamAPIKey: "secret"},
		"--model-upstream number":  {ModelUpstreams: []string{"a=" + good, "a=" + good}},
		"--model-upstream-api-key": {Upstream: good, ModelUpstreamAPIKeys: []string{"secret=="}},
		"--trusted-proxies":        {Upstream: good, TrustedProxies: []string{"10.0.0.0/33"}},
		"--model-upstream-name":    {ModelUpstreams: []string{"a=" + good}, ModelUpstreamNames: []string{"b=secret"}},
		"--end-user-header":        {Upstream: good, EndUserHeader: "x-api-key"},
		"--cors-origin":            {Upstream: good, CORSOrigins: []string{"https://app.example.com/secret"}},
		"--proxy-workspace":        {Upstream: good, Workspace: "absent"},
	} {
		config := server.Defaults()
		if bad.Workspace == "" {
			bad.Workspace = config.Proxy.Workspace
		}
		config.Listen, config.Data, config.Proxy, config.Log = "127.0.0.1:0", t.TempDir(), bad, slog.New(slog.DiscardHandler)
		if _, err := server.Start(t.Context(), config); err == nil || !strings.Contains(err.Error(), flag) || strings.Contains(err.Error(), "secret") {
			t.Errorf("got %v, want an error about %s", err, flag)
		}
	}
}

// BenchmarkAddedTime alternates calls to the test upstream with calls through an embedded Weir, one at
// a time. The added time holds an Admit and a durable Settle.
func BenchmarkAddedTime(b *testing.B) {
	upstream := startModelServer(b)
	w := Embedded(b, through(upstream), RealTime)
	key := w.Key(w.Group(Policy(List(RPM(1e9), TPM(1e12)))))
	prompt := strings.Repeat("The quick brown fox jumps over. ", 32)
	for name, stream := range map[string]string{"whole": "false", "stream": "true"} {
		body := `{"model": "acme/chat", "max_tokens": 50, "stream": ` + stream + `, "messages": [{"role": "user", "content": "` + prompt + `"}]}`
		b.Run(name, func(b *testing.B) {
			timed := func(base string) time.Duration {
				began := time.Now()
				post(b, base+chat, key, body)
				return time.Since(began)
			}
			timed(w.URL())
			var direct, proxied time.Duration
			for b.Loop() {
				direct += timed(upstream.URL)
				proxied += timed(w.URL())
			}
			b.ReportMetric(0, "ns/op")
			b.ReportMetric(float64(direct.Microseconds())/float64(b.N), "direct-µs")
			b.ReportMetric(float64((proxied-direct).Microseconds())/float64(b.N), "added-µs")
		})
	}
}
