package meter_test

import (
	"bytes"
	"flag"
	"fmt"
	"log/slog"
	"reflect"
	"slices"
	"testing"
	"time"

	"github.com/weir-limits/weir/server/internal/meter"
	"github.com/weir-limits/weir/server/internal/meter/memory"
	"github.com/weir-limits/weir/server/internal/meter/redis"
	"github.com/weir-limits/weir/server/internal/redisconn"
	"github.com/weir-limits/weir/server/internal/testenv"
)

var seeds = flag.Uint64("seeds", 40, "how many random histories each property runs")

// pair is both meters on one clock.
type pair struct {
	inGo, inLua meter.Meter
	conn        *redisconn.Conn
	now         int64
}

func newPair(t *testing.T) *pair {
	conn, err := redisconn.Dial(t.Context(), testenv.RedisURL(t), true, slog.Default())
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(conn.Close)
	p := &pair{conn: conn, now: worldStart}
	clock := func() time.Time { return time.UnixMilli(p.now) }
	p.inGo, p.inLua = memory.New(clock), redis.New(conn, "test:", clock)
	return p
}

// do applies operations to both meters, and fails unless every result is the same.
func (p *pair) do(t *testing.T, workspace string, ops ...*meter.Op) {
	t.Helper()
	copies := make([]*meter.Op, len(ops))
	for i, op := range ops {
		copies[i] = new(*op)
	}
	if err := p.inGo.Do(t.Context(), workspace, ops); err != nil {
		t.Fatal(err)
	}
	if err := p.inLua.Do(t.Context(), workspace, copies); err != nil {
		t.Fatal(err)
	}
	for i, op := range ops {
		if len(op.Notes) == 0 {
			op.Notes = nil
		}
		if !reflect.DeepEqual(op.Result, copies[i].Result) {
			t.Fatalf("%s: the meters differ on %s\n Go: %+v\nLua: %+v", workspace, describe(op), op.Result, copies[i].Result)
		}
	}
}

func describe(op *meter.Op) string {
	text := fmt.Sprintf("verb %d, flags %d, amounts %v, actual %v", op.Verb, op.Flags, op.Amounts, op.Actual)
	for _, c := range op.Counters {
		text += fmt.Sprintf("\n  %s span %d %+v", c.Name, c.Span, c.Limits)
	}
	return text
}

// run drives both meters with a world's operations, in batches, and shows each result to check.
func (p *pair) run(t *testing.T, name string, w *world, check func(op *meter.Op)) {
	for range 120 {
		w.tick()
		p.now = w.now
		ops := make([]*meter.Op, 1+w.IntN(4))
		for i := range ops {
			ops[i] = w.op()
		}
		p.do(t, name, ops...)
		for _, op := range ops {
			check(op)
			w.learn(op)
		}
		if w.chance(10) {
			p.sweep(t, name)
		}
	}
}

func (p *pair) sweep(t *testing.T, workspace string) {
	for _, m := range []meter.Meter{p.inGo, p.inLua} {
		for more := true; more; {
			var err error
			if more, err = m.Sweep(t.Context(), workspace); err != nil {
				t.Fatal(err)
			}
		}
	}
}

func TestBothMetersAgreeWithANaiveModel(t *testing.T) {
	t.Parallel()
	p, outcomes := newPair(t), map[meter.Outcome]int{}
	for seed := range *seeds {
		name, w, m := fmt.Sprint("seed", seed), newWorld(seed, false, 3, 200, 90_000), newModel()
		p.run(t, name, w, func(op *meter.Op) {
			outcomes[op.Outcome]++
			if problem := m.verify(op, w.now); problem != "" {
				t.Fatalf("%s: %s\n%s\n%+v", name, problem, describe(op), op.Result)
			}
		})
	}
	for _, outcome := range []meter.Outcome{meter.Done, meter.Denied, meter.Repeated, meter.Lapsed, meter.Absent} {
		if outcomes[outcome] < 20 {
			t.Errorf("outcome %d came up only %d times", outcome, outcomes[outcome])
		}
	}
}

// verify applies an operation to the model, and says how the meter's result differs.
func (m *model) verify(op *meter.Op, now int64) string {
	for _, c := range op.Counters {
		m.forget(c, now)
	}
	want, full := meter.Done, []meter.Place(nil)
	switch op.Verb {
	case meter.Admit:
		want, full = m.admit(op, now)
	case meter.Settle:
		want = m.settle(op, now)
	case meter.Renew, meter.Release, meter.Forget:
		want = m.amend(op, now)
	}
	if op.Outcome != want {
		return fmt.Sprint("the model's outcome is ", want, " at ", full)
	}
	for _, r := range op.Readings {
		c := op.Counters[r.Counter]
		if room := m.room(c, c.Limits[r.Limit], m.size(c.Limits[r.Limit], now), now, now); room != r.Remaining {
			return fmt.Sprint("the model has room for ", room, " at ", r.Place)
		}
	}
	if want == meter.Denied {
		return m.verifyWait(op, full, now)
	}
	return ""
}

