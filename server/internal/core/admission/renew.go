package admission

import (
	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
	"github.com/weir-limits/weir/server/internal/base/fault"
	"github.com/weir-limits/weir/server/internal/core/catalog"
	"github.com/weir-limits/weir/server/internal/core/meter"
	"github.com/weir-limits/weir/server/internal/core/money"
	"github.com/weir-limits/weir/server/internal/core/policy"
)

// Renewal is the answer to one Renew.
type Renewal struct {
	// Expires is the end of the lease, in Unix milliseconds.
	Expires int64
	// Output is the output estimate that the reservation holds, if a rise was asked for.
	Output int64
	// Denial is set if the rise does not fit.
	Denial *Denial
}

// Renew extends a lease, and raises the reservation's estimate if it is asked to.
func (s *Service) Renew(workspace string, request *weirv1.RenewRequest) (Renewal, error) {
	ws, now := s.workspace(workspace), s.Meter.Now().UnixMilli()
	r, err := s.open(ws, request.Reservation, now)
	if err = fault.First(err, checkLease(request.LeaseSeconds),
		fault.Range("max_output_tokens", request.MaxOutputTokens, 0, policy.MaxTokens),
		fault.Range("input_tokens", request.InputTokens, 0, policy.MaxTokens)); err != nil {
		return Renewal{}, err
	}
	op := r.op(meter.Renew)
	if op.Lease = leaseMillis(request.LeaseSeconds); r.degraded {
		// It holds nothing, so there is nothing to extend or to raise.
		return Renewal{Expires: now + op.Lease, Output: request.MaxOutputTokens}, nil
	}
	if err := ws.doAll(&op); err != nil {
		return Renewal{}, err
	}
	if op.Outcome != meter.Done {
		return Renewal{}, errNotOpen
	}
	if request.MaxOutputTokens == 0 && request.InputTokens == 0 {
		return Renewal{Expires: op.Expires}, nil
	}
	if s.Catalog.Snapshot().Format() == 1 {
		return Renewal{}, catalog.TooNew("max_output_tokens")
	}
	r.growth = op.Held.Growth.Sum()
	g := &growing{ending: ending{reservation: r}, input: request.InputTokens, output: request.MaxOutputTokens, fits: request.FitOutput}
	denial, err := s.grow(ws, g)
	held, _ := g.held()
	return Renewal{Expires: op.Expires, Output: held.Output, Denial: denial}, err
}

// growing is a reservation whose estimate is to rise.
type growing struct {
	ending
	// input and output are what to ask for. fits allows output to be lowered.
	input, output int64
	fits          bool
	// rise is what some output in all would add to the reservation's growth.
	rise demand
}

// grow takes a rise to the meter until that has granted or denied it.
func (s *Service) grow(ws *workspaceState, g *growing) (*Denial, error) {
	for range maxRounds {
		if err := s.prepareGrowth(ws, g); err != nil || g.op.Actual == g.op.Amounts {
			return nil, err
		}
		if err := ws.doAll(&g.op); err != nil {
			return nil, err
		}
		switch g.op.Outcome {
		case meter.Absent:
			return nil, errNotOpen
		case meter.Done, meter.Repeated:
			if g.growth = g.op.Held.Growth.Sum(); g.op.Outcome == meter.Done {
				return nil, nil
			}
		case meter.Denied:
			if !g.refit() {
				return blockOf(g.route, g.subjects, &g.op).denial(g.route.group, g.op.Time.Millis()), nil
			}
		default:
			var needs prerequisites
			needs.add(&g.op, g.route.Plan, g.subjects)
			if s.provide(ws, &needs); needs.errorOf(&g.op) != nil {
				return nil, needs.errorOf(&g.op)
			}
		}
	}
	return nil, errNoProgress
}

// prepareGrowth makes the operation, under today's limits and at the reservation's own price.
func (s *Service) prepareGrowth(ws *workspaceState, g *growing) error {
	now := s.Meter.Now().UnixMilli()
	if err := s.findRoute(ws, &g.ending, now); err != nil {
		return err
	}
	price, err := s.priceOf(ws, &g.ending)
	if err != nil {
		return err
	}
	if price == nil {
		price = money.NewPrice(g.flat.Rates())
	}
	held, _ := g.held()
	grown := g.claim
	grown.input, g.output = max(g.input, held.Input), max(g.output, held.Output)
	before, after := g.demand(g.ratesFrom(price, nil))(g.claim.output), grown.demand(grown.ratesFrom(price, nil))
	g.rise = func(output int64) meter.Amounts {
		rise := after(output).Minus(before).Minus(g.growth)
		// Only windows count the first two, and a variant for longer prompts could be cheaper.
		rise[meter.Tokens], rise[meter.OutputTokens], rise[meter.Cost] = 0, 0, max(0, rise[meter.Cost])
		return rise
	}
	if after(g.output)[meter.Cost]-before[meter.Cost] >= money.Max-g.estimatedCost() {
		return tooDear("max_output_tokens")
	}
	g.op = g.reservation.op(meter.Grow)
	g.op.Version, g.op.Scopes, g.op.From, g.op.Until = g.version, g.route.Bind(g.scopeRoom[:0], g.subjects), g.route.From, g.route.Until
	g.op.Flags, g.op.Admitted, g.op.Amounts, g.op.Actual = meter.Fitted, g.reserved(), g.growth, g.growth.Plus(g.rise(g.output))
	return nil
}

// refit lowers a denied output to a share of what is left, and reports whether to ask again.
func (g *growing) refit() bool {
	held, _ := g.held()
	if !g.fits || g.output <= held.Output+1 {
		return false
	}
	more := demand(func(output int64) meter.Amounts { return g.rise(held.Output + output) })
	output := held.Output + max(1, more.share(boundsOf(&g.op), usefulOutput, g.output-held.Output))
	lower := output < g.output
	g.output = output
	return lower
}
