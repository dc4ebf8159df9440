package ledger

import (
	"database/sql"
	"slices"
)

// Detail is what a cost depends on beside the model and the counts. Most requests have none of it.
type Detail struct {
	// ServedModel is set if it is not the model that was admitted.
	Tier, ServedModel string
	// Uses is a JSON object of counts, or empty.
	Uses string
	// Prompts is a JSON list of NamedTokens, or empty if the request had one prompt.
	Prompts string
	// CostGiven says that the cost is the caller's own figure.
	CostGiven bool
}

// sparseColumns returns the values that are stored as nulls when they are zero or empty, in the order of
// the parameters that follow those of columns.
func (e *Entry) sparseColumns() ([5]int64, [4]string) {
	var given int64
	if e.CostGiven {
		given = 1
	}
	return [...]int64{e.Tokens.CacheWrite1h, e.Tokens.AudioInput, e.Tokens.AudioOutput, e.Tokens.Reasoning, given},
		[...]string{e.Tier, e.ServedModel, e.Uses, e.Prompts}
}

func (e *Entry) detailed() bool {
	t := &e.Tokens
	return t.CacheWrite1h|t.AudioInput|t.AudioOutput|t.Reasoning != 0 || e.Detail != Detail{}
}

// upsertFor returns the PostgreSQL statement that writes some entries, and whether it takes their sparseColumns.
// A commit in which no entry has any does not pay for them.
func (l *Ledger) upsertFor(entries []*Entry) (statement string, detailed bool) {
	name := "insert"
	if detailed = slices.ContainsFunc(entries, (*Entry).detailed); detailed {
		name = "insert_detailed"
	}
	return l.queries.Get(name) + "\n" + l.queries.Get("advance"), detailed
}

// sparseArrays returns an array for each of sparseColumns.
func sparseArrays(entries []*Entry) []any {
	var numbers [5][]int64
	var texts [4][]string
	for _, e := range entries {
		n, t := e.sparseColumns()
		for c := range n {
			numbers[c] = append(numbers[c], n[c])
		}
		for c := range t {
			texts[c] = append(texts[c], t[c])
		}
	}
	return appendAll(appendAll(nil, numbers[:]), texts[:])
}

func appendAll[T any](args []any, values []T) []any {
	for _, value := range values {
		args = append(args, value)
	}
	return args
}

// optionalSize is at least what the optional fields add to an entry's billing event. The statement named
// "posting" works out the same.
func (e *Entry) optionalSize() (size int) {
	const field = 32
	numbers, texts := e.sparseColumns()
	for _, number := range numbers {
		size += field * int(min(number, 1))
	}
	for _, text := range texts {
		size += field*min(len(text), 1) + len(text)
	}
	return size + field*int(min(e.Tokens.CacheWrite, 1))
}

// orZero scans a column that may be null.
type orZero[T any] struct{ into *T }

func nullable[T any](into *T) sql.Scanner { return orZero[T]{into} }

func (z orZero[T]) Scan(value any) error {
	var found sql.Null[T]
	err := found.Scan(value)
	*z.into = found.V
	return err
}
