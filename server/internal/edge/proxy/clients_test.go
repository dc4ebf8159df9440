//go:build clients

package proxy_test

import (
	"os"
	"os/exec"
	"testing"

	. "github.com/weir-limits/weir/server/internal/test/servertest"
)

// TestOfficialClients needs the packages that "make test-clients" installs.
func TestOfficialClients(t *testing.T) {
	for language, program := range map[string][]string{
		"Python": {"../../../../sdk/python/.venv/bin/python", "testdata/clients.py"},
		"Node":   {"node", "testdata/clients.cjs"},
	} {
		t.Run(language, func(t *testing.T) {
			t.Parallel()
			w := Embedded(t, through(startModelServer(t)), RealTime)
			once := List(Limit("REQUEST", "DAY", 1))
			key := w.Key(w.Group(M{"models": List(
				M{"slug": Model},
				M{"slug": "acme/scarce", "usage_limits": once},
				M{"slug": "acme/rare", "usage_limits": once},
				M{"slug": "acme/paced", "rate_limits": List(Limit("REQUEST", "SECOND", 1))},
			)}))
			run(t, []string{
				"OPENAI_BASE_URL=" + w.URL() + "/v1", "OPENAI_API_KEY=" + key,
				"ANTHROPIC_BASE_URL=" + w.URL(), "ANTHROPIC_API_KEY=" + key,
				"NODE_PATH=../../../../sdk/typescript/node_modules",
			}, program...)
		})
	}
}

// run runs a program that must succeed, with no variables but PATH and those given.
func run(t *testing.T, env []string, program ...string) {
	t.Helper()
	cmd := exec.CommandContext(t.Context(), program[0], program[1:]...)
	cmd.Env = append(env, "PATH="+os.Getenv("PATH"))
	if out, err := cmd.CombinedOutput(); err != nil {
		t.Fatalf("%v: %v\n%s", program, err, out)
	}
}