// verifyWait checks that the named limit fits at its wait and not a millisecond before, and that no
// other full limit needs longer.
func (m *model) verifyWait(op *meter.Op, full []meter.Place, now int64) string {
	fitsAfter := func(place meter.Place, wait int64) bool {
		c := op.Counters[place.Counter]
		limit := c.Limits[place.Limit]
		fits, _ := m.fits(c, limit, op.Amounts[c.Measures[limit.Lane]], now, now+wait)
		return fits
	}
	blocker, wait := op.Blocker.Place, op.Blocker.Wait
	switch {
	case !slices.Contains(full, blocker):
		return fmt.Sprint("the model's full limits are ", full)
	case wait == meter.Never && fitsAfter(blocker, 1e9):
		return "the request fits in the end"
	case wait == meter.Never:
		return ""
	case fitsAfter(blocker, wait-1):
		return "the request fits before its wait is over"
	}
	for _, place := range full {
		c := op.Counters[place.Counter]
		// A slot's wait is a hint, and a burst may be over again by the time that another limit clears.
		excused := c.Kind == meter.Slots && wait >= meter.SlotWait || place != blocker && c.Limits[place.Limit].Burst != nil
		if !excused && !fitsAfter(place, wait) {
			return fmt.Sprint("after its wait the request still does not fit at ", place)
		}
	}
	return ""
}

