package admission

import (
	"context"
	"encoding/json"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/weir-limits/weir/server/internal/base/fault"
	"github.com/weir-limits/weir/server/internal/core/catalog"
	"github.com/weir-limits/weir/server/internal/core/ledger"
	"github.com/weir-limits/weir/server/internal/core/money"
	"github.com/weir-limits/weir/server/internal/core/policy"
)

// Replay decides past requests again, under today's configuration and under a proposed one. Each has a
// meter of its own, on the ledger's clock. Nothing is written, observed or alerted.
type Replay struct {
	service         *Service
	today, proposed *rerun
	bases           *pastBases
	// from is the time from which requests are judged. Earlier ones only warm the counters up.
	from int64
	// callers is for today's half alone.
	callers map[callerAndModel]*acquaintances
	// written has the times of the last changes to the limits that have blocked a request today.
	written map[catalog.Declaration]int64

	judged func(*Comparison)
}

// Comparison is how one request fares under each configuration.
type Comparison struct {
	*ledger.Entry
	Today, Proposed Verdict

	// Today's half of the replay finds these four for the proposal's. byDefault says that the request reserved the
	// default output. excused is as in an attempt. formerFull says that today's limits on its former scopes are full.
	estimate                       estimate
	byDefault, excused, formerFull bool

	// caller is found by today's half too.
	caller *acquaintances

	uses    map[string]int64
	prompts []money.Tokens
	// verdicts counts those that it has. Either may come last, since a request may wait in a queue.
	verdicts atomic.Int32
}

// Verdict is how a request fares under one configuration.
type Verdict struct {
	Caller catalog.Caller
	// Cost is 0 for a request that is denied.
	Cost   int64
	Denied bool
	// Effects has the denial, or else what limits did to the request on its way in.
	Effects []Effect
}

// Effect is something that a limit, or another rule, did to a request.
type Effect struct {
	Kind                 EventKind
	Code, Layer, ScopeID string
	// Model is the one that the limit counts alone, or that was refused.
	Model string
	// Limit is nil for a denial that is not about a limit's room.
	Limit *policy.Limit
	// OfSubject says that ScopeID is an end user or an address.
	OfSubject bool
}

// NewReplay returns a replay whose quotas start from the ledger's sums up to first, and that judges the requests
// from a later time on. Both are in Unix microseconds. judged is told of each request once that has both of its
// verdicts. It must not keep the request, and both halves may call it at once.
func (s *Service) NewReplay(today, proposed *catalog.Workspace, first, from int64, judged func(*Comparison)) *Replay {
	r := &Replay{service: s, bases: newPastBases(s.Ledger, today.ID, first), from: from, written: map[catalog.Declaration]int64{}, judged: judged}
	r.callers = map[callerAndModel]*acquaintances{}
	r.today, r.proposed = newRerun(r, today, first), newRerun(r, proposed, first)
	return r
}

// Batch is some requests on their way through a replay.
type Batch struct {
	entries  []ledger.Entry
	requests []Comparison
	// size is what today's half held after them, and queued says that it had requests waiting.
	size   int
	queued bool
}

var batches = sync.Pool{New: func() any { return new(Batch) }}

// Begin replays the next entries, in the order of admission, under today's configuration. That goes first, since it
// finds the estimates. It keeps the entries, and fails if the replica is shutting down.
func (r *Replay) Begin(ctx context.Context, entries []ledger.Entry) (*Batch, error) {
	select {
	case <-r.service.draining:
		return nil, errDraining
	default:
	}
	b := batches.Get().(*Batch)
	b.entries, b.requests = entries, slices.Grow(b.requests[:0], len(entries))[:len(entries)]
	clear(b.requests)
	for i := range entries {
		b.requests[i].Entry = &entries[i]
	}
	err := r.today.take(ctx, b.requests)
	b.size, b.queued = r.today.size, len(r.today.waiting) > 0
	return b, err
}

// Complete replays the next batch under the proposal, and may run beside the Begin of later ones. It returns how many
// counters, sums and open requests the replay holds.
func (r *Replay) Complete(ctx context.Context, b *Batch) (size int, _ error) {
	err := r.proposed.take(ctx, b.requests)
	size = b.size + r.proposed.size + int(r.bases.size.Load())
	// Only a request that is waiting in a queue outlives its batch.
	if !b.queued && len(r.proposed.waiting) == 0 {
		ledger.Recycle(b.entries)
		batches.Put(b)
	}
	return size, err
}

// Finish gives the requests that are still waiting their verdicts, once every batch is complete.
func (r *Replay) Finish(ctx context.Context) error {
	return fault.First(r.today.emptyQueues(ctx), r.proposed.emptyQueues(ctx))
}

// deliver notes that a request has another verdict.
func (r *Replay) deliver(c *Comparison) {
	if c.verdicts.Add(1) == 2 {
		r.judged(c)
	}
}

// wasInForce reports whether the limit that blocks a request today has stood as it is since before that request.
func (r *Replay) wasInForce(ctx context.Context, b *block, e *ledger.Entry) (_ bool, err error) {
	w := r.today.config
	declaration := w.DeclarationOf(b.rule, e.Model, e.EndUser)
	at, known := r.written[declaration]
	if !known {
		at, err = r.service.Catalog.LastWritten(ctx, w.ID, declaration)
		r.written[declaration] = at
	}
	return at < e.Admitted/1000, err
}

func (c *Comparison) readDetail() error {
	if c.Prompts == "" && c.Uses == "" {
		return nil
	}
	prompts, err := c.PromptTokens()
	for _, prompt := range prompts {
		c.prompts = append(c.prompts, money.Tokens(prompt))
	}
	if err == nil && c.Uses != "" {
		err = json.Unmarshal([]byte(c.Uses), &c.uses)
	}
	return err
}

// costIn prices a request as Settle would in a workspace, if it were granted a model that has some price.
func (c *Comparison) costIn(w *catalog.Workspace, model string, price *money.Price) int64 {
	if model == c.Model && c.CostGiven {
		return c.Cost
	}
	if model == c.Model && c.ServedModel != "" {
		if served := w.ServedPrice(c.ServedModel, model); served != nil {
			price = served
		}
	}
	if price == nil || c.Tokens.Total() == 0 && c.Uses == "" {
		return 0
	}
	return min(money.Max, costAt(price, c.Tokens, c.prompts, c.Tier, c.uses))
}
