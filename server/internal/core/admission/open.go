package admission

import (
	"cmp"
	"context"
	"errors"
	"slices"

	"github.com/weir-limits/weir/server/internal/base/fault"
	"github.com/weir-limits/weir/server/internal/core/ledger"
	"github.com/weir-limits/weir/server/internal/core/meter"
)

// maxScanned bounds the work of a pass over the open reservations, which a console asks for every few seconds.
const maxScanned = 100_000

var errTooMany = errors.New("too many open reservations to scan")

// eachOpen visits a workspace's open reservations once each, with their entries and the ends of their leases. It
// reports false if it has stopped at maxScanned.
func (s *Service) eachOpen(ctx context.Context, workspace string, visit func(e *ending, expires int64)) (all bool, _ error) {
	ctx, cancel := context.WithTimeout(ctx, rebuildWait+s.MeterTimeout)
	defer cancel()
	ws, now, seen := s.workspace(workspace), s.Meter.Now().UnixMilli(), map[meter.Nonce]bool{}
	scanned := 0
	err := s.Meter.Scan(ctx, workspace, func(open []meter.Reservation) error {
		if scanned += len(open); scanned > maxScanned {
			return errTooMany
		}
		for i := range open {
			held, err := heldReservation(&open[i])
			if e := (&ending{reservation: held}); err == nil && !seen[e.nonce] && s.describe(ws, e, ledger.Outcome{}, now) == nil {
				seen[e.nonce] = true
				visit(e, open[i].Expires)
			}
		}
		return nil
	})
	if errors.Is(err, errTooMany) {
		return false, nil
	}
	return true, fault.Down("counter store", err)
}

// OpenRequests returns up to maxScanned of the requests that have not ended, in the order of admission. Each has used
// nothing so far, so all that it holds is spare.
func (s *Service) OpenRequests(ctx context.Context, workspace string) (open []ledger.Entry, _ error) {
	_, err := s.eachOpen(ctx, workspace, func(e *ending, _ int64) {
		e.entry.Status, e.entry.Ended, e.entry.Spare.Unpaced = ledger.Open, meter.Forever, e.unpaced+e.growth[meter.QuotaOutput]
		e.entry.SetReserved(e.held())
		open = append(open, e.entry)
	})
	slices.SortFunc(open, func(a, b ledger.Entry) int { return cmp.Compare(a.Admitted, b.Admitted) })
	return open, err
}

// AddReserved sets each reading's Reserved, from one pass over the workspace's open reservations. It
// reports false if there are too many of those, and Reserved is then of no use.
func (s *Service) AddReserved(ctx context.Context, workspace string, readings []Reading) (known bool, _ error) {
	byScope := map[string][]*Reading{}
	for i := range readings {
		if r := &readings[i]; r.Rule.IsConcurrency() {
			r.Reserved = r.Used
		} else if r.Used > 0 {
			byScope[r.Counter.Scope.ID] = append(byScope[r.Counter.Scope.ID], r)
		}
	}
	if len(byScope) == 0 {
		return true, nil
	}
	now := s.Meter.Now().UnixMilli()
	return s.eachOpen(ctx, workspace, func(e *ending, expires int64) {
		if expires <= now {
			return
		}
		scopes := []string{e.key, e.user, e.model}
		for _, group := range e.route.chain.Groups {
			scopes = append(scopes, group.ID)
		}
		slices.Sort(scopes)
		for _, scope := range slices.Compact(scopes) {
			for _, r := range byScope[scope] {
				r.reserve(e)
			}
		}
	})
}

func (r *Reading) reserve(e *ending) {
	since := r.Counter.Start
	switch span := r.Counter.Span; {
	case r.Counter.Limits[r.Limit].Algorithm == meter.Fixed:
		since = r.At - r.At%span
	case span > 0:
		since = r.At - span + 1
	}
	if filter, _ := usageOf(r.Counter, r.Subjects.Of(r.Counter)); e.at.Millis() >= since && e.at.Millis() <= r.At && filter.Matches(&e.entry) {
		amounts := e.reserved()
		if r.Counter.Kind == meter.Period {
			amounts = amounts.Plus(e.growth)
		}
		r.Reserved = min(r.Used, r.Reserved+amounts[r.Counter.Measures[r.Counter.Limits[r.Limit].Lane]])
	}
}
