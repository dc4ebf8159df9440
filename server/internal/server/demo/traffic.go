package demo

import (
	"context"
	"fmt"
	"math"
	"math/rand/v2"
	"time"

	"connectrpc.com/connect"

	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
	rpc "github.com/weir-limits/weir/gen/weir/v1/weirv1connect"
)

// caller is one source of generated requests.
type caller struct {
	key, model string
	// perMinute is how often it calls on average, and clump how many requests it sends each time.
	perMinute float64
	clump     int
	// input and output are the sizes of a typical request.
	input, output int64
	// endUser is a format for the number of one of so many end users, each with an address.
	endUser  string
	endUsers int
	// tier is the service tier that it asks for, and searches how many web searches each request makes.
	tier     string
	searches int64
	// reasons says that most of its output is reasoning, and that it writes to the prompt cache.
	reasons bool
}

// callers between them meet denials, waits, fallbacks, soft limits and bursts in the sample tree.
var callers = []caller{
	{key: "web", model: "demo/small", perMinute: 8, clump: 1, input: 900, output: 300, endUser: "visitor-%d", endUsers: 60},
	{key: "web", model: "demo/small", perMinute: 0.2, clump: 9, input: 200, output: 100, endUser: "scraper-%d", endUsers: 2},
	{key: "premium", model: "demo/large", perMinute: 4, clump: 1, input: 4000, output: 700},
	{key: "indexer", model: "demo/embed", perMinute: 0.15, clump: 2, input: 30_000},
	{key: "code-review", model: "demo/small", perMinute: 0.5, clump: 3, input: 5000, output: 400},
	{key: "free", model: "demo/small", perMinute: 1.5, clump: 1, input: 600, output: 200},
	{key: "pro", model: "demo/large", perMinute: 2, clump: 1, input: 1500, output: 400, tier: "priority", searches: 1},
	{key: "prepaid", model: "demo/small", perMinute: 0.5, clump: 1, input: 2000, output: 500},
	{key: "analyst", model: "demo/think-2026-06", perMinute: 0.3, clump: 1, input: 3000, output: 2500, reasons: true},
	{key: "analyst", model: "demo/think-2026-11", perMinute: 0.1, clump: 1, input: 30_000, output: 2000, reasons: true},
	{key: "overnight", model: "demo/think-2026-11", perMinute: 0.2, clump: 1, input: 8000, output: 3000, tier: "flex", reasons: true},
	{key: "startup", model: "demo/small", perMinute: 0.6, clump: 1, input: 1200, output: 300},
	{key: "trial", model: "demo/small", perMinute: 0.2, clump: 1, input: 500, output: 200},
	{key: "leaked", model: "demo/small", perMinute: 0.2, clump: 1, input: 700, output: 200},
	{key: "overdue", model: "demo/small", perMinute: 0.1, clump: 1, input: 800, output: 200},
}

// traffic generates requests. It is used from one goroutine.
type traffic struct {
	client rpc.AdmissionServiceClient
	keys   map[string]string
	clock  *clock
	random *rand.Rand
	// open has the reports of the reservations that are yet to be settled.
	open []*weirv1.SettleRequest
	// sent numbers the requests.
	sent int
}

func newTraffic(client rpc.AdmissionServiceClient, keys map[string]string, clock *clock) *traffic {
	return &traffic{client: client, keys: keys, clock: clock, random: rand.New(rand.NewPCG(1, 2))}
}

// catchUp generates the traffic of the past, up to some time ago. It settles seldom, since each time is a commit.
func (t *traffic) catchUp(ctx context.Context, ago time.Duration) error {
	const step, settleEvery = 20 * time.Second, 9
	for turn := 1; t.clock.skip(step, ago); turn++ {
		if err := t.tick(ctx, step, turn%settleEvery == 0); err != nil {
			return err
		}
	}
	return t.settle(ctx)
}

// flow generates traffic as time passes.
func (t *traffic) flow(ctx context.Context, duration time.Duration) error {
	const step, settleEvery = time.Second, 3
	ticker := time.NewTicker(step)
	defer ticker.Stop()
	for turn := range duration / step {
		select {
		case <-ctx.Done():
			return nil
		case <-ticker.C:
		}
		if err := t.tick(ctx, step, turn%settleEvery == 0); err != nil {
			return err
		}
	}
	return t.settle(ctx)
}

// tick sends the requests of one step of time.
func (t *traffic) tick(ctx context.Context, step time.Duration, settleFirst bool) error {
	if settleFirst {
		if err := t.settle(ctx); err != nil {
			return err
		}
	}
	// The day is busiest in the local afternoon.
	now := t.clock.now()
	busy := 1 + 0.6*math.Cos((float64(now.Hour())+float64(now.Minute())/60-15)*math.Pi/12)
	for _, c := range callers {
		for due := c.perMinute*busy*step.Minutes() - t.random.ExpFloat64(); due > 0; due -= t.random.ExpFloat64() {
			if err := t.call(ctx, c); err != nil {
				return err
			}
		}
	}
	return ctx.Err()
}

func (t *traffic) call(ctx context.Context, c caller) error {
	// Whoever tries the console may set limits that make a queue long.
	request := &weirv1.AdmitRequest{ApiKey: t.keys[c.key], Model: c.model, ServiceTier: c.tier, MaxOutputTokens: new(2 * c.output), MaxWaitSeconds: new(1.0)}
	if c.endUsers > 0 {
		// A few end users make most of the requests.
		n := 1 + t.random.IntN(1+t.random.IntN(c.endUsers))
		request.EndUser, request.ClientIp = fmt.Sprintf(c.endUser, n), fmt.Sprint("192.0.2.", c.endUsers+n)
	}
	for range c.clump {
		t.sent++
		request.RequestId = fmt.Sprint("req-", t.sent)
		request.InputTokens = c.input/2 + t.random.Int64N(c.input)
		reply, err := t.client.Admit(ctx, request)
		if connect.CodeOf(err) == connect.CodeInvalidArgument {
			// A policy that was edited since may require an end user.
			continue
		} else if err != nil {
			return err
		}
		if reply.Allowed {
			usage := &weirv1.Usage{
				InputTokens: new(request.InputTokens), CachedInputTokens: t.random.Int64N(request.InputTokens / 2), OutputTokens: new(t.random.Int64N(2*c.output + 1)),
			}
			if c.reasons {
				usage.ReasoningTokens, usage.CacheWriteTokens = *usage.OutputTokens*3/4, request.InputTokens/4
			}
			if c.searches > 0 {
				usage.Uses = map[string]int64{"web_search": c.searches}
			}
			t.open = append(t.open, &weirv1.SettleRequest{Reservation: reply.Reservation, Usage: usage})
		}
	}
	return nil
}

func (t *traffic) settle(ctx context.Context) error {
	if len(t.open) == 0 {
		return nil
	}
	reply, err := t.client.BatchSettle(ctx, &weirv1.BatchSettleRequest{Requests: t.open})
	t.open = nil
	for _, result := range reply.GetResults() {
		if refusal := result.GetError(); refusal != nil {
			return fmt.Errorf("settling generated traffic: %s", refusal.Detail.Message)
		}
	}
	return err
}
