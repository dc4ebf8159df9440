package weir_test

import (
	"cmp"
	"context"
	"errors"
	"testing"
	"time"

	weir "github.com/weir-limits/weir/sdk/go"
	"github.com/weir-limits/weir/sdk/go/internal/weirtest"
)

func TestMain(m *testing.M) { weirtest.Main(m) }

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func newClient(t testing.TB, config weir.Config) *weir.Client {
	t.Helper()
	config.Timeout = cmp.Or(config.Timeout, 30*time.Second)
	client, err := weir.New(config)
	must(t, err)
	t.Cleanup(func() { must(t, client.Close(context.Background())) })
	return client
}

const roomy = `{"limits": [{"type": "TOKEN", "unit": "DAY", "threshold": 1000000000}, {"type": "REQUEST", "unit": "DAY", "threshold": 1000000000},
	{"type": "CONCURRENT_REQUEST", "threshold": 100000}]}`

func estimate(w *weirtest.Workspace) weir.Request {
	return weir.Request{APIKey: w.Key, Model: "acme/chat", InputTokens: 100, MaxOutputTokens: 50}
}

func wantUsed(t *testing.T, w *weirtest.Workspace, requests, tokens, open int64) {
	t.Helper()
	if used := w.Used(); used["rpd"] != requests || used["tpd"] != tokens || used["concurrency"] != open {
		t.Errorf("got %v, want %d requests, %d tokens and %d open", used, requests, tokens, open)
	}
}

var errModel = errors.New("the model call failed")

type result = map[string]any

func outcome(admission weir.Admission, err error) result {
	if err == nil {
		return result{
			"outcome": "allowed", "model": admission.Model, "failed_open": admission.FailedOpen,
			"max_output_tokens": admission.GetMaxOutputTokens(), "output_limited": admission.OutputLimited,
		}
	}
	if d, ok := errors.AsType[*weir.DeniedError](err); ok {
		_, retries := d.RetryAfter()
		return result{
			"outcome": "denied", "status": d.Status, "code": d.Code, "layer": d.Layer, "scope_id": d.ScopeId,
			"counter": d.Counter, "limit": d.Limit, "remaining": d.Remaining, "has_retry_time": retries, "held_by_reservations": d.HeldByReservations,
		}
	}
	if rejected, ok := errors.AsType[*weir.RejectedError](err); ok {
		return result{"outcome": "rejected", "rpc_code": rejected.RPCCode.String(), "param": rejected.Param}
	}
	if _, ok := errors.AsType[*weir.OutageError](err); ok {
		return result{"outcome": "outage"}
	}
	if errors.Is(err, errModel) {
		return result{"outcome": "failed"}
	}
	return result{"outcome": err.Error()}
}
