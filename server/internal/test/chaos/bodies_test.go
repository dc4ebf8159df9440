package chaos

import (
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"strings"
	"sync"
	"testing"
	"time"

	. "github.com/weir-limits/weir/server/internal/test/servertest"
	"github.com/weir-limits/weir/server/internal/test/testenv"
)

// BenchmarkProxiedBodies sends forty 29 MiB prompts at once through a real process, each until it is
// answered, and reports the process's peak memory. The baseline has so many places that none is refused.
func BenchmarkProxiedBodies(b *testing.B) {
	const bodies = 40
	// A stream's body is rewritten on its way, which is the dearer case.
	body := `{"model": "acme/chat", "stream": true, "messages": [{"role": "user", "content": "` + strings.Repeat("The quick brown fox jumps over. ", 29<<15) + `"}]}`
	upstream := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		_, _ = io.Copy(io.Discard, r.Body)
		time.Sleep(2 * time.Second)
		_, _ = io.WriteString(w, `{"usage": {"prompt_tokens": 1, "completion_tokens": 1}}`)
	}))
	defer upstream.Close()
	var baseline float64
	for _, c := range []struct {
		name, maxCalls string
		groups         int
		spent, unsized bool
	}{
		{name: "baseline", maxCalls: "1000000", groups: 1},
		{name: "spent key", maxCalls: "20000", groups: 1, spent: true},
		{name: "one group", maxCalls: "20000", groups: 1},
		{name: "forty groups", maxCalls: "20000", groups: bodies},
		{name: "forty groups, unsized", maxCalls: "20000", groups: bodies, unsized: true},
		{name: "forty groups, 2000 places", maxCalls: "2000", groups: bodies},
	} {
		b.Run(c.name, func(b *testing.B) {
			server := testenv.StartWeir(b, binary, "--admin-token", Token, "--data", b.TempDir(), "--upstream", upstream.URL, "--max-calls", c.maxCalls)
			api, want := Remote(b, server.URL()), http.StatusOK
			var keys []string
			for range c.groups {
				keys = append(keys, api.Key(api.Group(Policy(List(Limit("TOKEN", "DAY", 1e9))))))
			}
			if c.spent {
				api.Reserve(keys[0], 1e9)
				want = http.StatusTooManyRequests
			}
			for b.Loop() {
				var calls sync.WaitGroup
				for i := range bodies {
					calls.Go(func() {
						if got := postUntilAnswered(b, server.URL(), keys[i%len(keys)], body, c.unsized); got != want {
							b.Errorf("got status %d, want %d", got, want)
						}
					})
				}
				calls.Wait()
			}
			peak := peakMiB(b, server.PID())
			if c.name == "baseline" {
				baseline = peak
			}
			b.ReportMetric(peak, "peak-MiB")
			if baseline > 0 {
				b.ReportMetric(peak/baseline, "of-baseline")
			}
		})
	}
}

// postUntilAnswered returns the first status other than 503, or 0 if none comes in a hundred tries.
func postUntilAnswered(b *testing.B, url, key, body string, unsized bool) int {
	for range 100 {
		request, _ := http.NewRequestWithContext(b.Context(), http.MethodPost, url+"/v1/chat/completions", strings.NewReader(body))
		if request.Header.Set("Authorization", "Bearer "+key); unsized {
			request.ContentLength = -1
		}
		if reply, err := http.DefaultClient.Do(request); err == nil {
			_, _ = io.Copy(io.Discard, reply.Body)
			if _ = reply.Body.Close(); reply.StatusCode != http.StatusServiceUnavailable {
				return reply.StatusCode
			}
		}
		time.Sleep(time.Second)
	}
	return 0
}

func peakMiB(b *testing.B, pid int) (kib float64) {
	status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", pid))
	if err != nil {
		b.Skip("the peak is read from Linux's /proc")
	}
	_, rest, _ := strings.Cut(string(status), "VmHWM:")
	_, err = fmt.Sscan(rest, &kib)
	must(b, err)
	return kib / 1024
}
