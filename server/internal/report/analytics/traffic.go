package analytics

import (
	"cmp"
	"context"
	"database/sql"
	"slices"

	"golang.org/x/sync/errgroup"

	"github.com/weir-limits/weir/server/internal/base/guard"
	"github.com/weir-limits/weir/server/internal/core/ledger"
)

// Traffic is what was admitted and denied in one step, or for one value of a split.
type Traffic struct {
	ledger.Total
	Denials, Bursts int64
}

// HitRate is the share of all requests that were denied.
func (t *Traffic) HitRate() float64 {
	return float64(t.Denials) / float64(max(1, t.Requests+t.Denials))
}

func (t *Traffic) add(other Traffic) {
	t.Add(other.Total)
	t.Denials, t.Bursts = t.Denials+other.Denials, t.Bursts+other.Bursts
}

// Sum adds traffic up.
func Sum(all []Traffic) (sum Traffic) {
	for _, t := range all {
		sum.add(t)
	}
	return sum
}

func inOrder(a, b Traffic) int {
	return cmp.Or(cmp.Compare(a.Start, b.Start), cmp.Compare(a.Value, b.Value))
}

// Traffic joins the ledger's totals with the events, in the order of step and value.
func (s *Service) Traffic(ctx context.Context, q Query) ([]Traffic, error) {
	var events []Traffic
	var both errgroup.Group
	both.Go(func() error {
		return guard.Catch(func() (err error) {
			events, err = s.sumEvents(ctx, q)
			return err
		})
	})
	totals, err := s.Ledger.Totals(ctx, q.Query)
	if err := cmp.Or(err, both.Wait()); err != nil {
		return nil, err
	}
	all := make([]Traffic, len(totals), len(totals)+len(events))
	for i, total := range totals {
		all[i].Total = total
	}
	for _, t := range events {
		if i, found := slices.BinarySearchFunc(all[:len(totals)], t, inOrder); found {
			all[i].add(t)
		} else {
			all = append(all, t)
		}
	}
	if len(all) > len(totals) {
		slices.SortFunc(all, inOrder)
	}
	return all, nil
}

// sumEvents returns the denials and bursts of each step and value, in no order.
func (s *Service) sumEvents(ctx context.Context, q Query) (all []Traffic, _ error) {
	err := s.each(ctx, "sum_events", q, func(rows *sql.Rows) error {
		var t Traffic
		err := rows.Scan(&t.Start, &t.Value, &t.Denials, &t.Bursts)
		all = append(all, t)
		return err
	})
	return all, err
}
