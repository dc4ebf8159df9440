//go:build integration

package contract

import (
	"encoding/json"
	"flag"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	. "github.com/weir-limits/weir/server/internal/test/servertest"
)

var (
	seed     = flag.Int("seed", 1, "the seed of schemathesis")
	examples = flag.Int("examples", 8, "how many requests schemathesis makes up for each operation")
	phases   = flag.String("phases", "fuzzing", "the phases of schemathesis; coverage takes many minutes")
	only     = flag.String("only", ".", "a pattern for the ids of the operations that schemathesis calls")
	embedded = flag.Bool("embedded", false, "run schemathesis against embedded mode")
)

// run runs a program of the tests' virtual environment in a new folder, and returns that folder.
func run(t *testing.T, w *Weir, env []string, program string, args ...string) string {
	command := exec.CommandContext(t.Context(), filepath.Join(os.Getenv("BIN"), "contract/bin", program), args...)
	command.Dir = t.TempDir()
	command.Env = append(append(os.Environ(), env...), "WEIR_URL="+w.URL(), "WEIR_TOKEN="+Token, "PYTHONPATH="+testdata(t), "NO_PROXY=*", "COLUMNS=160")
	output, err := command.CombinedOutput()
	if t.Logf("%s", output); err != nil {
		t.Fatalf("%s: %v", program, err)
	}
	return command.Dir
}

func testdata(t *testing.T) string {
	dir, err := filepath.Abs("testdata")
	check(t, err)
	return dir
}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func TestBasetensClientMakesAllItsGatewayCalls(t *testing.T) {
	Both(t, func(t *testing.T, w *Weir) { run(t, w, nil, "python", "-m", "baseten_calls") })
}

func TestNoReplyIsAServerErrorOrOutsideTheDocument(t *testing.T) {
	t.Parallel()
	start := Shared
	if *embedded {
		start = Embedded
	}
	w, receiver := start(t, RealTime, AllowLoopback), NewReceiver(t)
	document := w.As("").Get("/openapi.json")
	var tree any
	check(t, json.Unmarshal([]byte(document.Raw), &tree))
	closeObjects(tree)
	closed, err := json.Marshal(tree)
	check(t, err)
	path := filepath.Join(t.TempDir(), "openapi.json")
	check(t, os.WriteFile(path, closed, 0o600))

	dir := run(t, w, []string{"SCHEMATHESIS_HOOKS=hooks", "RECEIVER=" + receiver.URL, "DOCUMENT=" + path, fmt.Sprint("SEED=", *seed)},
		"schemathesis", "--config-file", filepath.Join(testdata(t), "schemathesis.toml"), "run", path, "--url", w.URL(),
		"--include-operation-id-regex", *only, "--phases", *phases, "--seed", fmt.Sprint(*seed), "--max-examples", fmt.Sprint(*examples))

	// A run that met only refusals would have shown little.
	answered, err := os.ReadFile(filepath.Join(dir, "answered.txt"))
	check(t, err)
	wanted := []string{"Admit 401", "Admit 429", "Renew 429"}
	for _, id := range document.Get("paths.@values.#.@values|@flatten|#.operationId").Array() {
		wanted = append(wanted, id.String()+" 200")
	}
	if !slices.Contains(wanted, "Admit 200") {
		t.Fatalf("the document's operations were not found: %v", wanted)
	}
	for _, line := range wanted {
		if regexp.MustCompile(*only).MatchString(strings.Fields(line)[0]) && !strings.Contains("\n"+string(answered), "\n"+line+"\n") {
			t.Errorf("no reply was %q; give the operation a working request in testdata/scene.py", line)
		}
	}
	t.Logf("%d of %d replies were 200", strings.Count(string(answered), " 200\n"), strings.Count(string(answered), "\n"))
}

// closeObjects makes a field that a schema does not list a failure. The served document allows one in a
// reply, so that a client which checks replies goes on working with a later release.
func closeObjects(tree any) {
	switch node := tree.(type) {
	case []any:
		for _, item := range node {
			closeObjects(item)
		}
	case map[string]any:
		for _, value := range node {
			closeObjects(value)
		}
		if node["properties"] != nil {
			node["additionalProperties"] = false
		}
	}
}
