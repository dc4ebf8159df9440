package blackbox

import (
	"encoding/json"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"strconv"
	"strings"
	"testing"

	"google.golang.org/protobuf/encoding/protojson"

	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
	weir "github.com/weir-limits/weir/sdk/go"
	"github.com/weir-limits/weir/server/internal/server"
	. "github.com/weir-limits/weir/server/internal/test/servertest"
	"github.com/weir-limits/weir/server/internal/test/testenv"
)

// superviseReceiver stops the receiver if the script fails, and makes the script fail if it waits for minutes.
const superviseReceiver = `trap 'kill $(jobs -p) 2>/dev/null || true' EXIT
sleep() { [ $((++naps)) -lt 600 ] && command sleep "$1"; }
`

// withNeighbours prepares for the servers that a script has beside Weir: a model's, and a receiver of webhooks.
func withNeighbours(t *testing.T, script string) (_ string, options []Option) {
	if strings.Contains(script, "$WEIR_URL/v1/chat/completions") {
		upstream := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
			w.Header().Set("Content-Type", "application/json")
			_, _ = io.WriteString(w, `{"id":"c","choices":[{"message":{"content":"Hi"}}],"usage":{"prompt_tokens":7,"completion_tokens":3}}`)
		}))
		t.Cleanup(upstream.Close)
		options = append(options, func(config *server.Config) { config.Proxy.Upstream = upstream.URL })
	}
	if strings.Contains(script, "receiver.py") {
		// A webhook that comes before the receiver listens is retried, which needs a clock that runs.
		options = append(options, RealTime)
		script = superviseReceiver + strings.ReplaceAll(script, "9000", strconv.Itoa(testenv.FreePort()))
	}
	return script, options
}

// blocksIn returns the text of a page's blocks in one language, of which there must be that many.
func blocksIn(t *testing.T, page, language string, count int) (texts []string) {
	for _, b := range blocksOf(readPage(t, page)) {
		if b.language == language {
			texts = append(texts, b.text)
		}
	}
	if len(texts) != count {
		t.Fatalf("%s has %d %s blocks, and not %d", page, len(texts), language, count)
	}
	return texts
}

func TestTheLedgersPageListsThePartitions(t *testing.T) {
	t.Parallel()
	var direct string
	Shared(t, func(config *server.Config) { direct = config.Postgres })
	shell := exec.CommandContext(t.Context(), "bash", "-ec", blocksIn(t, "docs/ledger.md", "sh", 1)[0])
	shell.Env = append(os.Environ(), "WEIR_POSTGRES="+direct)
	if output, err := shell.CombinedOutput(); err != nil || !strings.Contains(string(output), "ledger_default") {
		t.Fatalf("%v:\n%s", err, output)
	}
}

func TestTheManualsSampleReplyIsReadAsItSays(t *testing.T) {
	t.Parallel()
	blocks := blocksIn(t, "docs/usage.md", "json", 2)
	var reader weir.UsageReader
	reader.Observe(json.RawMessage(blocks[0]))
	got, _ := reader.Usage()
	var want weirv1.Usage
	check(t, protojson.Unmarshal([]byte(blocks[1]), &want))
	equal(t, "the input, its cached part and the output", [3]int64{got.InputTokens, got.CachedInputTokens, got.OutputTokens},
		[3]int64{want.GetInputTokens(), want.GetCachedInputTokens(), want.GetOutputTokens()})
}
