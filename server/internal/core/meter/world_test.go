package meter_test

import (
	"fmt"
	"math/rand/v2"
	"slices"

	"github.com/weir-limits/weir/server/internal/core/meter"
)

const (
	periodLength = 600_000
	worldStart   = 1_800_000_000_000
)

// world makes random configurations and operations, as admission would.
type world struct {
	*rand.Rand
	now int64
	// scale is the size of a typical amount.
	scale int64
	// rebuilds adds the checkpoints and bases, which the model does not know.
	rebuilds bool
	// steady makes traffic regular and limits roomy, so that logs grow long.
	steady bool
	// whole gives every request all of the counters, and small steps of time, so that a record's head in
	// Redis serves many calls.
	whole bool
	// reversed lists each scope's counters last first.
	reversed bool

	// The first two windows are in the scope "a", and the last in "b". Each scope also has two periods and
	// slots, and "b" belongs to a family.
	windows     [3]meter.Counter
	slots       meter.Counter
	quota       meter.Limit
	measure     meter.Measure
	version     int64
	revision    int64
	checkpoints [3]meter.Instant
	admitted    []*meter.Op
	grown       map[meter.Nonce]meter.Amounts
}

func pick[T any](w *world, options ...T) T { return options[w.IntN(len(options))] }

func (w *world) chance(percent int) bool { return w.IntN(100) < percent }

func newWorld(seed uint64, rebuilds bool, scales ...int64) *world {
	w := &world{Rand: rand.New(rand.NewPCG(seed, 0)), rebuilds: rebuilds, grown: map[meter.Nonce]meter.Amounts{}}
	w.now, w.scale, w.steady = worldStart+w.Int64N(periodLength), pick(w, scales...), seed%3 == 2
	w.whole, w.reversed = seed%2 == 1, seed%4 >= 2
	w.measure = pick(w, meter.Requests, meter.Tokens, meter.InputTokens, meter.OutputTokens, meter.UncachedTokens, meter.Cost, meter.Cost, meter.QuotaTokens, meter.QuotaOutput)
	for i, measures := range [][2]meter.Measure{{meter.Requests, meter.Tokens},
		pick(w, [2]meter.Measure{meter.InputTokens, meter.OutputTokens}, [2]meter.Measure{meter.UncachedTokens}), {meter.Requests, meter.Tokens}} {
		w.windows[i] = meter.Counter{Kind: meter.Window, Span: pick[int64](w, 1000, 60_000, 60_000), Measures: measures}
		w.reshape(i)
	}
	w.reshapeOthers()
	return w
}

func (w *world) threshold(measure meter.Measure, requests int64) int64 {
	if w.steady || w.whole {
		requests *= 8
	}
	if measure == meter.Requests {
		return 1 + w.Int64N(requests)
	}
	return min(1e15, 1+w.Int64N(requests)*w.scale+w.Int64N(w.scale))
}

func (w *world) limit(lane int, measure meter.Measure, gauge uint8) meter.Limit {
	threshold := w.threshold(measure, 25)
	limit := meter.Limit{Lane: lane, Gauge: gauge + uint8(lane), Size: meter.Size{Threshold: threshold, Capacity: threshold},
		Algorithm: pick(w, meter.Sliding, meter.Sliding, meter.Sliding, meter.TokenBucket, meter.TokenBucket, meter.Fixed, meter.Fixed, meter.LeakyBucket)}
	if limit.Algorithm == meter.TokenBucket {
		limit.Capacity += pick(w, 0, threshold/2)
	}
	if w.chance(10) {
		limit.Watch = 1 + threshold/2
	}
	return limit
}

// reshape gives a window new limits, as a change of policy does.
func (w *world) reshape(i int) {
	shape := &w.windows[i]
	shape.Limits = nil
	for lane, measure := range shape.Measures {
		if measure == meter.Nothing {
			continue
		}
		if hard := w.limit(lane, measure, 0); w.chance(60) {
			if w.chance(15) {
				hard.Burst = &meter.Burst{Label: meter.BurstOf("owner"), Size: meter.Size{Threshold: hard.Threshold * 3, Capacity: hard.Capacity * 3}, Duration: 20_000, Cooldown: 30_000, PerDay: 2}
			}
			shape.Limits = append(shape.Limits, hard)
		}
		if soft := w.limit(lane, measure, 2); w.chance(10) {
			soft.Soft = true
			shape.Limits = append(shape.Limits, soft)
		}
		if brake := w.limit(lane, measure, 4); w.chance(10) {
			brake.Gate = &meter.Gate{Level: w.threshold(w.measure, 20)}
			shape.Limits = append(shape.Limits, brake)
		}
	}
}

