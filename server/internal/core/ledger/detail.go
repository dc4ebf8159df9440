package ledger

import (
	"strings"

	"github.com/weir-limits/weir/server/internal/store"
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
// the parameters that follow those of spareColumns.
func (e *Entry) sparseColumns() ([5]int64, [4]string) {
	return [...]int64{e.Tokens.CacheWrite1h, e.Tokens.AudioInput, e.Tokens.AudioOutput, e.Tokens.Reasoning, oneIf(e.CostGiven)},
		[...]string{e.Tier, e.ServedModel, e.Uses, e.Prompts}
}

// optionalColumns says which of the columns that may be null a commit sends to PostgreSQL. It pays for no others.
type optionalColumns int

const (
	noColumns optionalColumns = iota
	// usualColumns are the first usualSpares of spareColumns.
	usualColumns
	allColumns

	usualSpares = 3
)

func optionalColumnsOf(entries []*Entry) optionalColumns {
	needed := noColumns
	for _, e := range entries {
		t, s := &e.Tokens, &e.Spare
		if t.CacheWrite1h|t.AudioInput|t.AudioOutput|t.Reasoning|s.CachedInput|s.Unpaced != 0 || s.Fitted || e.Detail != (Detail{}) {
			return allColumns
		}
		if s.Cost|s.Input|s.Output != 0 {
			needed = usualColumns
		}
	}
	return needed
}

func insertsOf(queries store.Queries) [allColumns + 1]string {
	with := func(columns, values string) string {
		return strings.NewReplacer("{columns}", columns, "{values}", values).Replace(queries.Get("insert"))
	}
	columns, values := queries.Get("usual_columns"), queries.Get("usual_values")
	return [...]string{with("", ""), with(columns, values), with(columns+queries.Get("rare_columns"), values+queries.Get("rare_values"))}
}

// appendArrays adds a parameter for each of the columns.
func (which optionalColumns) appendArrays(args []any, entries []*Entry) []any {
	spares := make([][]int64, [...]int{0, usualSpares, len(entries[0].spareColumns())}[which])
	for c := range spares {
		spares[c] = make([]int64, len(entries))
		for row, e := range entries {
			spares[c][row] = e.spareColumns()[c]
		}
	}
	if args = appendAll(args, spares); which < allColumns {
		return args
	}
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
	return appendAll(appendAll(args, numbers[:]), texts[:])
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