func TestBothMetersAgreeThroughRebuildsAndOnHugeAmounts(t *testing.T) {
	t.Parallel()
	p, seen := newPair(t), map[meter.Outcome]bool{}
	for seed := range *seeds {
		name := fmt.Sprint("seed", seed)
		p.run(t, name, newWorld(seed, true, 200, 1<<31, 1e12), func(op *meter.Op) { seen[op.Outcome] = true })
		p.now += 1000
		for _, list := range []func(meter.Meter) []meter.Reservation{
			func(m meter.Meter) (open []meter.Reservation) {
				must(t, m.Scan(t.Context(), name, func(page []meter.Reservation) error { open = append(open, page...); return nil }))
				return open
			},
			func(m meter.Meter) []meter.Reservation {
				due, err := m.Due(t.Context(), name)
				must(t, err)
				return due
			},
		} {
			if inGo, inLua := sorted(list(p.inGo)), sorted(list(p.inLua)); !reflect.DeepEqual(inGo, inLua) {
				t.Fatalf("%s: the reservations differ\n Go: %v\nLua: %v", name, inGo, inLua)
			}
		}
	}
	for _, outcome := range []meter.Outcome{meter.OldVersion, meter.WrongTime, meter.Unbuilt} {
		if !seen[outcome] {
			t.Errorf("outcome %d never came up", outcome)
		}
	}
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func sorted(list []meter.Reservation) []meter.Reservation {
	slices.SortFunc(list, func(a, b meter.Reservation) int { return bytes.Compare(a.ID[:], b.ID[:]) })
	return slices.CompactFunc(append([]meter.Reservation{}, list...), func(a, b meter.Reservation) bool { return a.ID == b.ID })
}

func admitOp(id int, amounts meter.Amounts, counters ...meter.Counter) *meter.Op {
	return &meter.Op{Verb: meter.Admit, Until: 1 << 50, Lease: 1000, ID: meter.ID{byte(id), byte(id >> 8)}, Payload: []byte{1}, Amounts: amounts, Counters: counters}
}

func TestABudgetIsExactAtItsLargest(t *testing.T) {
	t.Parallel()
	p := newPair(t)
	budget := meter.Counter{Name: "budget", Shape: &meter.Shape{Kind: meter.Period, Measures: [2]meter.Measure{meter.Cost}, End: 2 * worldStart, Since: 2 * worldStart,
		Limits: []meter.Limit{{Size: meter.Size{Threshold: meter.MaxAmount, Capacity: meter.MaxAmount}}}}}
	for id, step := range []struct {
		cost int64
		want meter.Outcome
	}{{meter.MaxAmount - 3, meter.Done}, {4, meter.Denied}, {1, meter.Done}, {3, meter.Denied}, {2, meter.Done}, {0, meter.Denied}} {
		op := admitOp(id, meter.Amounts{meter.Cost: step.cost}, budget)
		if p.do(t, "w", op); op.Outcome != step.want {
			t.Errorf("step %d: outcome %d, want %d", id, op.Outcome, step.want)
		}
	}
}

func TestNoIntervalHoldsMoreThanASlidingThreshold(t *testing.T) {
	t.Parallel()
	const threshold = 1000
	p := newPair(t)
	for _, span := range []int64{1000, 60_000} {
		w, history := newWorld(uint64(span), false, 1), [][2]int64{}
		window := meter.Counter{Name: fmt.Sprint(span), Shape: &meter.Shape{Kind: meter.Window, Span: span, Measures: [2]meter.Measure{meter.Requests, meter.Tokens},
			Limits: []meter.Limit{{Lane: 1, Size: meter.Size{Threshold: threshold, Capacity: threshold}}}}}
		within := func(length int64) (sum int64) {
			for _, admitted := range history {
				if admitted[0] > p.now-length {
					sum += admitted[1]
				}
			}
			return sum
		}
		for id := range 1500 {
			p.now += w.Int64N(span / 100)
			tokens := 1 + w.Int64N(30)
			op := admitOp(id, meter.Amounts{meter.Tokens: tokens}, window)
			if p.do(t, window.Name, op); op.Outcome == meter.Done {
				history = append(history, [2]int64{p.now, tokens})
			} else if within(span+span/60)+tokens <= threshold {
				t.Fatalf("span %d: usage left the window over a sixtieth late", span)
			}
			if within(span) > threshold {
				t.Fatalf("span %d: an interval holds %d", span, within(span))
			}
		}
	}
}

func TestALongLogMayBeSweptBeforeItsWindow(t *testing.T) {
	t.Parallel()
	p := newPair(t)
	window := meter.Counter{Name: "busy", Shape: &meter.Shape{Kind: meter.Window, Span: 60_000, Measures: [2]meter.Measure{meter.Requests, meter.Tokens},
		Limits: []meter.Limit{{Size: meter.Size{Threshold: 100, Capacity: 100}}}}}
	admit := func(id int, after int64) *meter.Op {
		p.now += after
		p.sweep(t, "w")
		op := admitOp(id, meter.Amounts{meter.Requests: 1}, window)
		p.do(t, "w", op)
		return op
	}
	for id := range 50 {
		admit(id, 1000)
	}
	// This one is in the last slice, so it makes the window outlive its log.
	admit(50, 900)
	if left := admit(51, 59_500).RequestRoom.Remaining; left != 97 {
		t.Errorf("%d remain, want all but the last slice's two and this one", left)
	}
}

func TestOneOffCountersLeaveNothingInRedis(t *testing.T) {
	t.Parallel()
	p := newPair(t)
	shape := &meter.Shape{Kind: meter.Window, Span: 1000, Measures: [2]meter.Measure{meter.Requests, meter.Tokens}}
	var ops []*meter.Op
	for id := range 1000 {
		ops = append(ops, admitOp(id, meter.Amounts{meter.Requests: 1}, meter.Counter{Name: fmt.Sprint("user", id), Shape: shape},
			meter.Counter{Name: fmt.Sprint("slots", id), Shape: &meter.Shape{Kind: meter.Slots}}))
	}
	p.do(t, "w", ops...)
	p.sweep(t, "w")
	keys, err := p.conn.Do(t.Context(), p.conn.B().Keys().Pattern("*").Build()).AsStrSlice()
	must(t, err)
	for _, key := range keys {
		if ttl, err := p.conn.Do(t.Context(), p.conn.B().Ttl().Key(key).Build()).AsInt64(); err != nil || ttl <= 0 {
			t.Errorf("%s has the lifetime %d (%v)", key, ttl, err)
		}
	}

	for _, op := range ops {
		op.Verb = meter.Forget
	}
	p.do(t, "w", ops...)
	p.now += 1000
	p.sweep(t, "w")
	due, err := p.inLua.Due(t.Context(), "w")
	must(t, err)
	left, _ := p.conn.Do(t.Context(), p.conn.B().Dbsize().Build()).AsInt64()
	fields, _ := p.conn.Do(t.Context(), p.conn.B().Hlen().Key("test:{w}:counters").Build()).AsInt64()
	if len(keys) != 4 || len(due) != 0 || left != 1 || fields != 1 {
		t.Errorf("of %d keys, %d are left with %d fields and %d due; want only the workspace's own state", len(keys), left, fields, len(due))
	}
}
