package admission

import (
	"context"
	"fmt"
	"math"
	"slices"
	"sync"

	"github.com/weir-limits/weir/server/internal/core/ledger"
	"github.com/weir-limits/weir/server/internal/core/meter"
)

// admit applies a retrial's operation, which ends Done or Denied. bound is the route's own scopes.
func (r *rerun) admit(ctx context.Context, t *retrial, bound []meter.Scope) error {
	op := &t.op
	// The agenda ends each reservation, and the route is right for the rerun's own clock.
	op.Payload, op.Lease, op.From, op.Until, op.Flags = nil, meter.Forever, 0, math.MaxInt64, op.Flags&^meter.Waiting
	op.Version = math.MaxInt64
	// No limit could tell how long such a request runs.
	t.instant = op.Amounts == amountsOf(t.past.Tokens, t.verdict.Cost) && !slices.ContainsFunc(op.Scopes, func(s meter.Scope) bool { return s.HasSlots() })
	if r.meter.Admit(op, t.instant); op.Outcome == meter.NeedsBase {
		for _, place := range op.Bases {
			if err := r.setBase(ctx, t, bound, place); err != nil {
				return err
			}
		}
		r.meter.Admit(op, t.instant)
	}
	if op.Outcome != meter.Done && op.Outcome != meter.Denied {
		return fmt.Errorf("a replayed admission had the outcome %d", op.Outcome)
	}
	return nil
}

// setBase starts a period, which no request of the replay has met yet, from the ledger's sum.
func (r *rerun) setBase(ctx context.Context, t *retrial, bound []meter.Scope, place meter.Place) error {
	counter := t.route.CounterAt(bound, place)
	base, err := r.bases.of(ctx, counter, t.subjects.Of(counter))
	if err != nil {
		return err
	}
	r.step = meter.Op{Verb: meter.Checkpoint, Scopes: bound[place.Scope : place.Scope+1], Counter: place.Counter}
	r.meter.Rebuild(&r.step)
	r.step.Verb, r.step.At, r.step.Base = meter.SetBase, r.step.Mark.At, base
	r.meter.Rebuild(&r.step)
	return nil
}

// settling is a replayed reservation that is open.
type settling struct {
	at               meter.Instant
	scopes           []meter.Scope
	reserved, actual meter.Amounts
	scopeRoom        [6]meter.Scope
}

var settlings = sync.Pool{New: func() any { return new(settling) }}

// end settles an admitted request after as long as it once ran.
func (r *rerun) end(ctx context.Context, t *retrial) error {
	if err := r.chargeFormer(ctx, t); err != nil || t.instant {
		return err
	}
	s := settlings.Get().(*settling)
	s.at, s.scopes, s.reserved, s.actual = t.op.Time, append(s.scopeRoom[:0], t.op.Scopes...), t.op.Amounts, amountsOf(t.past.Tokens, t.verdict.Cost)
	ran := t.past.Ended - t.past.Admitted/1000
	if t.past.LeaseEnded != 0 {
		r.freeSlotsAt(r.now+max(0, t.past.SlotsFreed()-t.past.Admitted/1000), s)
	}
	if ran > 0 {
		r.agenda.add(appointment{due: r.now + ran, settling: s})
	} else {
		r.settle(s)
		settlings.Put(s)
	}
	return nil
}

// freeSlotsAt ends the slots of a reservation before its Settle, which then only corrects its amounts.
func (r *rerun) freeSlotsAt(due int64, s *settling) {
	slots := &settling{at: s.at}
	for i, scope := range s.scopes {
		if !scope.HasSlots() {
			continue
		}
		slots.scopes = append(slots.scopes, scope)
		rest := &meter.Shape{Counters: slices.Clone(scope.Counters), Family: scope.Family}
		for c := range rest.Counters {
			if rest.Counters[c].Kind == meter.Slots {
				rest.Counters[c] = meter.Counter{}
			}
		}
		s.scopes[i].Shape = rest
	}
	r.agenda.add(appointment{due: due, settling: slots})
}

func (r *rerun) settle(s *settling) {
	r.step = meter.Op{Verb: meter.Settle, Version: math.MaxInt64, At: s.at, Scopes: s.scopes, Amounts: s.reserved, Actual: s.actual}
	r.meter.Settle(&r.step)
}

// warm offers a request to the limits, so that rate limits and slots are as they would have been. Quotas
// count it whatever they say, at what it was billed, as the ledger's sums do.
func (r *rerun) warm(ctx context.Context, c *Comparison) error {
	t, err := r.begin(ctx, c, &Verdict{Cost: c.Cost})
	if err != nil || r.config.AnyGroup(t.known.Group) == nil {
		return err
	}
	amounts := amountsOf(c.Tokens, c.Cost)
	if c.Status == ledger.Open {
		amounts = lessUnpaced(amountsOf(c.Reserved()), c.Spare.Unpaced)
	}
	if r.prepare(t) || r.excuse(t) && r.prepare(t) {
		t.op.Amounts = amounts
		if err := r.admit(ctx, t, t.op.Scopes); err != nil {
			return err
		}
	}
	if t.op.Outcome != meter.Done {
		bound := t.route.Bind(nil, t.subjects)
		t.op = meter.Op{Verb: meter.Admit, Scopes: periodsAlone(bound, false), Amounts: amounts}
		if err := r.admit(ctx, t, bound); err != nil {
			return err
		}
	}
	t.former = r.formerOf(t)
	return r.end(ctx, t)
}

// periodsAlone returns scopes that count only their periods, which keep their places.
func periodsAlone(scopes []meter.Scope, limited bool) []meter.Scope {
	bare := make([]meter.Scope, len(scopes))
	for s, scope := range scopes {
		bare[s] = meter.Scope{Name: scope.Name, Shape: &meter.Shape{Counters: make([]meter.Counter, len(scope.Counters))}}
		for c, counter := range scope.Counters {
			if !limited {
				counter.Limits = nil
			}
			if counter.Kind == meter.Period {
				bare[s].Counters[c] = counter
			}
		}
	}
	return bare
}
