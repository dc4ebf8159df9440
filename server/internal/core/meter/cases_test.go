package meter_test

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/weir-limits/weir/server/internal/base/guard"
	"github.com/weir-limits/weir/server/internal/core/meter"
)

func admitOp(id int, amounts meter.Amounts, scopes ...meter.Scope) *meter.Op {
	amounts[meter.Requests] = 1
	return &meter.Op{Verb: meter.Admit, Until: 1 << 50, Lease: 1000, ID: meter.ID{byte(id), byte(id >> 8)}, Payload: []byte{1}, Amounts: amounts, Scopes: scopes}
}

func scopeOf(name string, counters ...meter.Counter) meter.Scope {
	return meter.Scope{Name: name, Shape: &meter.Shape{Counters: counters}}
}

func upTo(lane int, most int64) []meter.Limit {
	return []meter.Limit{{Lane: lane, Size: meter.Size{Threshold: most, Capacity: most}}}
}

func window(span int64, limits []meter.Limit) meter.Counter {
	return meter.Counter{Kind: meter.Window, Span: span, Measures: [2]meter.Measure{meter.Requests, meter.Tokens}, Limits: limits}
}

func slots(most int64) meter.Counter {
	return meter.Counter{Kind: meter.Slots, Measures: [2]meter.Measure{meter.Requests}, Limits: upTo(0, most)}
}

// want admits one request, and checks its outcome.
func (p *pair) want(t *testing.T, outcome meter.Outcome, op *meter.Op) {
	t.Helper()
	if p.do(t, "w", op); op.Outcome != outcome {
		t.Errorf("outcome %d, want %d: %+v", op.Outcome, outcome, op.Result)
	}
}

// size is how many fields and members the workspace has in Redis, beyond one marker in each key.
func (p *pair) size(t *testing.T) (size int64) {
	keys, err := p.conn.Do(t.Context(), p.conn.B().Keys().Pattern("*").Build()).AsStrSlice()
	must(t, err)
	for _, key := range keys {
		if ttl, err := p.conn.Do(t.Context(), p.conn.B().Ttl().Key(key).Build()).AsInt64(); err != nil || ttl <= 0 {
			t.Errorf("%s has the lifetime %d (%v)", key, ttl, err)
		}
		for part, command := range map[string]string{":bin:": "HLEN", ":leases:": "ZCARD"} {
			if strings.Contains(key, part) {
				count, err := p.conn.Do(t.Context(), p.conn.B().Arbitrary(command).Keys(key).Build()).AsInt64()
				must(t, err)
				size += count - 1
			}
		}
	}
	return size
}

func TestABudgetIsExactAtItsLargest(t *testing.T) {
	t.Parallel()
	p := newPair(t)
	budget := scopeOf("budget", meter.Counter{Kind: meter.Period, Measures: [2]meter.Measure{meter.Cost}, Start: worldStart, End: 2 * worldStart, Since: 2 * worldStart, Limits: upTo(0, meter.MaxAmount)})
	costs, want := []int64{meter.MaxAmount - 3, 4, 1, meter.MaxAmount, 3, 2, 0}, "1212212"
	var ops []*meter.Op
	for id, cost := range costs {
		ops = append(ops, admitOp(id, meter.Amounts{meter.Cost: cost}, budget))
	}
	p.do(t, "w", ops...)
	for i, op := range ops {
		if fmt.Sprint(op.Outcome) != want[i:i+1] {
			t.Errorf("step %d: outcome %d, want %c", i, op.Outcome, want[i])
		}
	}
}

