package weir_test

import (
	"context"
	"slices"
	"testing"
	"time"

	weir "github.com/weir-limits/weir/sdk/go"
	"github.com/weir-limits/weir/sdk/go/internal/weirtest"
)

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
