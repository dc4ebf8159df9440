package redis

import (
	"cmp"
	"slices"

	"github.com/weir-limits/weir/server/internal/core/meter"
	"github.com/weir-limits/weir/server/internal/core/meter/state"
)

// correction is what some Settles change in one scope.
type correction struct {
	// op is the first of them, and scope the place of the scope in it.
	op    *meter.Op
	scope int
	// at is the earliest of their admissions.
	at             meter.Instant
	several        bool
	refund, excess meter.Amounts
	// closed is what their reservations held open.
	closed meter.Amounts
	// change is set in place of those amounts, for what growth does to the periods.
	change *state.Change
	// next is the place of the scope's next correction in the list, from 1, or 0.
	next int
}

// correct adds a Settle to a scope's corrections: to the last one if it may, and if that is for the same
// slice of every window.
func (a *amendments) correct(f *field, op *meter.Op, scope int, merges, closes bool) {
	last, within := f.corrections[1], f.wire.mergeWithin
	if !merges || last == 0 || within == 0 || !a.corrections[last-1].takes(op, within) {
		a.add(f, correction{op: op, scope: scope, at: op.At})
	}
	into := &a.corrections[f.corrections[1]-1]
	into.several, into.at = into.op != op, min(into.at, op.At)
	for measure, reserved := range op.Amounts {
		into.refund[measure] += max(0, reserved-op.Actual[measure])
		into.excess[measure] += max(0, op.Actual[measure]-reserved)
		into.closed[measure] += reserved * int64(flag(closes))
	}
}

func (a *amendments) add(f *field, k correction) {
	last := f.corrections[1]
	a.corrections = append(a.corrections, k)
	if f.corrections[1] = len(a.corrections); last == 0 {
		f.corrections[0] = len(a.corrections)
	} else {
		a.corrections[last-1].next = len(a.corrections)
	}
}

// sum adds up a scope's corrections for its record's head.
func (a *amendments) sum(f *field) {
	var refund, excess meter.Amounts
	f.earliest = never
	for next := f.corrections[0]; next > 0; next = a.corrections[next-1].next {
		k := &a.corrections[next-1]
		for measure := range refund {
			refund[measure], excess[measure] = refund[measure]+k.refund[measure], excess[measure]+k.excess[measure]
			f.amounts[measure], f.aside[measure] = excess[measure]-refund[measure], f.aside[measure]+k.closed[measure]
		}
		f.earliest = min(f.earliest, k.at)
		f.needsRuns = f.needsRuns || !isOrdinary(k.op) || k.change != nil || f.wire.gauged || f.aside[meter.Cost]+refund[meter.Cost]+excess[meter.Cost] > meter.MaxAmount
	}
	if f.wire == nil {
		return
	}
	// A head has one time for the last charge of all windows, and knows only their net change.
	for i, m := range f.wire.windows {
		if refund[m[0]]+refund[m[1]] > 0 {
			f.recentTill = min(cmp.Or(f.recentTill, never), state.SliceEnd(f.earliest.Millis(), f.wire.levels[2*i].label.Span()))
		}
		charged := excess[m[0]]+excess[m[1]] > 0
		f.needsRuns, f.charges = f.needsRuns || i > 0 && charged != f.charges || charged && f.amounts[m[0]] == 0 && f.amounts[m[1]] == 0, charged
	}
}

func isOrdinary(op *meter.Op) bool { return op.Summed == 0 && op.Unrefunded == nil }

func (k *correction) takes(op *meter.Op, within meter.Instant) bool {
	exact := k.closed[meter.Cost]+k.refund[meter.Cost]+k.excess[meter.Cost]+op.Amounts[meter.Cost]+op.Actual[meter.Cost] <= meter.MaxAmount
	return k.at/within == op.At/within && isOrdinary(k.op) && k.change == nil && exact
}

// append writes what correct reads in lua/amend.lua.
func (k *correction) append(b []byte) []byte {
	summed := int64(k.op.Summed)
	if k.change != nil && k.op.Verb == meter.Settle {
		// No base has to be summed again for its sake.
		summed = never
	}
	b = append(appendNumbers(b, int64(k.at), summed), flag(k.several))
	counters := k.op.Scopes[k.scope].Counters
	for c := range counters {
		if m := counters[c].Measures; counters[c].Kind == meter.Window {
			refunds := int64(flag(!slices.Contains(k.op.Unrefunded, meter.Place{Scope: k.scope, Counter: c})))
			b = appendNumbers(b, refunds*k.refund[m[0]], refunds*k.refund[m[1]], k.excess[m[0]], k.excess[m[1]], k.op.Amounts[m[0]], k.op.Amounts[m[1]])
		}
	}
	for c := range counters {
		switch measure := counters[c].Measures[0]; {
		case counters[c].Kind != meter.Period:
		case k.change == nil:
			b = appendNumbers(b, k.excess[measure]-k.refund[measure], -k.closed[measure], 0)
		default:
			b = appendNumbers(b, k.change.Used[measure], k.change.Open[measure], k.bound(&counters[c]))
		}
	}
	return b
}

// bound is what a change must leave a period below, or 0 if it is made whatever the period's state.
func (k *correction) bound(period *meter.Counter) int64 {
	if k.op.Verb != meter.Grow {
		return 0
	}
	most := 4 * meter.MaxAmount
	for _, limit := range period.Limits {
		if !limit.Soft && k.change.Used[period.Measures[0]] > 0 {
			most = min(most, limit.Capacity+1)
		}
	}
	return most
}
