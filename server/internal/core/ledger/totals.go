package ledger

import (
	"cmp"
	"context"
	"database/sql"
	"fmt"
	"slices"

	"github.com/weir-limits/weir/server/internal/base/guard"
	"github.com/weir-limits/weir/server/internal/core/money"
	"github.com/weir-limits/weir/server/internal/store"
)

// MaxAmong is the most values that a query may list.
const MaxAmong = 500

// Query asks for the sum of a workspace's entries of every status.
type Query struct {
	Workspace string
	// From and Until bound the time of admission, in Unix microseconds, Until excluded.
	From, Until int64
	// Lasting adds the sums of all that has been pruned, to a query from the beginning of time.
	Lasting bool
	Filter
	// Groups, unless it is empty, lists the only groups whose own requests to sum.
	Groups []string
	Split  Split
	// Among, unless it is empty, lists the only values of the split to sum: at most MaxAmong.
	Among []string
	// Step, if set, gives a total for each bucket of this many microseconds.
	Step int64
	// Only, if set, leaves the other figures at zero. That is much quicker for many values.
	Only Figure
	// WithSpare asks for the sums of what was reserved and not used.
	WithSpare bool
}

// Figure is a part of a Total.
type Figure string

// The figures. Tokens are the input and the output.
const (
	Requests Figure = "requests"
	Tokens   Figure = "tokens"
	Cost     Figure = "cost"

	details Figure = "details"
	spare   Figure = "spare"
)

// figures lists what the query sums, in the order of the roll-ups' columns.
func (q *Query) figures() []Figure {
	switch {
	case q.Only != "":
		return []Figure{q.Only}
	case q.WithSpare:
		return []Figure{Requests, Tokens, Cost, details, spare}
	}
	return []Figure{Requests, Tokens, Cost, details}
}

// needs lists the columns that the query reads.
func (q *Query) needs() (needed []Split) {
	for i, value := range q.values() {
		if value != "" || q.Split.reads(columns[i]) || columns[i] == ByModel && q.Family.Prefix != "" || columns[i] == ByPath && q.Within != "" {
			needed = append(needed, columns[i])
		}
	}
	if len(q.Groups) > 0 {
		needed = append(needed, ByGroup)
	}
	return needed
}

// Bucket returns the SQL for the start of the step that a column's time falls in.
func (q *Query) Bucket(column string) string {
	if q.Step == 0 {
		return "CAST(0 AS bigint)"
	}
	return fmt.Sprintf("%s / %d * %[2]d", column, q.Step)
}

// Total is the sum of some entries.
type Total struct {
	// Start is that of the step, and Value is that of the split's column.
	Start             int64
	Value             string
	Requests, Settled int64
	Tokens            money.Tokens
	// Spend is exact. Cost is the same in nano-dollars, and stops at the largest integer.
	Spend money.Sum
	Cost  int64
	// SpareTokens and SpareCost sum each request's Spare where that is above zero, and its Growth. No kind of token has more.
	SpareTokens int64
	SpareCost   float64
}

// Version grows with every write that can change the total.
func (t Total) Version() int64 { return t.Requests + t.Settled }

// Add adds the sums of another total.
func (t *Total) Add(other Total) {
	t.Requests += other.Requests
	t.Settled += other.Settled
	t.Tokens = t.Tokens.Plus(other.Tokens)
	t.Spend = t.Spend.Plus(other.Spend)
	t.Cost = t.Spend.Nanos()
	t.SpareTokens, t.SpareCost = t.SpareTokens+other.SpareTokens, t.SpareCost+other.SpareCost
}

// Totals sums exactly the entries that were committed when it began, in the order of step and value.
// It has no total for a step or a value without entries. It takes one of the reports' turns.
func (l *Ledger) Totals(ctx context.Context, q Query) (totals []Total, _ error) {
	err := l.report(ctx, q.Workspace, func(tx *sql.Tx) (err error) {
		totals, err = l.totals(ctx, tx, q)
		return err
	})
	return totals, err
}

// Recount is Totals for rebuilding a quota. It has turns of its own, so that no report can hold it up.
func (l *Ledger) Recount(ctx context.Context, q Query) (totals []Total, _ error) {
	err := l.inTurn(ctx, store.Recounts, q.Workspace, func(tx *sql.Tx) (err error) {
		totals, err = l.totals(ctx, tx, q)
		return err
	})
	return totals, err
}

// totals needs a snapshot, in which every change is either in a roll-up or marked.
func (l *Ledger) totals(ctx context.Context, tx *sql.Tx, q Query) (totals []Total, err error) {
	if len(q.Among) > MaxAmong || len(q.Among) > 0 && q.Split == Together {
		return nil, guard.Bug(fmt.Errorf("a query's Among needs a Split and at most %d values, and has %d", MaxAmong, len(q.Among)))
	}
	d, err := l.distrusted(ctx, tx, q.Workspace, q.From, q.Until)
	if err != nil {
		return nil, err
	}
	var segments []segment
	if q.From = max(q.From, d.horizons[floorLevel]); q.From < q.Until {
		segments = d.cover(q.From, q.Until, levelsWith(q.needs(), q.Step))
	}
	if q.Lasting {
		segments = append(segments, d.pruned(q.needs())...)
	}
	type cell struct {
		start int64
		value string
	}
	var at cell
	var t Total
	var dollars, nanos int64
	places, into, counts := map[cell]int{}, []any{&at.start, &at.value}, &t.Tokens
	for _, figure := range q.figures() {
		into = append(into, map[Figure][]any{
			Requests: {&t.Requests, &t.Settled},
			Tokens:   {&counts.Input, &counts.Output},
			Cost:     {&dollars, &nanos},
			details:  {&counts.CachedInput, nullable(&counts.CacheWrite), nullable(&counts.CacheWrite1h), nullable(&counts.AudioInput), nullable(&counts.AudioOutput), nullable(&counts.Reasoning)},
			spare:    {nullable(&t.SpareTokens), nullable(&t.SpareCost)},
		}[figure]...)
	}
	add := func(rows *sql.Rows) error {
		err := rows.Scan(into...)
		place, known := places[at]
		if !known {
			place, places[at] = len(totals), len(totals)
			totals = append(totals, Total{Start: at.start, Value: at.value})
		}
		t.Spend = money.SumOf(dollars, nanos)
		totals[place].Add(t)
		return err
	}
	for _, s := range segments {
		statement, args := l.sum(q, s, q.Bucket("{time}")+", "+q.Split.SQL(), "1, 2")
		if err := store.Each(ctx, tx, add, statement, args...); err != nil {
			return nil, err
		}
	}
	slices.SortFunc(totals, func(a, b Total) int { return cmp.Or(cmp.Compare(a.Start, b.Start), cmp.Compare(a.Value, b.Value)) })
	return totals, nil
}
