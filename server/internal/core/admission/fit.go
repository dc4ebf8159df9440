package admission

import (
	"slices"
	"sort"

	"github.com/weir-limits/weir/server/internal/core/meter"
	"github.com/weir-limits/weir/server/internal/core/money"
	"github.com/weir-limits/weir/server/internal/core/policy"
)

// These are output tokens for each of a request's choices.
const (
	// usefulOutput is the cap below which a request may take more than half of what is left.
	usefulOutput = 256
	// leastOutput is the lowest cap that is granted. Some providers refuse a lower one.
	leastOutput = 16
)

// fitting is the search for one request's output cap. The request asks the meter for all that it wants.
// A denial says how much room there is, and the request asks again for less.
type fitting struct {
	// wanted is the request's own cap, or else all that the model could write. most is the highest that
	// is granted in its place.
	wanted, most, choices int64
	// output is what to ask for, and halves that it must leave as much room as it takes.
	output int64
	halves bool
	// refits counts the denials so far, and is 0 for a new search.
	refits int64
}

// begin starts the search of a request whose cap may be nil, unless it is under way.
func (f *fitting) begin(cap *int64, choices, modelOutput int64) {
	if f.refits > 0 {
		return
	}
	f.choices = max(1, choices)
	f.most = min(modelOutput, policy.MaxTokens/f.choices) * f.choices
	if f.wanted, f.halves = f.most, cap == nil; cap != nil {
		f.wanted = *cap
	}
	f.output = f.wanted
}

// demand says what a request takes of each measure for some output.
type demand func(output int64) meter.Amounts

// bound is a hard limit that more output would fill.
type bound struct {
	measure meter.Measure
	// room is what it has left, and freed what it would have if its open reservations used nothing.
	room, freed int64
}

// boundsOf lists those of a denied operation.
func boundsOf(op *meter.Op) (bounds []bound) {
	for _, r := range op.Readings {
		measure := op.Scopes[r.Scope].Counters[r.Counter].Measures[0]
		if measure.RisesWithOutput() && (measure != meter.Cost || op.Flags&meter.WaiveCost == 0) {
			bounds = append(bounds, bound{measure, r.Remaining, r.Capacity - r.Used + r.Open})
		}
	}
	return bounds
}

// within returns the most output, up to most, that takes no more than some room of a measure.
func (d demand) within(measure meter.Measure, room, most int64) int64 {
	return int64(sort.Search(int(most), func(output int) bool { return d(int64(output) + 1)[measure] > room }))
}

// share returns the most output, up to most, that takes half of what the bounds have left. Where that is
// less than useful, it takes what it needs to be useful, or all.
func (d demand) share(bounds []bound, useful, most int64) int64 {
	for _, b := range bounds {
		if whole := d.within(b.measure, b.room, most); d(most)[b.measure] == d(0)[b.measure] {
			// Output is free, so less of it would leave no more room.
			most = whole
		} else {
			most = max(d.within(b.measure, b.room/2, most), min(useful, whole))
		}
	}
	return most
}

// refit takes in a denial, and reports whether to ask again.
func (f *fitting) refit(d demand, bounds []bound) bool {
	fits := func(output, times int64) bool {
		return !slices.ContainsFunc(bounds, func(b bound) bool { return times*max(1, d(output)[b.measure]) > b.room })
	}
	if f.halves && fits(f.output, 2) || !f.halves && fits(f.output, 1) {
		return false
	}
	most := min(f.most, f.wanted)
	useful, least := min(most, usefulOutput*f.choices), min(most, leastOutput*f.choices)
	output := d.share(bounds, useful, min(most, f.output))
	if output > useful {
		// Others are taking room meanwhile, so asking for the exact half again and again might never end.
		output = max(useful, output-output*min(f.refits, 32)/32)
	} else if !slices.ContainsFunc(bounds, func(b bound) bool { return d(useful)[b.measure] > b.freed }) {
		// A short wait for the requests that are running is better than a stump of an answer.
		output = useful
	}
	output = max(least, output-output%f.choices)
	halves := output > useful && fits(output, 2)
	changed := output != f.output || halves != f.halves
	f.output, f.halves, f.refits = output, halves, f.refits+1
	return changed
}

// demand is that of a claim's request at some rates.
func (c *claim) demand(rates *money.Rates) demand {
	return func(output int64) meter.Amounts {
		tokens := c.estimate()
		tokens.Output = output
		return amountsOf(tokens, rates.Cost(tokens, nil))
	}
}