func (w *world) reshapeOthers() {
	size := func(n int64) meter.Size { return meter.Size{Threshold: n, Capacity: n} }
	w.slots = meter.Counter{Kind: meter.Slots, Measures: [2]meter.Measure{meter.Requests}, Limits: []meter.Limit{{Size: size(1 + w.Int64N(12))}}}
	w.quota = meter.Limit{Size: size(w.threshold(w.measure, 150)), Watch: w.threshold(w.measure, 100)}
}

func (w *world) period() meter.Counter {
	end := w.now - w.now%periodLength + periodLength
	period := meter.Counter{Kind: meter.Period, Measures: [2]meter.Measure{w.measure}, Limits: []meter.Limit{w.quota}, Start: end - periodLength, End: end, Since: end}
	if w.rebuilds {
		period.Since, period.Revision = period.Start, w.revision
	}
	return period
}

var scopeNames = []string{"a", "b", "family"}

// scopes returns the present form of some of the counters. A gate is left out if its period is.
func (w *world) scopes(has func(scope string, counter *meter.Counter) bool) (scopes []meter.Scope) {
	for s, windows := range [][]meter.Counter{w.windows[:2], w.windows[2:]} {
		scope, period := meter.Scope{Name: scopeNames[s], Shape: &meter.Shape{}}, w.period()
		if has(scope.Name, &period) {
			scope.Counters = append(scope.Counters, period)
		}
		if scope.Name == "b" && w.rebuilds {
			scope.Family = "family"
		}
		counted := len(scope.Counters) > 0
		other := meter.Counter{Kind: meter.Period, Measures: [2]meter.Measure{w.measure%meter.Cost + 1}, Start: period.Start, End: period.End, Since: period.End,
			Limits: []meter.Limit{{Size: meter.Size{Threshold: 1e15, Capacity: 1e15}}}}
		if has(scope.Name, &other) {
			scope.Counters = append(scope.Counters, other)
		}
		for _, window := range windows {
			window.Limits = slices.DeleteFunc(slices.Clone(window.Limits), func(l meter.Limit) bool { return l.Gate != nil && !counted })
			for l := range window.Limits {
				if limit := &window.Limits[l]; limit.Burst != nil {
					limit.Burst = new(*limit.Burst)
					limit.Burst.DayEnd = period.End
				}
			}
			if has(scope.Name, &window) {
				scope.Counters = append(scope.Counters, window)
			}
		}
		if has(scope.Name, &w.slots) {
			scope.Counters = append(scope.Counters, w.slots)
		}
		if w.reversed {
			reverse(scope.Counters)
		}
		if len(scope.Counters) > 0 {
			scopes = append(scopes, scope)
		}
	}
	return scopes
}

func reverse(counters []meter.Counter) {
	slices.Reverse(counters)
	for _, counter := range counters {
		for l, limit := range counter.Limits {
			if limit.Gate != nil {
				counter.Limits[l].Gate = &meter.Gate{Counter: len(counters) - 1, Level: limit.Gate.Level}
			}
		}
	}
}

func every(string, *meter.Counter) bool { return true }

func (w *world) amounts() meter.Amounts {
	some := func() int64 {
		return pick(w, 0, w.Int64N(w.scale), w.Int64N(w.scale), w.Int64N(w.scale), w.Int64N(3*w.scale))
	}
	input, output, ahead := some(), some(), some()
	return meter.Amounts{meter.Requests: 1, meter.Tokens: input + output, meter.InputTokens: input, meter.OutputTokens: output, meter.UncachedTokens: w.Int64N(input + 1), meter.Cost: some(),
		meter.QuotaTokens: input + output + ahead, meter.QuotaOutput: output + ahead}
}

// tick moves the clock, and sometimes changes the configuration.
func (w *world) tick() {
	if w.whole && w.chance(65) {
		if w.now += w.Int64N(6); w.chance(90) {
			return
		}
	} else if w.steady && !w.chance(3) {
		w.now += pick[int64](w, 17, 1000, 1000)
	} else {
		w.now += pick(w, 0, 1, w.Int64N(40), w.Int64N(40), w.Int64N(1500), w.Int64N(1500), w.Int64N(9000), w.Int64N(9000), pick(w, 1000, 60_000, w.Int64N(90_000)))
	}
	switch {
	case w.chance(12):
		w.reshape(w.IntN(len(w.windows)))
	case w.chance(4):
		w.reshapeOthers()
	case w.rebuilds && w.chance(3):
		w.version++
		w.revision = w.version
	}
}

