//go:build integration

package proxy_test

import (
	"bufio"
	"net"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	. "github.com/weir-limits/weir/server/internal/test/servertest"
)

// liteLLMKey is the key with which LiteLLM runs as if it had no callback. See teams.py.
const liteLLMKey = "sk-plain"

// A guide is the fenced blocks of docs/litellm.md, and the folder to which it has installed the SDK.
type guide struct{ install, prepare, config, start, packages string }

// followGuide installs the SDK as the guide says, but beside LiteLLM's packages and not among them.
func followGuide(t testing.TB) guide {
	page, err := os.ReadFile("../../../../docs/litellm.md")
	blocks := regexp.MustCompile("(?s)```(?:sh|yaml)\n(.*?)```").FindAllStringSubmatch(string(page), -1)
	if err != nil || len(blocks) != 4 {
		t.Fatalf("docs/litellm.md has %d blocks: %v", len(blocks), err)
	}
	g, prefix := guide{install: blocks[0][1], prepare: blocks[1][1], config: blocks[2][1], start: blocks[3][1]}, t.TempDir()
	cmd := exec.CommandContext(t.Context(), "bash", "-ec", g.install)
	// pip reads the last of these backwards: 0 switches the isolation off.
	cmd.Dir, cmd.Env = "../../../..", []string{liteLLMPath(), "HOME=" + prefix, "PIP_PREFIX=" + prefix, "PIP_NO_INDEX=1", "PIP_NO_BUILD_ISOLATION=0"}
	out, err := cmd.CombinedOutput()
	installed, _ := filepath.Glob(prefix + "/lib/*/site-packages")
	if err != nil || len(installed) != 1 || !strings.Contains(string(out), "satisfied: litellm") {
		t.Fatalf("%v; \"make integration\" installs LiteLLM and sets WEIR_LITELLM\n%s", err, out)
	}
	g.packages = installed[0]
	return g
}

func liteLLMPath() string {
	return "PATH=" + filepath.Dir(os.Getenv("WEIR_LITELLM")) + ":" + os.Getenv("PATH")
}

// A liteLLM is a process of LiteLLM's proxy, with the callback.
type liteLLM struct {
	url, logFile string
	cmd          *exec.Cmd
	exited       chan struct{}
}

// launchLiteLLM runs a script that ends by starting LiteLLM. settings are more of its litellm_settings.
func launchLiteLLM(t testing.TB, g guide, upstream, script, settings string, env ...string) *liteLLM {
	dir := t.TempDir()
	err := os.CopyFS(dir, os.DirFS("testdata/litellm"))
	config := g.config + settings + "\ngeneral_settings: {custom_auth: teams.authenticate, master_key: sk-litellm-key-for-tests}" +
		"\nmodel_list: " + encode(deployments(upstream)) + "\nrouter_settings: " + encode(routing)
	if err == nil {
		err = os.WriteFile(filepath.Join(dir, "config.yaml"), []byte(config), 0o600)
	}
	if err != nil {
		t.Fatal(err)
	}
	free, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	free.Close()
	port := strconv.Itoa(free.Addr().(*net.TCPAddr).Port)
	l := &liteLLM{url: "http://127.0.0.1:" + port, logFile: filepath.Join(dir, "log"), exited: make(chan struct{})}
	l.cmd = exec.Command("bash", "-ec", `litellm() { exec litellm "$@" --host 127.0.0.1 --port `+port+"; }\n"+script)
	l.cmd.Dir, l.cmd.Env = dir, append(env, liteLLMPath(), "HOME="+dir, "PYTHONPATH="+g.packages, "PYTHONUNBUFFERED=1", "INITIAL_RETRY_DELAY=0", "JITTER=0")
	// These keep it from fetching anything.
	for _, name := range []string{"MODEL_COST_MAP", "ANTHROPIC_BETA_HEADERS", "AUTOROUTER_PRESETS", "BLOG_POSTS", "POLICY_TEMPLATES"} {
		l.cmd.Env = append(l.cmd.Env, "LITELLM_LOCAL_"+name+"=True")
	}
	log, err := os.Create(l.logFile)
	if err != nil {
		t.Fatal(err)
	}
	defer log.Close()
	l.cmd.Stdout, l.cmd.Stderr, l.cmd.SysProcAttr = log, log, &syscall.SysProcAttr{Setpgid: true}
	if err := l.cmd.Start(); err != nil {
		t.Fatal(err)
	}
	go func() { _ = l.cmd.Wait(); close(l.exited) }()
	t.Cleanup(func() {
		// The group holds its workers too.
		_ = syscall.Kill(-l.cmd.Process.Pid, syscall.SIGKILL)
		if <-l.exited; t.Failed() {
			text := l.log()
			t.Log(text[max(len(text)-4000, 0):])
		}
	})
	return l
}

func (l *liteLLM) log() string {
	text, _ := os.ReadFile(l.logFile)
	return string(text)
}

// await returns once that many workers serve.
func (l *liteLLM) await(t testing.TB, workers int) {
	for deadline := time.After(5 * time.Minute); ; {
		if strings.Count(l.log(), "Application startup complete") >= workers {
			if reply, err := http.Get(l.url + "/health/liveliness"); err == nil {
				reply.Body.Close()
				return
			}
		}
		select {
		case <-time.After(200 * time.Millisecond):
		case <-l.exited:
			t.Fatal("LiteLLM ended before it listened")
		case <-deadline:
			t.Fatal("LiteLLM did not listen")
		}
	}
}

var routing = M{
	"num_retries": 1, "retry_after": 0, "disable_cooldowns": true,
	"fallbacks": List(M{"unlucky": []string{"dear"}}, M{"gpt": []string{"dear"}}),
}

// deployments names the models of a [vendor]. Each is there in OpenAI's API, and as NAME-claude in Anthropic's.
func deployments(upstream string) (models []M) {
	add := func(name, served string) {
		base := upstream
		if !strings.HasPrefix(served, "anthropic/") {
			base += "/v1"
		}
		models = append(models, M{"model_name": name, "litellm_params": M{"model": served, "api_base": base, "api_key": "none", "max_retries": 0}})
	}
	for _, name := range []string{"deaf", "detailed", "flaky", "down", "broken", "held"} {
		add(name, "openai/"+name)
		add(name+"-claude", "anthropic/"+name)
	}
	add("gpt", "openai/obedient")
	add("claude", "anthropic/obedient")
	add("unlucky", "openai/down")
	add("dear", "openai/detailed")
	add("brief", "openai/obedient")
	models[len(models)-1]["litellm_params"].(M)["max_tokens"] = 50
	return models
}

// startProgram runs a program that answers each line with a line.
func startProgram(t *testing.T, url string, program ...string) func(line string) string {
	cmd := exec.CommandContext(t.Context(), program[0], program[1:]...)
	cmd.Env, cmd.Stderr = []string{"PATH=" + os.Getenv("PATH"), "WEIR_URL=" + url, "NODE_PATH=../../../../sdk/typescript/node_modules"}, os.Stderr
	in, _ := cmd.StdinPipe()
	out, _ := cmd.StdoutPipe()
	if err := cmd.Start(); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = cmd.Wait() })
	lines := bufio.NewScanner(out)
	return func(line string) string {
		if _, _ = in.Write([]byte(line + "\n")); !lines.Scan() {
			return "the program has ended"
		}
		return lines.Text()
	}
}
