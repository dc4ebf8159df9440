//go:build integration

package proxy_test

import (
	"bufio"
	"fmt"
	"net"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/weir-limits/weir/server/internal/server"
	. "github.com/weir-limits/weir/server/internal/servertest"
)

const (
	liteLLMKey = "sk-litellm-key-for-tests"
	// inputError is the most by which an estimate is below the provider's 5 tokens.
	inputError = 4 * inputRate
)

// startLiteLLM runs LiteLLM's proxy in front of a provider, and returns its URL. The models "deaf" and
// "deaf-claude" ignore caps.
func startLiteLLM(t *testing.T, p *provider) string {
	var models []M
	for name, served := range map[string]string{"gpt": "openai/obedient", "deaf": "openai/deaf", "claude": "anthropic/obedient", "deaf-claude": "anthropic/deaf"} {
		base := p.URL
		if strings.HasPrefix(served, "openai/") {
			base += "/v1"
		}
		models = append(models, M{"model_name": name, "litellm_params": M{"model": served, "api_base": base, "api_key": "none"}})
	}
	dir := t.TempDir()
	config := filepath.Join(dir, "config.yaml")
	if err := os.WriteFile(config, []byte(encode(M{"model_list": models, "general_settings": M{"master_key": liteLLMKey}})), 0o600); err != nil {
		t.Fatal(err)
	}
	free, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	free.Close()
	port := strconv.Itoa(free.Addr().(*net.TCPAddr).Port)
	cmd := exec.CommandContext(t.Context(), os.Getenv("WEIR_LITELLM"), "--config", config, "--host", "127.0.0.1", "--port", port)
	cmd.Env = []string{"PATH=" + os.Getenv("PATH"), "HOME=" + dir}
	// These keep it from fetching anything.
	for _, name := range []string{"MODEL_COST_MAP", "ANTHROPIC_BETA_HEADERS", "AUTOROUTER_PRESETS", "BLOG_POSTS", "POLICY_TEMPLATES"} {
		cmd.Env = append(cmd.Env, "LITELLM_LOCAL_"+name+"=True")
	}
	var log strings.Builder
	cmd.Stdout, cmd.Stderr = &log, &log
	if err := cmd.Start(); err != nil {
		t.Fatalf("%v; \"make integration\" installs LiteLLM and sets WEIR_LITELLM", err)
	}
	exited := make(chan struct{})
	go func() { _ = cmd.Wait(); close(exited) }()
	t.Cleanup(func() {
		if <-exited; t.Failed() {
			t.Log(log.String()[max(log.Len()-4000, 0):])
		}
	})
	url := "http://127.0.0.1:" + port
	for deadline := time.After(5 * time.Minute); ; {
		if reply, err := http.Get(url + "/health/liveliness"); err == nil {
			reply.Body.Close()
			return url
		}
		select {
		case <-time.After(200 * time.Millisecond):
		case <-exited:
			t.Fatal("LiteLLM ended before it listened")
		case <-deadline:
			t.Fatal("LiteLLM did not listen")
		}
	}
}

// startClients runs a program that makes one call for each line, and says how it ended.
func startClients(t *testing.T, url string, program ...string) func(name, key, model string) string {
	cmd := exec.CommandContext(t.Context(), program[0], program[1:]...)
	cmd.Env, cmd.Stderr = []string{"PATH=" + os.Getenv("PATH"), "WEIR_URL=" + url, "NODE_PATH=../../../sdk/typescript/node_modules"}, os.Stderr
	in, _ := cmd.StdinPipe()
	out, _ := cmd.StdoutPipe()
	if err := cmd.Start(); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = cmd.Wait() })
	lines := bufio.NewScanner(out)
	return func(name, key, model string) string {
		if fmt.Fprintln(in, name, key, model); !lines.Scan() {
			t.Fatalf("%v ended at %s", program, name)
		}
		return lines.Text()
	}
}

func TestOfficialClientsAreHeldToABudgetInFrontOfLiteLLM(t *testing.T) {
	p := startProvider(t)
	liteLLM := startLiteLLM(t, p)
	w := Embedded(t, func(config *server.Config) { config.Proxy.Upstream, config.Proxy.UpstreamAPIKey = liteLLM, liteLLMKey })
	pythonProgram := []string{"../../../sdk/python/.venv/bin/python", "testdata/litellm/clients.py"}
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
}
