//go:build integration

package proxy_test

import (
	"net/http"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"

	"github.com/tidwall/gjson"

	. "github.com/weir-limits/weir/server/internal/test/servertest"
)

// startStack starts LiteLLM with a script, which may be the guide's.
func startStack(t *testing.T, script func(guide) string, workers int, settings string, env ...string) *stack {
	t.Parallel()
	g, w := followGuide(t), Embedded(t)
	w.Write("PUT", "/v1/gateway/models/*", JSON(`{"price": {`+sonnet+`}}`))
	w.Price("dear", "30", "150")
	s := &stack{weir: w, vendor: startVendor(t), tap: startTap(t, w)}
	env = append(env, "WEIR_URL="+s.tap.URL, "WEIR_TOKEN="+Token, "WEIR_LITELLM_TIMEOUT_SECONDS=10")
	s.liteLLM = launchLiteLLM(t, g, s.vendor.URL, script(g), settings, env...)
	s.ask = startProgram(t, s.liteLLM.url, sdkPython, "testdata/litellm/calls.py")
	s.liteLLM.await(t, workers)
	return s
}

// TestLiteLLMAsTheGuideSetsItUp holds every case that it can, since LiteLLM is slow to start.
func TestLiteLLMAsTheGuideSetsItUp(t *testing.T) {
	s := startStack(t, func(g guide) string { return withCommandLine(t) + g.prepare + g.start }, 1,
		"  cache: true\n  cache_params: {type: local}", "WEIR_LITELLM_LEASE_SECONDS=3")
	// This is first, since LiteLLM keeps that limiter's counters in a small cache, which the other cases can fill.
	t.Run("a fallback by LiteLLM's own limiter is one request", s.aFallbackByLiteLLMsOwnLimiterIsOneRequest)
	t.Run("official clients are held to a budget by the proxy", s.officialClientsAreHeldToABudgetByTheProxy)
	t.Run("official clients are held to a budget by the callback", s.officialClientsAreHeldToABudget)
	t.Run("a stream that ignores its cap is cut", s.aStreamThatIgnoresItsCapIsCut)
	t.Run("a fitted cap does not lift a deployment's", s.aFittedCapDoesNotLiftADeployments)
	t.Run("every kind of token is charged", s.everyKindOfTokenIsCharged)
	t.Run("retries and fallbacks are one request", s.retriesAndFallbacksAreOneRequest)
	t.Run("a cache hit costs nothing", s.aCacheHitCostsNothing)
	t.Run("a failure costs what was sent", s.aFailureCostsWhatWasSent)
	t.Run("a client that leaves is charged", s.aClientThatLeavesIsCharged)
	t.Run("a long stream keeps its slot", s.aLongStreamKeepsItsSlot)
	t.Run("callers are mapped", s.callersAreMapped)
	t.Run("a denial is read by the official clients", s.aDenialIsReadByTheOfficialClients)
	t.Run("forged fields change nothing", s.forgedFieldsChangeNothing)
	t.Run("what cannot be metered is refused", s.whatCannotBeMeteredIsRefused)
	t.Run("an outage refuses requests and loses no settle", s.anOutageRefusesRequestsAndLosesNoSettle)
	t.Run("a shutdown flushes its settles", s.aShutdownFlushesItsSettles)
	t.Run("every reservation was settled once and kept secret", s.everyReservationWasSettledOnceAndKeptSecret)
}

// TestLiteLLMWithTwoWorkers has the opposite settings, and LiteLLM's most detailed log.
func TestLiteLLMWithTwoWorkers(t *testing.T) {
	const script = "litellm --config config.yaml --num_workers 2 --timeout_worker_healthcheck 300"
	s := startStack(t, func(guide) string { return script }, 2, "  sse_keepalive_ping_interval_seconds: 1", "LITELLM_LOG=DEBUG",
		"WEIR_LITELLM_FAIL_OPEN=true", "WEIR_LITELLM_ALLOW_CALLS=image_generation", "WEIR_LITELLM_ALLOW_FIELDS=fallbacks")
	t.Run("settings lift the refusals", s.settingsLiftTheRefusals)
	t.Run("workers share a limit", s.workersShareALimit)
	t.Run("a stream outlives its first task", s.aStreamOutlivesItsFirstTask)
	t.Run("an outage lets requests run uncounted", s.anOutageLetsRequestsRunUncounted)
	t.Run("a shutdown flushes its settles", s.aShutdownFlushesItsSettles)
	t.Run("every reservation was settled once and kept secret", s.everyReservationWasSettledOnceAndKeptSecret)
}

