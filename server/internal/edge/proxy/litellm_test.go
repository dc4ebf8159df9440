//go:build integration

package proxy_test

import (
	"strings"
	"testing"

	"github.com/weir-limits/weir/server/internal/server"
	. "github.com/weir-limits/weir/server/internal/test/servertest"
)

const (
	// inputError is the most by which an estimate is below the provider's 5 tokens.
	inputError = 4 * inputRate
	sdkPython  = "../../../../sdk/python/.venv/bin/python"
)

// startClients runs a program that makes one call for each line, and says how it ended.
func startClients(t *testing.T, url string, program ...string) func(name, key, model string) string {
	ask := startProgram(t, url, program...)
	return func(name, key, model string) string { return ask(name + " " + key + " " + model) }
}

// officialClientsAreHeldToABudgetByTheProxy puts the proxy in front of LiteLLM. The models "deaf" and
// "deaf-claude" ignore caps.
func (s *stack) officialClientsAreHeldToABudgetByTheProxy(t *testing.T) {
	p, liteLLM := s.vendor.provider, s.liteLLM.url
	w := Embedded(t, func(config *server.Config) { config.Proxy.Upstream, config.Proxy.UpstreamAPIKey = liteLLM, liteLLMKey })
	pythonProgram := []string{sdkPython, "testdata/litellm/clients.py"}
	python, node := startClients(t, w.URL(), pythonProgram...), startClients(t, w.URL(), "node", "testdata/litellm/clients.cjs")

	for _, c := range []struct {
		call       func(name, key, model string) string
		name       string
		obedient   []string
		disobeying string
	}{
		{python, "chat", []string{"gpt", "claude"}, ""},
		{python, "chat-choices", []string{"gpt"}, ""},
		{python, "chat-stream", []string{"gpt", "claude"}, "deaf"},
		{python, "chat-until-finish", []string{"gpt", "claude"}, ""},
		{python, "responses", []string{"gpt", "claude"}, ""},
		{python, "responses-stream", []string{"claude"}, "deaf-claude"},
		{python, "messages", []string{"gpt", "claude"}, ""},
		{python, "messages-stream", []string{"claude"}, "deaf-claude"},
		{node, "chat", []string{"gpt"}, ""},
		{node, "chat-stream", []string{"gpt"}, "deaf"},
		{node, "responses-stream", []string{"claude"}, "deaf-claude"},
	} {
		for _, model := range c.obedient {
			// The customer goes on until the budget stops it.
			a, end := withADime(w), ""
			for calls := 0; calls < 30 && !strings.Contains(end, "Error"); calls++ {
				end = c.call(c.name, a.key, model)
				a.charges(calls)
			}
			jobs, bill := p.take()
			if charged := costOf(a.charges(len(jobs))...); !strings.Contains(end, "budget_limit") || bill > dime+inputError || bill < dime*8/10 || charged != bill {
				t.Errorf("%s of %s: billed %d and charged %d, ending in %s", c.name, model, bill, charged, end)
			}
		}
		if c.disobeying != "" {
			a := withADime(w)
			end := c.call(c.name, a.key, c.disobeying)
			if charged := costOf(a.charges(1)...); !strings.Contains(end, "budget_limit") || charged < dime*9/10 || charged > dime*11/10 {
				t.Errorf("%s of %s: charged %d, ending in %s", c.name, c.disobeying, charged, end)
			}
			p.take()
		}
	}

	// These fields do get past a cap of 10 in LiteLLM itself.
	direct := startClients(t, liteLLM, pythonProgram...)
	for name, want := range map[string]string{"lifted-cap": "900 words", "dropped-cap": "16000 words"} {
		if got := direct(name, liteLLMKey, "gpt"); got != want {
			t.Errorf("%s without Weir: got %s, want %s", name, got, want)
		}
		if got := python(name, withADime(w).key, "gpt"); !strings.HasPrefix(got, "BadRequestError") {
			t.Errorf("%s: got %s", name, got)
		}
	}
	p.take()
}
