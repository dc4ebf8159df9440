package blackbox

import (
	"strings"
	"sync"
	"testing"

	. "github.com/weir-limits/weir/server/internal/test/servertest"
)

const (
	layer   = "error._extra.layer"
	scopeID = "error._extra.scope_id"
	code    = "error.code"
	param   = "error.param"
	retry   = "error.retry_after_seconds"
	left    = "tokens.remaining"
	million = 1_000_000
	// dollar is a price at which a token costs a dollar.
	dollar = "1000000"
)

var (
	dryRun     = M{"dry_run": true}
	algorithms = []string{"SLIDING_WINDOW", "TOKEN_BUCKET", "LEAKY_BUCKET", "FIXED_WINDOW"}
)

func equal[V comparable](t *testing.T, what string, got, want V) {
	t.Helper()
	if got != want {
		t.Errorf("%s: got %v, want %v", what, got, want)
	}
}

func prefixOf(key string) string {
	prefix, _, _ := strings.Cut(key, ".")
	return prefix
}

func keyPath(group, key string) string { return Groups + "/" + group + "/api_keys/" + prefixOf(key) }

// together makes calls at the same time, and returns their replies in order.
func together(n int, call func(i int) Reply) []Reply {
	replies := make([]Reply, n)
	var calls sync.WaitGroup
	for i := range n {
		calls.Go(func() { replies[i] = call(i) })
	}
	calls.Wait()
	return replies
}

func withStatus(status int, replies []Reply) (count int) {
	for _, reply := range replies {
		if reply.Status == status {
			count++
		}
	}
	return count
}

// rpc calls a method with Connect's JSON.
func rpc(c *Client, method string, body any) Reply {
	c.T.Helper()
	return c.Do("POST", "/weir.v1."+method, body, "Content-Type", "application/json")
}

// manyPass sends the same request many times in batches, and counts those allowed.
func manyPass(w *Weir, times int, key string, fields ...M) (passed int) {
	w.T.Helper()
	for turn := 0; times > 0; turn, times = turn+1, times-1000 {
		requests := make([]M, min(times, 1000))
		for i := range requests {
			requests[i] = AdmitBody(key, 0, fields...)
		}
		reply := rpc(w.On(turn), "AdmissionService/BatchAdmit", M{"requests": requests}).Is(200)
		passed += len(reply.Get("results.#(response.allowed==true)#.response.allowed").Array())
	}
	return passed
}

func counters(c *Client, query string) Reply {
	c.T.Helper()
	return c.Get("/v1/rate-limits/counters?" + query)
}

func scrape(c *Client) map[string]float64 {
	c.T.Helper()
	return c.Get("/metrics").Series()
}
