package analytics

import (
	"cmp"
	"context"
	"slices"

	"github.com/weir-limits/weir/server/internal/core/ledger"
)

// Ranking is an order of traffic. A nil one is that of the values.
type Ranking struct {
	// needs is the ledger's figure that it compares, if it compares one.
	needs   ledger.Figure
	compare func(a, b Traffic) int
}

// Rankings has the rankings by name.
var Rankings = map[string]*Ranking{
	"denials":       {"", func(a, b Traffic) int { return cmp.Compare(a.Denials, b.Denials) }},
	"cost":          {ledger.Cost, func(a, b Traffic) int { return a.Spend.Compare(b.Spend) }},
	"tokens":        {ledger.Tokens, func(a, b Traffic) int { return cmp.Compare(a.Tokens.Total(), b.Tokens.Total()) }},
	"input_tokens":  {ledger.Tokens, func(a, b Traffic) int { return cmp.Compare(a.Tokens.Input, b.Tokens.Input) }},
	"output_tokens": {ledger.Tokens, func(a, b Traffic) int { return cmp.Compare(a.Tokens.Output, b.Tokens.Output) }},
	"requests":      {ledger.Requests, func(a, b Traffic) int { return cmp.Compare(a.Requests, b.Requests) }},
}

func (rank *Ranking) highestFirst(a, b Traffic) int {
	if rank == nil {
		return inOrder(a, b)
	}
	return cmp.Or(rank.compare(b, a), inOrder(a, b))
}

// Sort puts the highest first, and equals in the order of their values.
func (rank *Ranking) Sort(all []Traffic) { slices.SortFunc(all, rank.highestFirst) }

// Top returns the highest n, but not the empty value nor any that ranks at zero.
func (rank *Ranking) Top(all []Traffic, n int) []Traffic {
	all = slices.DeleteFunc(all, func(t Traffic) bool { return t.Value == "" || rank.compare(t, Traffic{}) == 0 })
	rank.Sort(all)
	return all[:min(n, len(all))]
}

// IsCrowded reports whether n of the query's subjects are likely to be few among many. It is then quicker to rank
// them all by one figure, and to sum the others for those few.
func (q *Query) IsCrowded(n int) bool {
	return (q.Split == ledger.ByEndUser || q.Split == ledger.ByIP) && q.EndUser == "" && q.IP == "" && n <= ledger.MaxAmong
}

// TopOfCrowd is the Top of a crowded query's traffic.
func (s *Service) TopOfCrowd(ctx context.Context, q Query, rank *Ranking, n int) ([]Traffic, error) {
	all, err := s.withOnly(ctx, q, rank.needs)
	if err != nil {
		return nil, err
	}
	return s.completed(ctx, q, rank, rank.Top(all, n))
}

// PageOfCrowd returns the rows that page picks from a crowded query's sorted traffic, and the sum of all of it.
func (s *Service) PageOfCrowd(ctx context.Context, q Query, rank *Ranking, page func([]Traffic) ([]Traffic, error)) (rows []Traffic, total Traffic, _ error) {
	all, err := s.withOnly(ctx, q, cmp.Or(rank.needs, ledger.Requests))
	if err != nil {
		return nil, total, err
	}
	rank.Sort(all)
	total = Sum(all)
	if rows, err = page(all); err == nil {
		rows, err = s.completed(ctx, q, rank, rows)
	}
	if err != nil {
		return nil, total, err
	}
	q.Split, total.Total = ledger.Together, ledger.Total{}
	sums, err := s.Ledger.Totals(ctx, q.Query)
	for _, sum := range sums {
		total.Add(sum)
	}
	return rows, total, err
}

// withOnly is Traffic with one of the ledger's figures, or with the events alone.
func (s *Service) withOnly(ctx context.Context, q Query, figure ledger.Figure) ([]Traffic, error) {
	if q.Only = figure; figure == "" {
		return s.sumEvents(ctx, q)
	}
	return s.Traffic(ctx, q)
}

// completed gives some rows all of the ledger's figures.
func (s *Service) completed(ctx context.Context, q Query, rank *Ranking, rows []Traffic) ([]Traffic, error) {
	if len(rows) == 0 {
		return nil, nil
	}
	for _, row := range rows {
		q.Among = append(q.Among, row.Value)
	}
	totals, err := s.Ledger.Totals(ctx, q.Query)
	for _, total := range totals {
		rows[slices.Index(q.Among, total.Value)].Total = total
	}
	// Traffic may have come since they were ranked.
	rank.Sort(rows)
	return rows, err
}
