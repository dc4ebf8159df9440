package proxy_test

import (
	"fmt"
	"net/http"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/weir-limits/weir/server/internal/server"
	. "github.com/weir-limits/weir/server/internal/test/servertest"
)

func TestAzuresClientNamesTheSlugAsItsDeployment(t *testing.T) {
	upstream := startRecorder(t, nil)
	w := Embedded(t, upstream.option)
	group := w.Group(daily)
	key := w.Key(group)
	for path, want := range map[string]string{
		"/openai/deployments/acme%2Fchat/chat/completions": chat,
		"/openai/deployments/acme/chat/embeddings":         "/v1/embeddings",
	} {
		for _, body := range []M{{"model": "ignored"}, {}} {
			w.As("").Do("POST", path+"?api-version=2024-10-21", body, "Api-Key", key).Is(200)
			if got := upstream.only(t); got.RequestURI != want || got.body.Get("model").String() != Model || got.Header.Get("Api-Key") != "" {
				t.Errorf("the upstream got %s with %s and %v", got.RequestURI, got.body.Raw, got.Header)
			}
		}
	}
	w.As("").Do("POST", "/openai/responses?api-version=2025-04-01-preview", M{"model": Model}, "Api-Key", key).Is(200)
	w.As("").Do("POST", "/openai/deployments/other/chat/completions", M{"model": Model}, "Api-Key", key).Is(403)
	wantTokens(w, group, 5*tokensPerReply)
}

func TestAnAzureDeploymentCanBeTheUpstream(t *testing.T) {
	upstream := startRecorder(t, nil)
	w := Embedded(t, func(config *server.Config) {
		config.Proxy.ModelUpstreams = []string{Model + "=" + upstream.URL + "/openai/deployments/v2-prod?api-version=2024-10-21"}
		config.Proxy.ModelUpstreamAPIKeys = []string{Model + "=" + upstreamKey}
	})
	customer := w.As(w.Key(w.Group()))
	for path, want := range map[string]string{chat: "/openai/deployments/v2-prod/chat/completions", "/v1/responses": "/openai/responses"} {
		customer.Do("POST", path, M{"model": Model}).Is(200)
		got := upstream.only(t)
		if got.RequestURI != want+"?api-version=2024-10-21" || got.body.Get("model").String() != "v2-prod" || got.Header.Get("Api-Key") != upstreamKey {
			t.Errorf("the upstream got %s with %s and %v", got.RequestURI, got.body.Raw, got.Header)
		}
	}
}

func TestTheUpstreamGetsItsOwnNameForTheSlugThatWasGranted(t *testing.T) {
	upstream := startRecorder(t, nil)
	w := Embedded(t, upstream.option, func(config *server.Config) {
		config.Proxy.ModelUpstreamNames = []string{Model + "=org/large", "small=org/small"}
	})
	models := M{"models": List(M{"slug": Model, "rate_limits": List(RPM(1))}, M{"slug": "small"})}
	customer := w.As(w.Key(w.Group(models, Policy(nil, M{"on_exceed": "FALLBACK", "fallback_chain": []string{"small"}}))))
	for _, want := range []string{"org/large", "org/small"} {
		customer.Do("POST", chat, M{"model": Model}).Is(200)
		if got := upstream.only(t).body.Get("model").String(); got != want {
			t.Errorf("got %s, want %s", got, want)
		}
	}
	customer.Do("POST", chat, M{"model": "org/large"}).Is(403)

	advised := M{"model": "small", "max_tokens": 50, "system": strings.Repeat("word ", 5000), "tools": List(M{"type": "advisor_20260301", "name": "advisor", "model": Model})}
	w.As(w.Key(w.Group(anyModel))).Do("POST", "/v1/messages", advised).Is(200)
	if got := upstream.only(t).body; got.Get("model").String() != "org/small" || got.Get("tools.0.model").String() != "org/large" || got.Get("system").String() != advised["system"] {
		t.Errorf("with a tool that names a model: got %.300s", got.Raw)
	}
}

func TestAKeyForAnyModelIsShownTheUpstreamsModels(t *testing.T) {
	var down atomic.Bool
	upstream := startRecorder(t, func(w http.ResponseWriter, r recorded) bool {
		switch {
		case down.Load() || r.Header.Get("Authorization") != "Bearer "+upstreamKey || r.Header.Get("X-Api-Key") != upstreamKey:
			return answerWith(w, 500, "{}")
		case r.URL.Query().Get("after_id") == "real":
			return answerWith(w, 200, `{"data":[{"id":"second"},{"id":"*"}],"has_more":false}`)
		}
		return answerWith(w, 200, `{"data":[{"id":"first"},{"id":"real"}],"has_more":true,"last_id":"real"}`)
	})
	w := Embedded(t, upstream.option, func(config *server.Config) {
		config.Proxy.ModelUpstreams, config.Proxy.ModelUpstreamNames = []string{"apart=" + upstream.URL}, []string{"alias=real"}
	})
	group := w.Group(anyModel)
	key := w.Key(group)
	w.As(w.Key(group, M{"models": []string{"first"}})).Do("GET", "/v1/models", nil).Is(200, "data.#.id", []string{"first"})
	w.As(key).Do("GET", "/v1/models", nil).Is(200, "data.#.id", []string{"alias", "apart", "first", "second"})
	w.As(w.Key(group, M{"models": []string{"a*", "first"}})).Do("GET", "/v1/models", nil).Is(200, "data.#.id", []string{"alias", "apart", "first"})
	w.As(key).Do("GET", "/v1/models/second", nil).Is(200, "id", "second")
	down.Store(true)
	w.Restart()
	w.As(key).Do("GET", "/v1/models", nil).Is(200, "data.#.id", []string{"alias", "apart"})
}

