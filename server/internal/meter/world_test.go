package meter_test

import (
	"fmt"
	"math/rand/v2"
	"slices"

	"github.com/weir-limits/weir/server/internal/meter"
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
	// rebuilds adds the operations on families, which the model does not know.
	rebuilds bool
	// steady makes traffic regular and limits roomy, so that logs grow long.
	steady bool

	windows  []meter.Counter
	slots    meter.Counter
	quota    meter.Limit
	measure  meter.Measure
	version  int64
	revision int64
	cut      meter.Instant
	admitted []*meter.Op
}

func pick[T any](w *world, options ...T) T { return options[w.IntN(len(options))] }

func (w *world) chance(percent int) bool { return w.IntN(100) < percent }

func newWorld(seed uint64, rebuilds bool, scales ...int64) *world {
	w := &world{Rand: rand.New(rand.NewPCG(seed, 0)), rebuilds: rebuilds, windows: make([]meter.Counter, 3)}
	w.now, w.scale, w.steady = worldStart+w.Int64N(periodLength), pick(w, scales...), seed%3 == 2
	w.measure = pick(w, meter.Requests, meter.Tokens, meter.InputTokens, meter.OutputTokens, meter.UncachedTokens, meter.Cost)
	for i, measures := range [][2]meter.Measure{{meter.Requests, meter.Tokens}, {meter.Requests, meter.Tokens},
		pick(w, [2]meter.Measure{meter.InputTokens, meter.OutputTokens}, [2]meter.Measure{meter.UncachedTokens})} {
		w.windows[i] = meter.Counter{Name: fmt.Sprint("window", i), Shape: &meter.Shape{Span: pick[int64](w, 1000, 60_000, 60_000), Measures: measures}}
		w.reshape(i)
	}
	w.reshapeOthers()
	return w
}