func (s *stack) callersAreMapped(t *testing.T) {
	m := s.team(t)
	want(t, m.call("chat", "detailed", M{"key": m.key + "/ann", "body": M{"user": "visitor"}}), "status", 200)
	want(t, m.only(), "end_user", "visitor", "model_slug", "detailed")
	if asked := s.tap.admitsOf(m.name)[0]; asked.GetUserId() != "ann" || asked.GetClientIp() != "127.0.0.1" {
		t.Errorf("asked for %v", asked)
	}
	m = s.team(t)
	m.call("messages", "detailed-claude", M{"body": M{"metadata": M{"user_id": `{"device_id":"d","account_uuid":"bob","session_id":"s"}`}}})
	want(t, m.only(), "end_user", "bob")

	// The guide made this group, for keys that have no team.
	m.name, m.key = "no-team", "sk-/ann"
	want(t, m.call("chat", "gpt", M{"body": M{"max_tokens": 10}}), "words", 10)
	want(t, m.only(), "cost_usd", "0.000165")
	want(t, m.call("chat", "claude"), "error", "PermissionDeniedError", "body.code", "model_not_allowed")
	want(t, m.call("chat", "gpt", M{"key": "sk-strangers"}), "body.code", "unknown_group")
	want(t, m.call("chat", "gpt", M{"body": M{"user": strings.Repeat("x", 256)}}), "status", 400, "body.param", "end_user")
}

func (s *stack) aDenialIsReadByTheOfficialClients(t *testing.T) {
	for _, route := range append(slices.Clone(generating), "embeddings") {
		m := s.team(t, Policy(List(RPM(1))))
		want(t, m.call(route, "detailed"), "headers.x-ratelimit-limit-requests", 1, "headers.x-ratelimit-remaining-requests", 0)
		sent, end := len(s.vendor.requests()), m.call(route, "detailed")
		want(t, end, "error", "RateLimitError", "status", 429, "body.type", "rate_limit_error", "headers.x-weir-limit-counter", "rpm",
			"headers.x-ratelimit-remaining-requests", 0, "headers.content-type", "application/json")
		if codeOf(end) != "rpm_limit" || end.Get("headers.retry-after").Int() < 1 || end.Get("headers.retry-after-ms").Int() < 1 || len(s.vendor.requests()) != sent {
			t.Errorf("%s: got %s", route, end)
		}
	}
	for _, route := range []string{"chat", "messages"} {
		m := s.team(t, Policy(List(Budget("TOTAL", "0"))))
		want(t, m.call(route, "detailed", M{"retries": 2}), "error", "RateLimitError", "headers.x-should-retry", "false")
		if admits := len(s.tap.admitsOf(m.name)); admits != 1 {
			t.Errorf("%s: the client asked %d times", route, admits)
		}
	}
}

func codeOf(end gjson.Result) string {
	if code := end.Get("body.provider_specific_fields.code"); code.Exists() {
		return code.String()
	}
	return end.Get("body.code").String()
}

func (s *stack) forgedFieldsChangeNothing(t *testing.T) {
	s.weir.Price("free", "0", "0")
	victim := s.team(t)
	theirs := s.weir.Reserve(s.weir.Key(s.weir.Group()), 5)
	forged := M{"user_api_key_team_id": victim.name, "user_api_key_user_id": "boss", "model_group": "free", "weir_reservation": theirs, "cache_hit": true}
	for _, route := range generating {
		m := s.team(t)
		for range 2 {
			want(t, m.call(route, "detailed-claude", M{"headers": M{"x-litellm-call-id": "same"},
				"body": M{"metadata": forged, "litellm_metadata": forged, "litellm_call_id": "other", "no-log": true, "cache_hit": true}}), "words", 100)
		}
		for _, row := range m.charges(2) {
			want(t, row, "cost_usd", claudeCost, "served_model", "")
		}
		if asked := s.tap.admitsOf(m.name); asked[0].GetUserId() != "" || asked[0].GetRequestId() == asked[1].GetRequestId() {
			t.Errorf("%s: asked for %v", route, asked)
		}
	}
	s.weir.Settle(theirs, 5).Is(200, "duplicate", false)
	if rows := victim.charges(0); len(rows) > 0 {
		t.Errorf("another team was charged %v", rows)
	}
}

func (s *stack) whatCannotBeMeteredIsRefused(t *testing.T) {
	m, sent := s.team(t), len(s.vendor.requests())
	for name, value := range (M{
		"extra_body": M{"max_tokens": 900}, "additional_drop_params": []string{"max_tokens"}, "fallbacks": []string{"dear"},
		"router_settings_override": M{"num_retries": 9}, "maxTokens": 900, "max_tokens": "900", "model": "gpt,claude",
	}) {
		want(t, m.call("chat", "gpt", M{"body": M{name: value, "_router_weights": nil}}), "error", "BadRequestError", "body.param", name)
	}
	want(t, m.call("responses", "gpt", M{"body": M{"background": true}}), "error", "BadRequestError", "body.param", "background")
	client := Remote(t, s.liteLLM.url).As(m.key)
	for _, path := range []string{"/v1/images/generations", "/v1/responses/compact", "/v1/audio/speech", "/v1/moderations"} {
		if reply := client.Do("POST", path, M{"model": "gpt", "prompt": "a", "input": "a", "voice": "a"}).Is(403); !strings.Contains(reply.Raw, "WEIR_LITELLM_ALLOW_CALLS") {
			t.Errorf("%s: got %s", path, reply.Raw)
		}
	}
	client.Get("/v1/models")
	if len(s.vendor.requests()) != sent || len(s.tap.admitsOf(m.name)) > 0 {
		t.Error("a refused request went on")
	}
}

