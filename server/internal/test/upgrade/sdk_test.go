//go:build clients

package upgrade

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
)

// TestTheReleasedSDKsPassAgainstTodaysServer runs the release's own tests of its SDKs, which start
// the server that WEIR_BIN names. Python and TypeScript use the packages that today's SDKs pin.
func TestTheReleasedSDKsPassAgainstTodaysServer(t *testing.T) {
	if !filepath.IsAbs(os.Getenv("WEIR_BIN")) {
		t.Fatal(`WEIR_BIN must be the absolute path of today's server; "make test-released" builds it`)
	}
	today, err := filepath.Abs(repository + "/sdk")
	check(t, err)
	// These two write to their folders, so they get a copy.
	copied := t.TempDir()
	check(t, export(copied))
	letLastRetryLand(t, copied+"/sdk/scenarios.json")

	t.Run("go", func(t *testing.T) {
		t.Parallel()
		tree, err := releasedTree()
		check(t, err)
		check(t, run(tree, []string{"GOWORK=off"}, "go", "test", "-count=1", "-skip", "Readme|Example|Links", "./sdk/go"))
	})
	t.Run("python", func(t *testing.T) {
		t.Parallel()
		check(t, run(copied+"/sdk/python", nil, today+"/python/.venv/bin/python", "-m", "pytest", "--quiet", "--numprocesses", "2",
			"tests/test_scenarios.py", "tests/test_client.py"))
	})
	t.Run("typescript", func(t *testing.T) {
		t.Parallel()
		dir := copied + "/sdk/typescript"
		check(t, os.Symlink(today+"/typescript/node_modules", dir+"/node_modules"))
		// The types were checked at the release, against the packages of that day.
		check(t, run(dir, nil, "node", "node_modules/typescript/bin/tsc", "--noCheck"))
		check(t, run(dir, nil, "node", "--test", "test/scenarios.test.js", "test/client.test.js"))
	})
}

// letLastRetryLand mends a race in one of the release's scenarios. It ends an outage as soon as an Admit
// has failed open, when a last retry may still be on its way to the proxy.
func letLastRetryLand(t *testing.T, path string) {
	const failedOpen = `"failed_open": true, "model": "acme/chat"}},`
	text, err := os.ReadFile(path)
	check(t, err)
	before, after, found := strings.Cut(string(text), failedOpen)
	if !found {
		t.Fatal("the release has no scenario that fails open")
	}
	check(t, os.WriteFile(path, []byte(before+failedOpen+`{"do": "sleep", "ms": 1000},`+after), 0o600))
}