func (w *world) threshold(measure meter.Measure, requests int64) int64 {
	if w.steady {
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
	old := w.windows[i].Shape
	shape := &meter.Shape{Kind: meter.Window, Span: old.Span, Measures: old.Measures}
	for lane, measure := range shape.Measures {
		if measure == meter.Nothing {
			continue
		}
		if hard := w.limit(lane, measure, 0); w.chance(60) {
			if w.chance(15) {
				hard.Burst = &meter.Burst{Name: fmt.Sprint("burst", i), Size: meter.Size{Threshold: hard.Threshold * 3, Capacity: hard.Capacity * 3}, Duration: 20_000, Cooldown: 30_000, PerDay: 2}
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
	w.windows[i].Shape = shape
}

func (w *world) reshapeOthers() {
	size := func(n int64) meter.Size { return meter.Size{Threshold: n, Capacity: n} }
	w.slots = meter.Counter{Name: "slots", Shape: &meter.Shape{Kind: meter.Slots, Measures: [2]meter.Measure{meter.Requests}, Limits: []meter.Limit{{Size: size(1 + w.Int64N(12))}}}}
	w.quota = meter.Limit{Size: size(w.threshold(w.measure, 150)), Watch: w.threshold(w.measure, 100)}
}

func (w *world) period() meter.Counter {
	end := w.now - w.now%periodLength + periodLength
	shape := &meter.Shape{Kind: meter.Period, Measures: [2]meter.Measure{w.measure}, Limits: []meter.Limit{w.quota}, End: end, Family: fmt.Sprint("family", end), Since: end}
	if w.rebuilds {
		shape.Since, shape.Revision = end-periodLength, w.revision
	}
	return meter.Counter{Name: fmt.Sprint("period", end), Shape: shape}
}

// counters returns the present form of some windows, with the period and the slots if asked for or
// needed by a gate.
func (w *world) counters(has func(name string) bool) (counters []meter.Counter) {
	period, gated := w.period(), false
	for _, window := range w.windows {
		if !has(window.Name) {
			continue
		}
		shape := &meter.Shape{Kind: meter.Window, Span: window.Span, Measures: window.Measures, Limits: slices.Clone(window.Limits)}
		for l := range shape.Limits {
			if limit := &shape.Limits[l]; limit.Gate != nil {
				limit.Gate, gated = &meter.Gate{Counter: period.Name, Level: limit.Gate.Level}, true
			} else if limit.Burst != nil {
				limit.Burst = new(*limit.Burst)
				limit.Burst.DayEnd = period.End
			}
		}
		counters = append(counters, meter.Counter{Name: window.Name, Shape: shape})
	}
	if has(period.Name) || gated {
		counters = append(counters, period)
	}
	if has(w.slots.Name) {
		counters = append(counters, w.slots)
	}
	return counters
}

func (w *world) amounts() meter.Amounts {
	some := func() int64 { return pick(w, 0, w.Int64N(w.scale), w.Int64N(w.scale), w.Int64N(3*w.scale)) }
	input, output := some(), some()
	return meter.Amounts{meter.Requests: 1, meter.Tokens: input + output, meter.InputTokens: input, meter.OutputTokens: output, meter.UncachedTokens: w.Int64N(input + 1), meter.Cost: some()}
}

// tick moves the clock, and sometimes changes the configuration.
func (w *world) tick() {
	if w.steady && !w.chance(3) {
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

func (w *world) op() *meter.Op {
	op := &meter.Op{Version: w.version, Until: w.now + 1, Lease: pick(w, 1+w.Int64N(3000), 30_000, 300_000)}
	switch {
	case w.rebuilds && w.chance(20):
		op.Verb, op.Counters = pick(w, meter.Cut, meter.Cut, meter.Ready, meter.Ready, meter.Ready, meter.SetBase, pick(w, meter.SetBase, meter.Reset)), []meter.Counter{w.period()}
		op.At, op.Base, op.BaseVersion = w.cut, w.Int64N(w.scale), w.Int64N(9)
	case w.chance(7):
		op.Verb, op.Counters = meter.Read, w.counters(func(string) bool { return true })
	case len(w.admitted) > 0 && w.chance(40):
		w.amend(op, w.admitted[max(0, len(w.admitted)-1-w.IntN(8))])
	default:
		op.Verb, op.Flags = meter.Admit, pick(w, 0, 0, 0, 0, 0, meter.DryRun, meter.WaiveCost, meter.Waiting)
		op.ID, op.Payload, op.Amounts = meter.ID{byte(w.IntN(200))}, []byte{0, byte(w.IntN(256))}, w.amounts()
		op.Counters = w.counters(func(string) bool { return w.chance(45) })
		copy(op.Nonce[:], fmt.Sprintf("%08x", w.Uint32()))
	}
	if w.rebuilds && w.chance(4) {
		op.Version, op.Until = max(0, op.Version-w.Int64N(2)), op.Until-w.Int64N(2)
	}
	return op
}

func (w *world) amend(op, admission *meter.Op) {
	op.Verb = pick(w, meter.Settle, meter.Settle, meter.Settle, meter.Settle, meter.Renew, meter.Release, meter.Forget)
	op.ID, op.Nonce, op.At = admission.ID, admission.Nonce, admission.Time
	if op.Verb != meter.Settle {
		return
	}
	op.Amounts, op.Actual = admission.Amounts, w.amounts()
	charged := func(name string) bool {
		return slices.ContainsFunc(admission.Counters, func(c meter.Counter) bool { return c.Name == name })
	}
	op.Counters = w.counters(charged)
	if !charged(w.period().Name) {
		// A gate has brought in a period that the request was not charged to.
		op.Counters = w.counters(func(name string) bool { return charged(name) && !w.gated(name) })
	}
	// A reservation is late always or never, so that no test charges it twice.
	if admission.Payload[1] < 64 {
		op.Flags = meter.Late
	} else if w.rebuilds && w.chance(10) {
		op.Flags = meter.Unshared
	}
}

func (w *world) gated(name string) bool {
	return slices.ContainsFunc(w.windows, func(c meter.Counter) bool {
		return c.Name == name && slices.ContainsFunc(c.Limits, func(l meter.Limit) bool { return l.Gate != nil })
	})
}

// learn remembers what later operations refer to.
func (w *world) learn(op *meter.Op) {
	if op.Verb == meter.Admit && op.Outcome == meter.Done && op.Flags&meter.DryRun == 0 {
		w.admitted = append(w.admitted, op)
	} else if op.Verb == meter.Cut {
		w.cut = op.Time
	}
}