func TestNoIntervalHoldsMoreThanASlidingThreshold(t *testing.T) {
	t.Parallel()
	const threshold = 1000
	p := newPair(t)
	for _, span := range []int64{1000, 60_000} {
		w, history, scope := newWorld(uint64(span), false, 1), [][2]int64{}, scopeOf(fmt.Sprint("span", span), window(span, upTo(1, threshold)))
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
			op := admitOp(id, meter.Amounts{meter.Tokens: tokens}, scope)
			if p.do(t, scope.Name, op); op.Outcome == meter.Done {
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

func TestSettledRequestsLeaveNothingInRedis(t *testing.T) {
	t.Parallel()
	p := newPair(t)
	var ops []*meter.Op
	for id := range 1000 {
		op := admitOp(id, meter.Amounts{}, scopeOf(fmt.Sprint("user", id), window(1000, nil), slots(5)))
		op.Lease, ops = 86_400_000, append(ops, op)
	}
	p.do(t, "w", ops...)
	if p.sweep(t, "w"); p.size(t) != 4000 {
		t.Fatalf("Redis holds %d things, want a head, runs, a reservation and a lease for each request", p.size(t))
	}
	for _, op := range ops {
		op.Verb, op.At, op.Actual = meter.Settle, op.Time, op.Amounts
	}
	p.do(t, "w", ops...)
	p.now += 2000
	if p.sweep(t, "w"); p.size(t) != 0 {
		t.Errorf("%d things are left", p.size(t))
	}
}

func TestRenewalsInOneCallEndAtTheLongest(t *testing.T) {
	t.Parallel()
	p, scope := newPair(t), scopeOf("one", slots(99))
	var renewals []*meter.Op
	for id := range 20 {
		p.want(t, meter.Done, admitOp(id, meter.Amounts{}, scope))
		for turn := range 3 {
			renewals = append(renewals, &meter.Op{Verb: meter.Renew, ID: meter.ID{byte(id)}, Lease: []int64{5000, 7000, 9000}[(id+turn)%3]})
		}
	}
	p.do(t, "w", renewals...)
	for _, step := range []struct {
		after int64
		due   int
	}{{8999, 0}, {1, 20}} {
		p.now += step.after
		for _, m := range []meter.Meter{p.inGo, p.inLua} {
			if due, err := m.Due(t.Context(), "w"); err != nil || len(due) != step.due {
				t.Errorf("%T: %d are due, want %d (%v)", m, len(due), step.due, err)
			}
		}
	}
}

func TestAfterTheClockStepsBackTimeGoesOnAndNoAllowanceIsFresh(t *testing.T) {
	t.Parallel()
	for _, step := range []time.Duration{2 * time.Second, time.Hour} {
		p, scope := newPair(t), scopeOf("one", window(60_000, upTo(0, 1)))
		p.want(t, meter.Done, admitOp(1, meter.Amounts{}, scope))
		p.now -= step.Milliseconds()
		p.want(t, meter.Denied, admitOp(2, meter.Amounts{}, scope))
		p.now += 59_000
		p.want(t, meter.Denied, admitOp(2, meter.Amounts{}, scope))
		p.now += 2000
		p.want(t, meter.Done, admitOp(2, meter.Amounts{}, scope))
		p.now += 200 * step.Milliseconds()
		for _, m := range []meter.Meter{p.inGo, p.inLua} {
			if ahead := m.Now().UnixMilli() - p.now; ahead != 0 {
				t.Errorf("%T is still %d ms ahead", m, ahead)
			}
		}
	}
}

func TestStateFromAClockThatWasDaysAheadIsDropped(t *testing.T) {
	t.Parallel()
	p, scope := newPair(t), scopeOf("one", window(60_000, upTo(0, 1)), slots(1))
	p.want(t, meter.Done, admitOp(1, meter.Amounts{}, scope))
	p.now -= 3 * 86_400_000
	op := admitOp(2, meter.Amounts{}, scope)
	if p.want(t, meter.Done, op); op.Time.Millis() != p.now {
		t.Errorf("the meter is %d ms ahead", op.Time.Millis()-p.now)
	}
}

func TestABadOperationFailsAlone(t *testing.T) {
	t.Parallel()
	p, good, bad := newPair(t), scopeOf("good", window(60_000, upTo(0, 9))), scopeOf("bad", window(60_000, upTo(0, 9)))
	bad.Counters[0].Limits[0].Gate = &meter.Gate{Counter: 7}
	for _, m := range []meter.Meter{p.inGo, p.inLua} {
		ops := []*meter.Op{admitOp(1, meter.Amounts{}, good), admitOp(2, meter.Amounts{}, good, bad), admitOp(3, meter.Amounts{}, good)}
		must(t, m.Do(t.Context(), "w", ops))
		if ops[0].Outcome != meter.Done || !guard.IsBug(ops[1].Err) || ops[2].Outcome != meter.Done || ops[2].RequestRoom.Remaining != 7 {
			t.Errorf("%T: the results are %+v, %+v and %+v", m, ops[0].Result, ops[1].Result, ops[2].Result)
		}
	}
}

// spoil overwrites a field, in whichever bin has it.
func (p *pair) spoil(t *testing.T, field, value string) {
	for bin := range 32 {
		key := fmt.Sprint("test:{w}:bin:", bin)
		if there, _ := p.conn.Do(t.Context(), p.conn.B().Hexists().Key(key).Field(field).Build()).AsBool(); there {
			must(t, p.conn.Do(t.Context(), p.conn.B().Hset().Key(key).FieldValue().FieldValue(field, value).Build()).Error())
			return
		}
	}
	t.Fatalf("no bin has %q", field)
}

func TestASpoiltValueInRedisHarmsOnlyItselfAndHeals(t *testing.T) {
	t.Parallel()
	p, good, bad := newPair(t), scopeOf("good", window(60_000, nil), slots(9)), scopeOf("bad", window(60_000, nil), slots(9))
	do := func(ops ...*meter.Op) []*meter.Op { must(t, p.inLua.Do(t.Context(), "w", ops)); return ops }
	first := do(admitOp(1, meter.Amounts{}, good), admitOp(2, meter.Amounts{}, bad), admitOp(3, meter.Amounts{}))
	p.spoil(t, "bad", "junk")
	p.spoil(t, "\x01"+string(first[2].ID[:]), "junk")

	if ops := do(admitOp(4, meter.Amounts{}, bad), admitOp(5, meter.Amounts{}, good)); !guard.IsBug(ops[0].Err) || ops[1].Outcome != meter.Done {
		t.Errorf("the results are %+v and %+v", ops[0].Result, ops[1].Result)
	}
	p.now += 1000
	if due, err := p.inLua.Due(t.Context(), "w"); err != nil || len(due) != 3 {
		t.Errorf("%d are due, want all that can be read (%v)", len(due), err)
	}
	if p.sweep(t, "w"); do(admitOp(4, meter.Amounts{}, bad))[0].Outcome != meter.Done {
		t.Error("the sweep has not dropped the record")
	}
}

func TestAnEvictedKeyIsNoticed(t *testing.T) {
	t.Parallel()
	for _, pattern := range []string{"*:bin:*", "*:leases:*", "*:counters"} {
		p := newPair(t)
		quota := scopeOf("quota", meter.Counter{Kind: meter.Period, Measures: [2]meter.Measure{meter.Requests}, Start: worldStart, End: 2 * worldStart, Since: worldStart + 1000, Limits: upTo(0, 1)})
		p.want(t, meter.Done, admitOp(1, meter.Amounts{}, quota))
		keys, err := p.conn.Do(t.Context(), p.conn.B().Keys().Pattern(pattern).Build()).AsStrSlice()
		must(t, err)
		must(t, p.conn.Do(t.Context(), p.conn.B().Del().Key(keys...).Build()).Error())
		p.now += 2000
		if strings.Contains(pattern, "leases") {
			_, err = p.inLua.Due(t.Context(), "w")
		}
		op := admitOp(2, meter.Amounts{}, quota)
		if must(t, err); p.inLua.Do(t.Context(), "w", []*meter.Op{op}) != nil || op.Outcome != meter.NeedsBase {
			t.Errorf("without %s: %+v", pattern, op.Result)
		}
	}
}
