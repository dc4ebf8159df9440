package weir_test

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	weir "github.com/weir-limits/weir/sdk/go"
	"github.com/weir-limits/weir/sdk/go/internal/weirtest"
)

// A gate holds the replies to admits until it is opened.
type gate struct {
	held   atomic.Int64
	opened chan struct{}
}

func (g *gate) Do(r *http.Request) (*http.Response, error) {
	response, err := http.DefaultClient.Do(r)
	if strings.HasSuffix(r.URL.Path, "Admit") {
		g.held.Add(1)
		<-g.opened
	}
	return response, err
}

// gated returns a client whose only flight is held at the gate, with a call that ends with ctx.
func gated(ctx context.Context, t *testing.T, w *weirtest.Workspace, request weir.Request) (*weir.Client, *gate, <-chan error) {
	g := &gate{opened: make(chan struct{})}
	client := newClient(t, weir.Config{URL: w.URL, Token: w.Token, HTTPClient: g, MaxInFlight: 1})
	first := make(chan error, 1)
	go func() {
		_, err := client.Admit(ctx, request)
		first <- err
	}()
	weirtest.Eventually(t, "the first call is held", func() bool { return g.held.Load() == 1 })
	return client, g, first
}

func TestConcurrentCallsMergeIntoBoundedBatches(t *testing.T) {
	for name, c := range map[string]struct {
		calls, batches int
		endUser        string
	}{
		"by count": {calls: 2500, batches: 3},
		"by size":  {calls: 40, batches: 3, endUser: strings.Repeat("x", 60_000)},
	} {
		t.Run(name, func(t *testing.T) {
			w := weirtest.New(t, roomy, "")
			client, g, first := gated(t.Context(), t, w, estimate(w))
			var calls sync.WaitGroup
			for i := range c.calls {
				calls.Go(func() {
					// Every caller must get its own result, which the model's name shows.
					request := estimate(w)
					request.Model, request.EndUser = fmt.Sprint("model-", i, "-"), c.endUser
					_, err := client.Admit(t.Context(), request)
					if want := map[bool]string{true: request.Model, false: "end_user"}[c.endUser == ""]; err == nil || !strings.Contains(err.Error(), want) {
						t.Errorf("call %d: got %v", i, err)
					}
				})
			}
			weirtest.Eventually(t, "all calls are queued", func() bool { return client.QueuedAdmits() == c.calls })
			close(g.opened)
			calls.Wait()
			must(t, <-first)
			if got := int(g.held.Load()) - 1; got != c.batches {
				t.Errorf("got %d batches, want %d", got, c.batches)
			}
		})
	}
}

func TestACallerWhoLeavesKeepsNothing(t *testing.T) {
	w := weirtest.New(t, roomy, "")
	ctx, cancel := context.WithCancel(t.Context())
	client, g, sent := gated(ctx, t, w, estimate(w))
	queued := make(chan error)
	go func() {
		_, err := client.Admit(ctx, estimate(w))
		queued <- err
	}()
	weirtest.Eventually(t, "the second call is queued", func() bool { return client.QueuedAdmits() == 1 })
	cancel()
	for _, err := range []error{<-sent, <-queued} {
		if !errors.Is(err, context.Canceled) || outcome(weir.Admission{}, err)["outcome"] == "outage" {
			t.Errorf("got %v", err)
		}
	}
	close(g.opened)
	must(t, client.Close(t.Context()))
	wantUsed(t, w, 1, 0, 0)
}

func TestCancellationsRacingWithRepliesLeakNoSlot(t *testing.T) {
	w := weirtest.New(t, roomy, "")
	client := newClient(t, weir.Config{URL: w.URL, Token: w.Token})
	var kept atomic.Int64
	var callers sync.WaitGroup
	for caller := range 32 {
		callers.Go(func() {
			for i := range 30 {
				ctx, cancel := context.WithTimeout(t.Context(), time.Duration(caller*i)*10*time.Microsecond)
				if _, err := client.Admit(ctx, estimate(w)); err == nil {
					kept.Add(1)
				}
				cancel()
			}
		})
	}
	callers.Wait()
	must(t, client.Close(t.Context()))
	if used := w.Used(); used["concurrency"] != kept.Load() || used["tpd"] != 150*kept.Load() {
		t.Errorf("callers hold %d reservations, and the server has %v", kept.Load(), used)
	}
}

func TestAReservationUnderTheCallersOwnIDSurvivesForItsRetry(t *testing.T) {
	w := weirtest.New(t, roomy, "")
	request := estimate(w)
	request.RequestID = "mine"
	ctx, cancel := context.WithCancel(t.Context())
	client, g, first := gated(ctx, t, w, request)
	cancel()
	if err := <-first; !errors.Is(err, context.Canceled) {
		t.Fatalf("got %v", err)
	}
	close(g.opened)
	_, err := client.Admit(t.Context(), request)
	must(t, err)
	must(t, client.Close(t.Context()))
	wantUsed(t, w, 1, 150, 1)
}

// BenchmarkAdmit has 256 callers share a client. Its allocations and CPU profile are the client's
// alone, since the server is another process.
func BenchmarkAdmit(b *testing.B) {
	w := weirtest.New(b, `{"limits": [{"type": "REQUEST", "unit": "MINUTE", "threshold": 1000000000}]}`, "")
	client := newClient(b, weir.Config{URL: w.URL, Token: w.Token})
	var started atomic.Int64
	var callers sync.WaitGroup
	b.ReportAllocs()
	b.ResetTimer()
	for range 256 {
		callers.Go(func() {
			for started.Add(1) <= int64(b.N) {
				if _, err := client.Admit(b.Context(), estimate(w)); err != nil {
					b.Error(err)
					return
				}
			}
		})
	}
	callers.Wait()
}