func TestAStreamIsSentAgainToAnUpstreamThatRefusesStreamOptions(t *testing.T) {
	upstream := startRecorder(t, func(w http.ResponseWriter, r recorded) bool {
		switch model := r.body.Get("model").String(); {
		case r.body.Get("temperature").Exists():
			return answerWith(w, 422, `{"detail":"Bad temperature, beside stream_options"}`)
		case !r.body.Get("stream_options").Exists() || model == "takes":
			return false
		case model == "says400":
			return answerWith(w, 400, `{"error":{"message":"Unknown parameter: 'stream_options'."}}`)
		}
		return answerWith(w, 422, `{"detail":[{"type":"extra_forbidden"}]}`)
	})
	w := Embedded(t, upstream.option)
	group := w.Group(daily, anyModel)
	customer := w.As(w.Key(group))
	// Each step gives whether each request that reaches the upstream has stream_options.
	for _, step := range []struct {
		model, more string
		status      int
		sent        string
	}{
		{"says422", `, "stream_options": {"include_usage": true, "own": 1}`, 422, "[true]"},
		{"says422", ``, 200, "[true false]"},
		{"says422", `, "stream_options": {"include_usage": true}`, 200, "[false]"},
		{"says400", ``, 200, "[true false]"},
		{"takes", `, "temperature": 9`, 422, "[true false]"},
		{"takes", ``, 200, "[true]"},
		{"takes", `, "temperature": 9`, 422, "[true]"},
	} {
		customer.Do("POST", chat, `{"model": "`+step.model+`", "stream": true, "prompt": "Hello world"`+step.more+`}`).Is(step.status)
		var sent []bool
		for _, got := range upstream.take() {
			sent = append(sent, got.body.Get("stream_options").Exists())
		}
		if fmt.Sprint(sent) != step.sent {
			t.Errorf("%+v: got %v", step, sent)
		}
	}
	// A stream without usage is charged the estimate of 2 and its one token.
	wantTokens(w, group, 3*3+tokensPerReply)
}

func TestAnUpstreamsErrorShowsNothingOfTheOperatorsAccount(t *testing.T) {
	const text = "Too long for organization org-Ab12Cd34 with the key " + upstreamKey + "."
	upstream := startRecorder(t, func(w http.ResponseWriter, r recorded) bool {
		w.Header().Set("Retry-After", "7")
		padding := strings.Repeat(" ", int(r.body.Get("padding").Int()))
		return answerWith(w, int(r.body.Get("status").Int()), `{"error":{"code":"some_code","message":"`+text+`"}}`+padding)
	})
	w := Embedded(t, upstream.option)
	customer := w.As(w.Key(w.Group()))
	for _, status := range []int{400, 404, 500} {
		customer.Do("POST", chat, M{"model": Model, "status": status}).Is(status, "error.message", "Too long for organization [hidden] with the key [hidden].")
	}
	for status, padding := range map[int]int{402: 0, 403: 0, 429: 0, 400: 70_000} {
		for path, envelope := range map[string]any{chat: Absent, "/v1/messages": "error"} {
			reply := customer.Do("POST", path, M{"model": Model, "status": status, "padding": padding}).Is(status, "error.code", "some_code", "type", envelope)
			if !strings.HasPrefix(reply.Text("error.message"), "The model's server") || reply.Header.Get("Retry-After") != "7" {
				t.Errorf("got %s with %v", reply.Raw, reply.Header)
			}
		}
	}
}

func TestAnErrorInAStreamShowsNothingOfTheOperatorsAccount(t *testing.T) {
	const said = "data: {\"type\":\"response.output_text.delta\",\"delta\":\"org-Ab12Cd34\"}\n\n"
	upstream := startRecorder(t, func(w http.ResponseWriter, r recorded) bool {
		w.Header().Set("Content-Type", "text/event-stream")
		fmt.Fprint(w, said+r.body.Get("input").String())
		return true
	})
	w := Embedded(t, upstream.option)
	customer := w.As(w.Key(w.Group()))
	for _, event := range []string{
		"data: {\"error\":{\"message\":\"Too fast for ID.\"}}\n\n",
		"event: error\ndata: {\"type\":\"error\",\"message\":\"Too fast for ID.\"}\n\n",
		"data: {\"type\":\"response.failed\",\"response\":{\"instructions\":\"org-chart\",\"error\":{\"message\":\"Too fast for ID.\"}}}\n\n",
	} {
		reply := customer.Do("POST", "/v1/responses", M{"model": Model, "stream": true, "input": strings.Replace(event, "ID", "org-Ab12Cd34", 1)})
		if want := said + strings.Replace(event, "ID", "[hidden]", 1); reply.Raw != want {
			t.Errorf("got %q, want %q", reply.Raw, want)
		}
	}
}
