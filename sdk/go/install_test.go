package weir_test

import (
	"bufio"
	"io"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/weir-limits/weir/sdk/go/internal/weirtest"
)

func shell(t *testing.T, dir string, env []string, script string) string {
	t.Helper()
	cmd := exec.CommandContext(t.Context(), "sh", "-ec", script)
	cmd.Dir, cmd.Env = dir, append(os.Environ(), env...)
	var stderr strings.Builder
	cmd.Stderr = &stderr
	out, err := cmd.Output()
	if err != nil {
		t.Fatalf("%s: %v\n%s", script, err, &stderr)
	}
	return strings.TrimSpace(string(out))
}

// cachedModulesFirst is a setting that takes modules from this machine's cache where it has them.
func cachedModulesFirst(t *testing.T) string {
	return "GOPROXY=file://" + shell(t, ".", nil, "go env GOMODCACHE") + "/cache/download," + shell(t, ".", nil, "go env GOPROXY")
}

func TestTheSDKLinksNoServerDependency(t *testing.T) {
	t.Parallel()
	const core = `github.com/weir-limits/weir/(gen|internal|sdk)/|connectrpc.com/connect($|/internal/)|google.golang.org/protobuf/|github.com/planetscale/vtprotobuf/`
	for pkg, allowed := range map[string]string{
		".":          core,
		"./weirhttp": core + `|github.com/(tiktoken-go/tokenizer|dlclark/regexp2|go-json-experiment/json)/`,
	} {
		for dep := range strings.FieldsSeq(shell(t, ".", nil, `go list -deps -f '{{if not .Standard}}{{.ImportPath}}{{end}}' `+pkg)) {
			if !regexp.MustCompile("^(" + allowed + ")").MatchString(dep) {
				t.Errorf("%s links %s", pkg, dep)
			}
		}
	}
}

// checkExample runs an example's binary, and calls it until its limit of one request is full.
func checkExample(t *testing.T, binary, path string) {
	w := weirtest.New(t, `{"limits": [{"type": "REQUEST", "unit": "DAY", "threshold": 1}, {"type": "TOKEN", "unit": "DAY", "threshold": 5000}]}`, "")
	cmd := exec.CommandContext(t.Context(), binary, "127.0.0.1:0")
	cmd.Env, cmd.Stderr = []string{"WEIR_URL=" + w.URL, "WEIR_TOKEN=" + w.Token}, os.Stderr
	stdout, err := cmd.StdoutPipe()
	must(t, err)
	must(t, cmd.Start())
	t.Cleanup(func() { _ = cmd.Wait() })
	url, err := bufio.NewReader(stdout).ReadString('\n')
	must(t, err)
	for _, want := range []int{http.StatusOK, http.StatusTooManyRequests} {
		request, err := http.NewRequest("POST", strings.TrimSpace(url)+path, strings.NewReader(`{"model": "acme/chat"}`))
		must(t, err)
		request.Header.Set("X-Api-Key", w.Key)
		response, err := http.DefaultClient.Do(request)
		must(t, err)
		body, _ := io.ReadAll(response.Body)
		response.Body.Close()
		if response.StatusCode != want {
			t.Fatalf("got %s, want %d: %s", response.Status, want, body)
		}
	}
	wantUsed(t, w, 1, 42, 0)
}

func TestTheHandlerExampleMetersItsCalls(t *testing.T) {
	t.Parallel()
	binary := filepath.Join(t.TempDir(), "example")
	shell(t, ".", []string{"OUT=" + binary}, `go build -o "$OUT" ./examples/handler`)
	checkExample(t, binary, "/chat")
}
