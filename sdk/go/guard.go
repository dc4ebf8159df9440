package weir

import (
	"cmp"
	"context"
	"log/slog"
	"sync"
	"time"
)

const defaultLease = 5 * time.Minute

// Guard is an admitted call that is under way. It renews its lease until [Guard.Done] settles it.
// Its methods are safe for concurrent use.
type Guard struct {
	Admission
	// Metadata, if set before Done, is passed on in the billing event.
	Metadata map[string]any
	// CostUSD and ServedModel, if set before Done, are the CostUSD and Model of [SettleOptions].
	CostUSD, ServedModel string

	client    *Client
	ctx       context.Context
	estimate  Usage
	lease     time.Duration
	outputCap int64

	mu       sync.Mutex
	reader   UsageReader
	usage    Usage
	reported bool
	done     bool
	renewal  *time.Timer
	progress
}

// Guard admits a request as [Client.Admit] does, and returns a guard on which the caller must defer
// Done. ctx should be that of the model call: when it ends, the lease is no longer renewed.
func (c *Client) Guard(ctx context.Context, request Request) (*Guard, error) {
	admission, err := c.Admit(ctx, request)
	if err != nil {
		return nil, err
	}
	g := &Guard{
		Admission: admission,
		client:    c,
		ctx:       ctx,
		estimate:  Usage{InputTokens: request.InputTokens, OutputTokens: request.MaxOutputTokens, CachedInputTokens: request.CachedInputTokens},
		lease:     max(cmp.Or(request.Lease, defaultLease), time.Second),
	}
	if admission.MaxOutputTokens != nil {
		g.estimate.OutputTokens = *admission.MaxOutputTokens
	}
	if g.covered = g.estimate.OutputTokens; admission.OutputLimited || request.MaxOutputTokens > 0 {
		g.outputCap = max(1, g.covered/max(1, request.Choices))
	}
	if g.Reservation != "" {
		g.scheduleRenewal()
	}
	return g, nil
}

// Report says what the call has used in all, and replaces any earlier report.
func (g *Guard) Report(usage Usage) {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.usage, g.reported = usage, true
}

// NothingUsed refunds all tokens and cost, as when the provider was never reached.
func (g *Guard) NothingUsed() {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.usage, g.reported, g.CostUSD = Usage{}, true, ""
}

// Observe reports the usage in a reply, or in each event of a stream in turn. It takes what
// [UsageReader.Observe] takes. The estimate stands in for counts that are missing or all zero.
func (g *Guard) Observe(reply any) {
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.reader.Observe(reply) {
		g.reported = false
	}
}

// Done settles the call. Defer it directly, with a pointer to the function's error, or nil:
//
//	defer guard.Done(&err)
//
// It charges what was reported. Without a report it charges the whole estimate, or only the input
// estimate after an error, a panic or the end of the guard's context. A count given to
// [Guard.Streamed] takes the place of the output estimate.
//
// It makes one attempt, and after an outage goes on in the background. It never changes *err: a
// settle that is given up goes to Config.OnSettleError. So does a usage that Weir refuses, and the
// estimate is then charged instead. Calls after the first do nothing.
func (g *Guard) Done(err *error) {
	panicked := recover()
	g.settle(panicked != nil || (err != nil && *err != nil) || g.ctx.Err() != nil)
	if panicked != nil {
		panic(panicked)
	}
}

// settle makes one attempt, and after an outage leaves the settle to the background.
func (g *Guard) settle(failed bool) {
	usage, first := g.finish(failed)
	if !first || g.Reservation == "" {
		return
	}
	c, s := g.client, newSettlement(g.Reservation, usage)
	if usage != g.estimate {
		s.estimate = &g.estimate
	}
	c.dropRefused(s, s.checkUsage())
	c.dropRefused(s, s.bill(g.CostUSD, g.ServedModel))
	if err := s.attach(g.Metadata); err != nil {
		slog.Error("weir: settling without metadata", "error", err)
	}
	if _, err := c.settleWhatIsValid(context.WithoutCancel(g.ctx), s); isOutage(err) {
		c.settleLater(s)
	} else if err != nil {
		c.giveUp(s, err)
	}
}

// finish stops the renewals and returns what to charge, and whether the guard was still open.
func (g *Guard) finish(failed bool) (usage Usage, first bool) {
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.done {
		return usage, false
	}
	g.done = true
	if g.renewal != nil {
		g.renewal.Stop()
	}
	if failed || g.streamed > 0 {
		g.estimate.OutputTokens = g.streamed
	}
	if g.reported {
		return g.usage, true
	}
	if usage = g.reader.usageOr(g.estimate); failed || g.stopped {
		// What a stream stated before it broke off may be out of date.
		usage.OutputTokens = max(usage.OutputTokens, g.streamed)
	}
	return usage, true
}

// scheduleRenewal renews after a third of the lease, which leaves time for a second try.
func (g *Guard) scheduleRenewal() {
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.done {
		return
	}
	g.renewal = time.AfterFunc(g.lease/3, func() {
		if _, err := g.client.Renew(g.ctx, g.Reservation, g.lease); err == nil || isOutage(err) {
			g.scheduleRenewal()
		}
	})
}
