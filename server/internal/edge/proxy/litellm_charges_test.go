//go:build integration

package proxy_test

import (
	"crypto/rand"
	"fmt"
	"io"
	"net/http"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/tidwall/gjson"

	. "github.com/weir-limits/weir/server/internal/test/servertest"
)

// These are what the vendor's detailed usages cost at the price sonnet, and the first at the model "dear".
const gptCost, claudeCost, dearCost = "0.00642", "0.007245", "0.075"

var (
	streaming  = []string{"chat-stream", "completions-stream", "responses-stream", "messages-stream"}
	generating = append([]string{"chat", "completions", "responses", "messages"}, streaming...)
)

// each runs a test for some routes and models, with a new team each time.
func (s *stack) each(t *testing.T, routes, models []string, test func(t *testing.T, m team, route, model string), fields ...M) {
	for _, route := range routes {
		for _, model := range models {
			t.Run(route+" of "+model, func(t *testing.T) { test(t, s.team(t, fields...), route, model) })
		}
	}
}

func both(model string) []string { return []string{model, model + "-claude"} }

// hold starts a chat stream of a model that waits. The function lets it go on, and reads it to its end.
func (m team) hold(model string) (finish func()) {
	request, _ := http.NewRequestWithContext(m.T.Context(), "POST", m.stack.liteLLM.url+chat, strings.NewReader(encode(prompt(chat, 1, M{"model": model, "stream": true}))))
	request.Header.Set("Authorization", "Bearer "+m.key)
	sent := len(m.stack.vendor.requests())
	reply, err := http.DefaultClient.Do(request) //nolint:bodyclose // The function closes it.
	if err != nil || reply.StatusCode != http.StatusOK {
		m.T.Fatal(reply, err)
	}
	// LiteLLM's pings can begin a reply before it is admitted.
	Eventually(m.T, "the vendor is asked", func() bool { return len(m.stack.vendor.requests()) > sent })
	return func() {
		defer reply.Body.Close()
		m.stack.vendor.release <- struct{}{}
		if text, err := io.ReadAll(reply.Body); err != nil || !strings.HasSuffix(string(text), "[DONE]\n\n") {
			m.T.Errorf("the stream ended in %v: %s", err, text)
		}
	}
}

func (s *stack) officialClientsAreHeldToABudget(t *testing.T) {
	s.each(t, generating, []string{"gpt", "claude"}, func(t *testing.T, m team, route, model string) {
		var end gjson.Result
		var body M
		if strings.HasPrefix(route, "messages") {
			body = M{"max_tokens": 200}
		}
		for calls := 0; calls < 30 && !end.Get("error").Exists(); calls++ {
			m.charges(calls)
			end = m.call(route, model, M{"body": body})
		}
		want(t, end, "error", "RateLimitError", "status", 429, "headers.x-should-retry", "false")
		jobs, bill := s.vendor.provider.take()
		if charged := costOf(m.charges(len(jobs))...); codeOf(end) != "budget_limit" || bill > dime/10+inputError || bill < dime/10*8/10 || charged != bill {
			t.Errorf("billed %d and charged %d, ending in %s", bill, charged, end)
		}
	}, Policy(List(Budget("MONTH", "0.01"))))
}

func (s *stack) aStreamThatIgnoresItsCapIsCut(t *testing.T) {
	s.each(t, streaming, both("deaf"), func(t *testing.T, m team, route, model string) {
		end := m.call(route, model)
		_, bill := s.vendor.provider.take()
		// What LiteLLM had read at the cut is charged, and is not sent on.
		charged, passed := costOf(m.only()), end.Get("words").Int()*outputRate
		if codeOf(end) != "budget_limit" || charged < dime*9/10 || charged > bill || passed > dime {
			t.Errorf("charged %d, ending in %s", charged, end)
		}
	}, Policy(List(Budget("MONTH", "0.10"))))
}

func (s *stack) aFittedCapDoesNotLiftADeployments(t *testing.T) {
	s.each(t, []string{"chat", "chat-stream", "completions"}, []string{"brief"}, func(t *testing.T, m team, route, model string) {
		want(t, m.call(route, model), "words", 50)
		want(t, m.only(), "tokens.output_tokens", 50)
		s.vendor.provider.take()
	}, Policy(List(Budget("MONTH", "0.10"))))
}

