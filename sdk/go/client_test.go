package weir_test

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
	"github.com/weir-limits/weir/gen/weir/v1/weirv1connect"
	weir "github.com/weir-limits/weir/sdk/go"
	"github.com/weir-limits/weir/sdk/go/internal/weirtest"
)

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

func TestAGroupAndAUserTakeThePlaceOfAKey(t *testing.T) {
	w := weirtest.New(t, roomy, "")
	w.Call("PATCH", "/v1/gateway/users/ann", `{"disabled": true}`, &struct{}{})
	client := newClient(t, weir.Config{URL: w.URL, Token: w.Token})
	request := weir.Request{Group: "tenant", UserID: "bob", Model: "acme/chat", InputTokens: 100}
	_, err := client.Admit(t.Context(), request)
	must(t, err)
	if access, err := client.GroupAccess(t.Context(), "tenant", "bob"); err != nil || !access.Allows("acme/chat") {
		t.Errorf("got %+v and %v", access, err)
	}
	request.UserID = "ann"
	_, err = client.Admit(t.Context(), request)
	for _, err := range []error{err, client.ScreenGroup(t.Context(), "tenant", "ann", "")} {
		if denied, ok := errors.AsType[*weir.DeniedError](err); !ok || denied.Code != "disabled" {
			t.Errorf("got %v", err)
		}
	}
	wantUsed(t, w, 1, 100, 1)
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

func TestADeadlineInTheQueueIsADenialEvenWhenFailingOpen(t *testing.T) {
	for _, unbatched := range []bool{false, true} {
		w := weirtest.New(t, `{"limits": [{"type": "REQUEST", "unit": "MINUTE", "threshold": 1}], "algorithm": "LEAKY_BUCKET", "on_exceed": "QUEUE"}`, "")
		client := newClient(t, weir.Config{URL: w.URL, Token: w.Token, FailOpen: true, DisableBatching: unbatched})
		_, err := client.Admit(t.Context(), estimate(w))
		must(t, err)
		ctx, cancel := context.WithTimeout(t.Context(), 20*time.Second)
		defer cancel()
		if got := outcome(client.Admit(ctx, estimate(w))); got["code"] != "rpm_limit" {
			t.Errorf("unbatched=%v: got %v", unbatched, got)
		}
	}
}

func TestWhatCannotBeEncodedIsRejectedByName(t *testing.T) {
	w := weirtest.New(t, roomy, "")
	client := newClient(t, weir.Config{URL: w.URL, Token: w.Token, FailOpen: true})
	for param, request := range map[string]weir.Request{
		"end_user": {APIKey: w.Key, Model: "acme/chat", EndUser: "\xff"},
		"model":    {APIKey: w.Key, Model: strings.Repeat("m", 1<<20)},
	} {
		if got := outcome(client.Admit(t.Context(), request)); got["param"] != param {
			t.Errorf("got %v, want a rejection of %s", got, param)
		}
	}
	for _, metadata := range []map[string]any{{"a": "\xff"}, {"a": t}, {"a": strings.Repeat("a", 1<<20)}} {
		_, err := client.Settle(t.Context(), "reservation", weir.Usage{}, metadata)
		if got := outcome(weir.Admission{}, err); got["param"] != "metadata" {
			t.Errorf("got %v, want a rejection of metadata", got)
		}
	}
}

func TestAGuardSettlesThroughAPanicAndBadMetadata(t *testing.T) {
	w := weirtest.New(t, roomy, "")
	guard, err := newClient(t, weir.Config{URL: w.URL, Token: w.Token}).Guard(t.Context(), estimate(w))
	must(t, err)
	defer func() {
		if got := recover(); got != "boom" {
			t.Errorf("recovered %v", got)
		}
		wantUsed(t, w, 1, 100, 0)
	}()
	defer guard.Done(nil)
	guard.Metadata = map[string]any{"not JSON": t}
	panic("boom")
}

func TestACancelledGuardChargesTheInputEstimate(t *testing.T) {
	w := weirtest.New(t, roomy, "")
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	guard, err := newClient(t, weir.Config{URL: w.URL, Token: w.Token}).Guard(ctx, estimate(w))
	must(t, err)
	cancel()
	guard.Done(nil)
	wantUsed(t, w, 1, 100, 0)
}

func TestCloseReportsTheSettlesThatItGivesUp(t *testing.T) {
	w := weirtest.New(t, roomy, "")
	faults := w.Faults()
	lost := make(chan weir.Usage, 1)
	client := newClient(t, weir.Config{
		URL: faults.URL, Token: w.Token, RetryFor: 50 * time.Millisecond,
		OnSettleError: func(_ string, usage weir.Usage, _ error) { lost <- usage },
	})
	guard, err := client.Guard(t.Context(), estimate(w))
	must(t, err)
	faults.Set("down")
	guard.Observe(`{"usage": {"prompt_tokens": 7, "completion_tokens": 3}}`)
	guard.Done(nil)
	if err := client.Close(t.Context()); err == nil {
		t.Fatal("Close hid a lost settle")
	}
	if got := <-lost; got != (weir.Usage{InputTokens: 7, OutputTokens: 3}) {
		t.Errorf("lost %+v", got)
	}
}

func TestAGuardWithABadCostStillSettlesItsUsage(t *testing.T) {
	for _, cost := range []string{"a lot", "\xff"} {
		w := weirtest.New(t, roomy, "")
		guard, err := newClient(t, weir.Config{URL: w.URL, Token: w.Token}).Guard(t.Context(), estimate(w))
		must(t, err)
		guard.Report(weir.Usage{InputTokens: 7})
		guard.CostUSD = cost
		guard.Done(nil)
		if used := w.Used(); used["tpd"] != 7 || used["concurrency"] != 0 {
			t.Errorf("%q: got %v", cost, used)
		}
	}
}

func TestAGuardWhoseUsageIsRefusedSaysSoAndChargesTheEstimate(t *testing.T) {
	for i, usage := range []weir.Usage{{InputTokens: -1}, {InputTokens: 7, CachedInputTokens: 8}, {InputTokens: 7, ServiceTier: "\xff"}} {
		w := weirtest.New(t, roomy, "")
		var lost []weir.Usage
		onError := func(_ string, usage weir.Usage, _ error) { lost = append(lost, usage) }
		faults := w.Faults()
		client := newClient(t, weir.Config{URL: faults.URL, Token: w.Token, OnSettleError: onError})
		guard, err := client.Guard(t.Context(), estimate(w))
		must(t, err)
		guard.Report(usage)
		guard.CostUSD = "a lot"
		if i == 0 {
			// The refusal then comes in the background.
			faults.Set("down")
		}
		guard.Done(nil)
		faults.Set("up")
		must(t, client.Close(t.Context()))
		wantUsed(t, w, 1, 150, 0)
		if !slices.Equal(lost, []weir.Usage{usage}) {
			t.Errorf("OnSettleError was told of %+v, want %+v", lost, usage)
		}
	}
}

func TestAllWalksEveryPage(t *testing.T) {
	w := weirtest.New(t, roomy, "")
	want := []string{"tenant", "a", "b", "c", "d"}
	for _, id := range want[1:] {
		w.Call("POST", "/v1/gateway/groups", `{"metadata": {"external_entity_id": "`+id+`"}, "hierarchy": {}, "models": [{"slug": "m"}]}`, new(any))
	}
	groups := weir.Service(newClient(t, weir.Config{URL: w.URL, Token: w.Token}), weirv1connect.NewGroupServiceClient)
	request := &weirv1.ListGroupsRequest{Limit: new(int32(2))}
	var got []string
	for group, err := range weir.All(t.Context(), groups.ListGroups, request) {
		must(t, err)
		got = append(got, group.GetMetadata().GetExternalEntityId())
	}
	if !slices.Equal(slices.Sorted(slices.Values(got)), slices.Sorted(slices.Values(want))) || request.Cursor != "" {
		t.Errorf("got %v, and the request's cursor is %q", got, request.Cursor)
	}
}

func TestABadConfigurationIsRefused(t *testing.T) {
	t.Setenv("WEIR_TOKEN", "")
	for field, config := range map[string]weir.Config{
		"WEIR_URL":    {URL: "localhost:8080", Token: "t"},
		"WEIR_TOKEN":  {},
		"Token":       {Token: "a\nb"},
		"MaxInFlight": {Token: "t", MaxInFlight: -1},
	} {
		if _, err := weir.New(config); err == nil || !strings.Contains(err.Error(), field) {
			t.Errorf("got %v, want an error that names %s", err, field)
		}
	}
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
