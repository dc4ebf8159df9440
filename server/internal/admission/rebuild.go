package admission

import (
	"context"
	"slices"
	"sync"
	"time"

	"github.com/weir-limits/weir/server/internal/fault"
	"github.com/weir-limits/weir/server/internal/ledger"
	"github.com/weir-limits/weir/server/internal/meter"
	"github.com/weir-limits/weir/server/internal/policy"
)

const rebuildTimeout = 2 * time.Minute

// rebuild brings a family of calendar counters up to date from the ledger.
//
// The meter makes a cut, and counts every request that is admitted after it. Those before it are
// summed here, once the open ones have been put in the ledger with their estimates. When one of them
// is settled later, its counter's sum is taken again. No request is in both parts, or in neither, and
// any number of replicas can do this at once.
func (s *Service) rebuild(sp *space, counter *policy.Counter, subject string) error {
	ctx, cancel := context.WithTimeout(context.Background(), rebuildTimeout)
	defer cancel()
	family := []meter.Counter{counter.For(subject)}
	cut := &meter.Op{Verb: meter.Cut, Counters: family}
	if err := sp.do(cut); err != nil {
		return err
	}
	if err := s.flush(ctx, sp, cut.Epoch, counter.Revision); err != nil {
		return err
	}
	if !counter.Personal {
		subject = ""
	}
	if err := s.setBases(ctx, sp, counter, subject, cut.Time); err != nil {
		return err
	}
	return sp.do(&meter.Op{Verb: meter.Ready, Counters: family, At: cut.Time})
}

// usageOf selects the requests that a counter counts. With no subject, it selects those of all.
func usageOf(counter *policy.Counter, subject string) (filter ledger.Filter, split ledger.Split) {
	switch id := counter.Scope.ID; {
	case counter.Scope.Kind == policy.KeyScope:
		filter.Key = id
	case counter.Scope.Kind == policy.UserScope:
		filter.User = id
	case counter.Scope.Kind == policy.ModelScope:
		filter.Model = id
	case counter.Subtree:
		filter.Subtree, filter.Model = id, counter.Model
	default:
		filter.Group, filter.Model = id, counter.Model
	}
	switch counter.Subject {
	case policy.EachEndUser:
		filter.EndUser, split = subject, ledger.ByEndUser
	case policy.EachIP:
		filter.IP, split = subject, ledger.ByIP
	}
	return filter, split
}

// amountIn is how much of a measure there is in a total.
func amountIn(total ledger.Total, measure meter.Measure) int64 {
	amounts := amountsOf(total.Tokens, 0)
	amounts[meter.Requests], amounts[meter.Cost] = total.Requests, total.Cost
	return amounts[measure]
}

// setBases gives one subject's counter, or with no subject every one's, its usage before a cut.
func (s *Service) setBases(ctx context.Context, sp *space, counter *policy.Counter, subject string, cut meter.Instant) error {
	query := ledger.Query{Workspace: sp.id, From: counter.Start * 1000, Until: int64(cut)}
	query.Filter, query.Split = usageOf(counter, subject)
	totals, err := s.Ledger.Totals(ctx, query)
	if err != nil {
		return err
	}
	totals = slices.DeleteFunc(totals, func(t ledger.Total) bool { return counter.Subject != policy.Everyone && t.Value == "" })
	for chunk := range slices.Chunk(totals, 256) {
		ops := make([]*meter.Op, len(chunk))
		for i, total := range chunk {
			ops[i] = &meter.Op{Verb: meter.SetBase, Counters: []meter.Counter{counter.For(total.Value)}, At: cut,
				Base: min(amountIn(total, counter.Measures[0]), meter.MaxAmount), BaseVersion: total.Version()}
		}
		if err := sp.do(ops...); err != nil {
			return err
		}
	}
	return nil
}

// flushMark is the newest cause for which the open reservations have been put in the ledger. One
// flush serves every family with the same or an older cause, since the meter admits nothing to such
// a family until it has been rebuilt.
type flushMark struct {
	mu       sync.Mutex
	epoch    meter.Instant
	revision int64
}

func (s *Service) flush(ctx context.Context, sp *space, epoch meter.Instant, revision int64) error {
	mark := &sp.flushed
	mark.mu.Lock()
	defer mark.mu.Unlock()
	if mark.epoch == epoch && mark.revision >= revision {
		return nil
	}
	err := s.Meter.Scan(ctx, sp.id, func(open []meter.Reservation) error {
		_, err := s.recordEstimates(sp, open, ledger.Open)
		return err
	})
	if err == nil {
		mark.epoch, mark.revision = epoch, revision
	}
	return fault.Down("counter store", err)
}