func (s *stack) everyKindOfTokenIsCharged(t *testing.T) {
	s.each(t, generating, both("detailed"), func(t *testing.T, m team, route, model string) {
		end := m.call(route, model)
		want(t, end, "words", 100, "error", "")
		row := m.only()
		want(t, row, "model_slug", model, "served_model", "", "tokens.input_tokens", 1000, "tokens.output_tokens", 300)
		switch {
		case model == "detailed" && route == "completions-stream":
			// LiteLLM drops the tier of this one.
			want(t, row, "tokens.reasoning_tokens", 200, "cost_usd", gptCost)
		case model == "detailed":
			want(t, row, "tokens.cached_input_tokens", 400, "tokens.reasoning_tokens", 200, "service_tier", "priority", "cost_usd", gptCost)
		default:
			want(t, row, "tokens.cached_input_tokens", 400, "tokens.cache_write_tokens", 500, "tokens.cache_write_1h_tokens", 200, "uses.web_search", 2, "cost_usd", claudeCost)
		}
		if model == "detailed" && strings.HasPrefix(route, "chat") {
			want(t, row, "tokens.audio_input_tokens", 50)
		}
		if route == "chat-stream" || route == "completions-stream" {
			want(t, end, "usages", 0)
			want(t, m.call(route, model, M{"body": M{"stream_options": M{"include_usage": true}}}), "usages", 1)
		}
	})
	m := s.team(t)
	m.call("embeddings", "detailed")
	want(t, m.only(), "tokens.input_tokens", 1000, "tokens.output_tokens", 0, "cost_usd", "0.003")
}

func (s *stack) aFallbackByLiteLLMsOwnLimiterIsOneRequest(t *testing.T) {
	m := s.team(t)
	// Its window may turn between two calls, but not twice.
	for calls := 1; m.call("chat", "gpt", M{"key": m.key + "//limited", "body": M{"max_tokens": 10}}).Get("words").Int() != 100; calls++ {
		if calls == 3 {
			t.Fatal("LiteLLM did not fall back")
		}
	}
	jobs, bill := s.vendor.provider.take()
	if rows := m.charges(len(jobs) + 1); len(s.tap.admitsOf(m.name)) != len(rows) || costOf(rows...) != bill+75_000_000 {
		t.Errorf("charged %v", rows)
	}
}

func (s *stack) retriesAndFallbacksAreOneRequest(t *testing.T) {
	// LiteLLM does not try a completion's stream again.
	routes := slices.DeleteFunc(slices.Clone(generating), func(route string) bool { return route == "completions-stream" })
	s.each(t, routes, []string{"flaky", "unlucky"}, func(t *testing.T, m team, route, model string) {
		sent := len(s.vendor.requests())
		want(t, m.call(route, model), "words", 100)
		if tries := len(s.vendor.requests()) - sent; tries < 2 {
			t.Errorf("LiteLLM tried %d times", tries)
		}
		if model == "flaky" {
			want(t, m.only(), "served_model", "", "cost_usd", gptCost)
		} else {
			want(t, m.only(), "model_slug", "unlucky", "served_model", "dear", "cost_usd", dearCost)
		}
	})
	t.Run("by Weir", func(t *testing.T) {
		m := s.team(t, M{"models": List(M{"slug": "down", "rate_limits": List(RPM(1))}, M{"slug": "dear"})},
			Policy(List(), M{"on_exceed": "FALLBACK", "fallback_chain": []string{"dear"}}))
		want(t, m.call("chat", "down"), "status", 500)
		want(t, m.call("chat-stream", "down"), "words", 100)
		if rows := m.charges(2); costOf(rows...) != 75_000_000 || !strings.Contains(fmt.Sprint(rows), `"model_slug":"dear"`) {
			t.Errorf("charged %v", rows)
		}
	})
}

