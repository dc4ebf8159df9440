package weir_test

import (
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	weir "github.com/weir-limits/weir/sdk/go"
	"github.com/weir-limits/weir/sdk/go/internal/weirtest"
)

// readmeBlocks returns the README's code blocks in a language, of which there must be this many.
func readmeBlocks(t *testing.T, language string, want int) (blocks []string) {
	t.Helper()
	readme, err := os.ReadFile("README.md")
	must(t, err)
	for _, match := range regexp.MustCompile("(?s)```"+language+"\n(.*?)```").FindAllSubmatch(readme, -1) {
		blocks = append(blocks, string(match[1]))
	}
	if len(blocks) != want {
		t.Fatalf("the README has %d %s blocks, and the test runs %d", len(blocks), language, want)
	}
	return blocks
}

func TestTheReadmeRunsAsPastedIntoAnEmptyProject(t *testing.T) {
	t.Parallel()
	commands, programs, outputs := readmeBlocks(t, "sh", 5), readmeBlocks(t, "go", 3), readmeBlocks(t, "text", 3)
	install, setUp, runWithQuota, installMiddleware, callMiddleware := commands[0], commands[1], commands[2], commands[3], commands[4]
	checkout, err := filepath.Abs("../..")
	must(t, err)
	w, project := weirtest.New(t, `{}`, ""), t.TempDir()
	env := []string{
		"WEIR_CLONE=" + checkout, "WEIR_URL=" + w.URL, "WEIR_TOKEN=" + w.Token, "GOWORK=off", "GOSUMDB=off", cachedModulesFirst(t),
		"PATH=" + filepath.Dir(weirtest.Binary) + ":" + shell(t, ".", nil, "go env GOROOT") + "/bin:" + os.Getenv("PATH"),
	}
	save := func(program string) { must(t, os.WriteFile(filepath.Join(project, "main.go"), []byte(program), 0o600)) }
	expect := func(script, want string) {
		t.Helper()
		if got := shell(t, project, env, script); got != strings.TrimSpace(want) {
			t.Errorf("%s\nprinted %q, want %q", script, got, want)
		}
	}
	shell(t, project, env, "go mod init example.com/app\n"+install)
	env = append(env, "CUSTOMER_KEY="+shell(t, project, env, "{ "+setUp+"} >/dev/null; printenv CUSTOMER_KEY"))

	save(programs[0])
	expect("go mod tidy; go run .", outputs[0])

	beforeChat, _, _ := strings.Cut(programs[0], "func chat(")
	save(beforeChat + programs[1])
	expect(runWithQuota, outputs[1])

	listener, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	must(t, listener.Close())
	freePort := strings.NewReplacer("127.0.0.1:8081", listener.Addr().String())
	save(freePort.Replace(programs[2]))
	shell(t, project, env, installMiddleware+"go build -o app")
	app := exec.CommandContext(t.Context(), filepath.Join(project, "app"))
	app.Env, app.Stderr = env, os.Stderr
	must(t, app.Start())
	t.Cleanup(func() { _ = app.Wait() })
	weirtest.Eventually(t, "the middleware listens", func() bool {
		conn, err := net.Dial("tcp", listener.Addr().String())
		return err == nil && conn.Close() == nil
	})
	expect(freePort.Replace(callMiddleware), outputs[2])

	var events struct {
		Items []struct{ Tokens weir.Usage }
	}
	weirtest.Eventually(t, "three calls are billed", func() bool {
		w.Call("GET", "/v1/gateway/events?start_time=2000-01-01T00:00:00Z", "", &events)
		return len(events.Items) == 3
	})
	for i, want := range []int64{42, 5001, 42} {
		if got := events.Items[i].Tokens; got.InputTokens+got.OutputTokens != want {
			t.Errorf("example %d was charged %+v, want %d tokens", i+1, got, want)
		}
	}
}
