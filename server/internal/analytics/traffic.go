package analytics

import (
	"cmp"
	"context"
	"database/sql"
	"slices"

	"github.com/weir-limits/weir/server/internal/admission"
	"github.com/weir-limits/weir/server/internal/ledger"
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
	totals, err := s.Ledger.Totals(ctx, q.Query)
	if err != nil {
		return nil, err
	}
	all := make([]Traffic, len(totals))
	for i, total := range totals {
		all[i].Total = total
	}
	err = s.each(ctx, "sum_events", q, func(rows *sql.Rows) error {
		var t Traffic
		var kind admission.EventKind
		err := rows.Scan(&t.Start, &t.Value, &kind, &t.Denials)
		if kind == admission.BurstBegan {
			t.Denials, t.Bursts = 0, t.Denials
		}
		all = append(all, t)
		return err
	})
	// The sort is stable, so the ledger's total is the first of its run.
	slices.SortStableFunc(all, inOrder)
	merged := all[:0]
	for _, t := range all {
		if last := len(merged) - 1; last >= 0 && inOrder(merged[last], t) == 0 {
			merged[last].Denials += t.Denials
			merged[last].Bursts += t.Bursts
		} else {
			merged = append(merged, t)
		}
	}
	return merged, err
}

// Ranking orders traffic from least to most.
type Ranking func(a, b Traffic) int

// Rankings has the rankings by name.
var Rankings = map[string]Ranking{
	"denials":  func(a, b Traffic) int { return cmp.Compare(a.Denials, b.Denials) },
	"cost":     func(a, b Traffic) int { return a.Spend.Compare(b.Spend) },
	"tokens":   func(a, b Traffic) int { return cmp.Compare(a.Tokens.Total(), b.Tokens.Total()) },
	"requests": func(a, b Traffic) int { return cmp.Compare(a.Requests, b.Requests) },

	"input_tokens":  func(a, b Traffic) int { return cmp.Compare(a.Tokens.Input, b.Tokens.Input) },
	"output_tokens": func(a, b Traffic) int { return cmp.Compare(a.Tokens.Output, b.Tokens.Output) },
}

// Sort puts the highest first, and equals in the order of their values.
func (rank Ranking) Sort(all []Traffic) { slices.SortFunc(all, rank.highestFirst) }

// Top returns the highest n, but not the empty value nor any that ranks at zero.
func (rank Ranking) Top(all []Traffic, n int) []Traffic {
	all = slices.DeleteFunc(all, func(t Traffic) bool { return t.Value == "" || rank(t, Traffic{}) == 0 })
	rank.Sort(all)
	return all[:min(n, len(all))]
}