func (s *stack) aCacheHitCostsNothing(t *testing.T) {
	cached := func(m team, body M) M { return M{"key": m.key + "//cached", "body": body} }
	// untilHit repeats a call, since LiteLLM fills its cache in the background. It returns the misses.
	untilHit := func(t *testing.T, m team, route, model string, body M) (misses int64) {
		Eventually(t, "the cache answers", func() bool {
			sent := len(s.vendor.requests())
			want(t, m.call(route, model, cached(m, body)), "status", 200, "error", "")
			misses += int64(len(s.vendor.requests()) - sent)
			return len(s.vendor.requests()) == sent
		})
		return misses
	}
	s.each(t, generating, []string{"detailed-claude"}, func(t *testing.T, m team, route, model string) {
		field, text := "messages", any(List(M{"role": "user", "content": rand.Text()}))
		if name, ok := map[string]string{"completions": "prompt", "responses": "input"}[strings.TrimSuffix(route, "-stream")]; ok {
			field, text = name, rand.Text()
		}
		misses := untilHit(t, m, route, model, M{field: text})
		rows := m.charges(int(misses) + 1)
		if misses == 0 || costOf(rows...) != misses*7_245_000 || !strings.Contains(fmt.Sprint(rows), `"litellm_cache_hit":true`) {
			t.Errorf("charged %v for %d misses", rows, misses)
		}
	})
	t.Run("of some embeddings", func(t *testing.T) {
		m := s.team(t)
		misses := untilHit(t, m, "embeddings", "detailed", M{"input": []string{"one"}})
		m.call("embeddings", "detailed", cached(m, M{"input": []string{"one", "two"}}))
		if rows := m.charges(int(misses) + 2); costOf(rows...) != (misses+1)*3_000_000 {
			t.Errorf("charged %v for %d misses and one new input", rows, misses)
		}
	})
}

// wantPartial checks the charge for a stream of which 100 words came. A pause may add hidden reasoning.
func wantPartial(t *testing.T, row gjson.Result) {
	t.Helper()
	if tokens := row.Get("tokens"); tokens.Get("input_tokens").Int() < 1 || tokens.Get("output_tokens").Int()-tokens.Get("reasoning_tokens").Int() != 100 {
		t.Errorf("charged %s", row)
	}
}

func (s *stack) aFailureCostsWhatWasSent(t *testing.T) {
	s.each(t, append([]string{"embeddings"}, generating...), []string{"down"}, func(t *testing.T, m team, route, model string) {
		want(t, m.call(route, model, M{"body": M{"num_retries": 0}}), "status", 500)
		want(t, m.only(), "tokens.input_tokens", 0, "tokens.output_tokens", 0, "cost_usd", 0)
	})
	s.each(t, streaming, both("broken"), func(t *testing.T, m team, route, model string) {
		want(t, m.call(route, model, M{"body": M{"num_retries": 0}, "then": s.vendor.URL + "/release"}), "words", 100)
		wantPartial(t, m.only())
	})
	m := s.team(t)
	want(t, m.call("chat", "unknown"), "error", "BadRequestError")
	want(t, m.only(), "cost_usd", 0)
}

func (s *stack) aClientThatLeavesIsCharged(t *testing.T) {
	s.each(t, streaming, both("held"), func(t *testing.T, m team, route, model string) {
		want(t, m.call(route, model, M{"leave": 100}), "words", 100)
		if route == "responses-stream" && model == "held" {
			// LiteLLM reads this one on to its usage.
			s.vendor.release <- struct{}{}
			want(t, m.only(), "cost_usd", gptCost)
		} else {
			wantPartial(t, m.only())
		}
		Eventually(t, "the provider is stopped", func() bool { return s.vendor.active.Load() == 0 })
	})
	t.Run("for reasoning that it asked for", func(t *testing.T) {
		m := s.team(t)
		m.call("chat-stream", "held", M{"leave": 100, "body": M{"reasoning_effort": "high", "allowed_openai_params": []string{"reasoning_effort"}, "max_tokens": 600}})
		want(t, m.only(), "tokens.output_tokens", 600, "tokens.reasoning_tokens", 500)
	})
	t.Run("at the finish", func(t *testing.T) {
		m := s.team(t)
		m.call("chat-stream", "detailed", M{"leave": "at the finish"})
		want(t, m.only(), "cost_usd", gptCost)
	})
	t.Run("by a timeout of its own", func(t *testing.T) {
		m := s.team(t)
		want(t, m.call("chat", "held", M{"body": M{"timeout": 0.2, "num_retries": 0}}), "status", 408)
		want(t, m.only(), "tokens.input_tokens", 5)
	})
}

func (s *stack) aLongStreamKeepsItsSlot(t *testing.T) {
	m := s.team(t, Policy(List(Slots(1))))
	finish := m.hold("held")
	// The lease is 3 seconds.
	for range 2 {
		s.weir.Clock.Advance(2 * time.Second)
		renewals := s.tap.renewals.Load()
		Eventually(t, "the lease is renewed", func() bool { return s.tap.renewals.Load() >= renewals+2 })
	}
	want(t, m.call("chat", "detailed"), "body.code", "concurrency_limit")
	finish()
	m.charges(1)
	want(t, m.call("chat", "detailed"), "status", 200)
}
