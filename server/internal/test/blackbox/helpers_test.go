package blackbox

import (
	"maps"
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
	everyModel = M{"models": List(M{"slug": "*"})}
	algorithms = []string{"SLIDING_WINDOW", "TOKEN_BUCKET", "LEAKY_BUCKET", "FIXED_WINDOW"}
)

func equal[V comparable](t *testing.T, what string, got, want V) {
	t.Helper()
	if got != want {
		t.Errorf("%s: got %v, want %v", what, got, want)
	}
}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// plus returns a copy of an object, with any further fields.
func plus(object M, more ...M) M {
	sum := maps.Clone(object)
	for _, fields := range more {
		maps.Copy(sum, fields)
	}
	return sum
}

func as(endUser string) M { return M{"end_user": endUser} }

func named(externalID string) M { return M{"metadata": M{"external_entity_id": externalID}} }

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

// spend admits and settles a request.
func spend(c *Client, key string, tokens int64, fields ...M) {
	c.T.Helper()
	c.Settle(c.Reserve(key, tokens, fields...), tokens).Is(200)
}

// tokenWith returns a client of the second replica with a new token.
func tokenWith(w *Weir, scopes ...string) *Client {
	return w.B.As(w.Write("POST", "/v1/tokens", M{"name": "n", "scopes": scopes}).Text("token"))
}

// groupToken returns a client with a new token that is confined to a group.
func groupToken(c *Client, group string, scopes ...string) *Client {
	c.T.Helper()
	return c.As(c.Write("POST", "/v1/tokens", M{"name": "lead", "scopes": scopes, "group_id": group}).Text("token"))
}