func (s *stack) settingsLiftTheRefusals(t *testing.T) {
	m, sent := s.team(t), len(s.vendor.requests())
	want(t, m.call("chat", "gpt", M{"key": "sk-/ann"}), "error", "PermissionDeniedError", "body.code", "team_required")
	if Remote(t, s.liteLLM.url).As(m.key).Do("POST", "/v1/images/generations", M{"model": "down", "prompt": "a"}); len(s.vendor.requests()) == sent {
		t.Error("an allowed call did not reach the provider")
	}
	want(t, m.call("chat", "down", M{"body": M{"fallbacks": []string{"dear"}}}), "words", 100)
	want(t, m.only(), "served_model", "dear")
}

func (s *stack) workersShareALimit(t *testing.T) {
	m := s.team(t, Policy(List(RPM(7))))
	statuses := make([]int, 16)
	var done sync.WaitGroup
	for i := range statuses {
		done.Go(func() {
			statuses[i] = Remote(t, s.liteLLM.url).As(m.key).Do("POST", chat, prompt(chat, 1, M{"model": "detailed", "stream": i%2 == 0})).Status
		})
	}
	done.Wait()
	// A stream's denial is an event, with a status of 200, if LiteLLM has already sent a ping.
	if rows := m.charges(7); len(rows) != 7 || len(s.tap.admitsOf(m.name)) != 16 || !slices.Contains(statuses, http.StatusOK) {
		t.Errorf("got %v and %d rows", statuses, len(rows))
	}
}

// aStreamOutlivesItsFirstTask needs LiteLLM's pings, with which it admits in one task and streams in another.
func (s *stack) aStreamOutlivesItsFirstTask(t *testing.T) {
	m := s.team(t)
	finish := m.hold("held")
	finish()
	want(t, m.only(), "cost_usd", gptCost)
	m = s.team(t)
	want(t, m.call("chat-stream", "down"), "words", 0)
	want(t, m.only(), "cost_usd", 0)
}

func (s *stack) anOutageRefusesRequestsAndLosesNoSettle(t *testing.T) {
	refused, running := s.team(t), s.team(t)
	finish := running.hold("held")
	s.tap.shut.Store(true)
	finish()
	sent := len(s.vendor.requests())
	want(t, refused.call("chat", "detailed"), "status", 503, "body.code", "unavailable")
	s.tap.shut.Store(false)
	want(t, running.only(), "cost_usd", gptCost)
	if len(s.vendor.requests()) != sent {
		t.Error("the refused request went on")
	}
}

func (s *stack) anOutageLetsRequestsRunUncounted(t *testing.T) {
	m := s.team(t, Policy(List(Budget("TOTAL", "0"))))
	s.tap.shut.Store(true)
	want(t, m.call("chat-stream", "detailed"), "words", 100, "error", "")
	s.tap.shut.Store(false)
	want(t, m.call("chat", "detailed"), "status", 429)
}

func (s *stack) aShutdownFlushesItsSettles(t *testing.T) {
	m := s.team(t)
	finish := m.hold("held")
	s.tap.shut.Store(true)
	finish()
	// The Settle can now arrive only if a worker that has stopped serving waits for it.
	_ = s.liteLLM.cmd.Process.Signal(syscall.SIGTERM)
	Eventually(t, "LiteLLM is shutting down", func() bool { return strings.Contains(s.liteLLM.log(), "Waiting for application shutdown") })
	refused := s.tap.refused.Load()
	Eventually(t, "the Settle is tried again", func() bool { return s.tap.refused.Load() >= refused+3 })
	s.tap.shut.Store(false)
	<-s.liteLLM.exited
	want(t, m.only(), "cost_usd", gptCost)
}

func (s *stack) everyReservationWasSettledOnceAndKeptSecret(t *testing.T) {
	if counts := s.tap.settleCounts(); len(counts) == 0 || slices.Min(counts) != 1 || slices.Max(counts) != 1 {
		t.Errorf("the reservations were settled %v times", counts)
	}
	log, sent := s.liteLLM.log(), strings.Join(s.vendor.requests(), "\n")
	for _, secret := range s.tap.secrets() {
		if strings.Contains(log, secret) || strings.Contains(sent, secret) {
			t.Errorf("%s is in LiteLLM's log, or went upstream", secret)
		}
	}
}