// batch returns some operations. Often they are alike, so that Redis sums them in one call.
func (w *world) batch() (ops []*meter.Op) {
	if w.rebuilds && w.chance(25) {
		return []*meter.Op{w.rebuild()}
	}
	alike, amends, chosen := w.chance(60), w.chance(40), map[string]bool{}
	for range 1 + w.IntN(pick(w, 2, 4, 9)) {
		if !alike {
			amends, chosen = w.chance(40), map[string]bool{}
		}
		ops = append(ops, w.op(amends, func(scope string, counter *meter.Counter) bool {
			name := nameOf(scope, counter)
			if _, known := chosen[name]; !known {
				chosen[name] = w.whole || w.chance(55)
			}
			return chosen[name]
		}))
	}
	return ops
}

func (w *world) rebuild() *meter.Op {
	s := w.IntN(len(scopeNames))
	scope := w.scopes(every)[min(s, 1)]
	scope.Name = scopeNames[s]
	period := slices.IndexFunc(scope.Counters, func(c meter.Counter) bool { return c.Kind == meter.Period && c.Measures[0] == w.measure })
	return &meter.Op{Verb: pick(w, meter.Checkpoint, meter.Checkpoint, meter.SetBase, meter.SetBase, meter.SetBase, pick(w, meter.SetBase, meter.SetBase, meter.Reset)),
		Scopes: []meter.Scope{scope}, Counter: period, At: max(1, w.checkpoints[s]), Base: w.Int64N(w.scale), BaseVersion: w.Int64N(9)}
}

func (w *world) op(amends bool, has func(string, *meter.Counter) bool) *meter.Op {
	op := &meter.Op{Version: w.version, Until: w.now + 1, Lease: pick(w, 1+w.Int64N(3000), 30_000, 300_000)}
	switch {
	case w.chance(5):
		op.Verb, op.Scopes = meter.Read, w.scopes(every)
	case len(w.admitted) > 0 && amends:
		w.amend(op, w.admitted[max(0, len(w.admitted)-1-w.IntN(12))])
	default:
		op.Verb, op.Flags = meter.Admit, pick(w, 0, 0, 0, 0, 0, meter.DryRun, meter.WaiveCost, meter.WaiveBase, meter.Waiting, meter.Fitted, meter.Fitted|meter.Halves, meter.Fitted|meter.Halves)
		op.ID, op.Payload, op.Amounts, op.Scopes = meter.ID{byte(w.IntN(250))}, []byte{0, byte(w.IntN(256))}, w.amounts(), w.scopes(has)
		copy(op.Nonce[:], fmt.Sprintf("%08x", w.Uint32()))
	}
	if w.rebuilds && w.chance(4) {
		op.Version, op.Until = max(0, op.Version-w.Int64N(2)), op.Until-w.Int64N(2)
	}
	return op
}

func (w *world) amend(op, admission *meter.Op) {
	op.Verb = pick(w, meter.Settle, meter.Settle, meter.Settle, meter.Settle, meter.Settle, meter.Settle, meter.Settle, meter.Renew, meter.Release, meter.Forget,
		meter.Grow, meter.Grow, meter.Grow)
	op.ID, op.Nonce, op.At = admission.ID, admission.Nonce, admission.Time
	if op.Verb != meter.Settle && op.Verb != meter.Grow {
		return
	}
	op.Amounts, op.Actual = admission.Amounts, w.amounts()
	charged := flatten(admission)
	op.Scopes = w.scopes(func(scope string, counter *meter.Counter) bool {
		// The period is today's, which is not always the one that was charged.
		return slices.ContainsFunc(charged, func(c named) bool {
			return c.Name == nameOf(scope, counter) || c.scope == scope && c.Kind == meter.Period && counter.Kind == meter.Period && c.Measures == counter.Measures
		})
	})
	if op.Verb == meter.Grow {
		op.Admitted, op.Amounts, op.Actual[meter.Requests] = admission.Amounts, w.grown[op.Nonce], 0
		op.Actual = op.Actual.Plus(op.Amounts)
		return
	}
	if w.rebuilds && w.chance(50) {
		op.Summed = meter.Instant(w.now+1) * 1000
	}
	// A reservation is late always or never, so that no test charges it twice.
	if w.chance(20) {
		op.Flags, op.Actual = meter.Expired, op.Amounts
	} else if admission.Payload[1] < 64 {
		op.Flags = meter.Late
	} else if w.rebuilds && w.chance(10) {
		op.Flags = meter.Unshared
	}
}

// learn remembers what later operations refer to.
func (w *world) learn(op *meter.Op) {
	if op.Verb == meter.Admit && op.Outcome == meter.Done && op.Flags&meter.DryRun == 0 {
		w.admitted = append(w.admitted, op)
	} else if op.Verb == meter.Grow && op.Held != nil {
		w.grown[op.Nonce] = op.Held.Growth.Sum()
	} else if op.Verb == meter.Checkpoint {
		w.checkpoints[slices.Index(scopeNames, op.Scopes[0].Name)] = op.Mark.At
	}
}
