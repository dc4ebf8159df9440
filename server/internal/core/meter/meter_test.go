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

	"github.com/weir-limits/weir/server/internal/core/meter"
	"github.com/weir-limits/weir/server/internal/core/meter/memory"
	"github.com/weir-limits/weir/server/internal/core/meter/redis"
	"github.com/weir-limits/weir/server/internal/store/redisconn"
	"github.com/weir-limits/weir/server/internal/test/testenv"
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
	p := &pair{conn: conn}
	p.restart(worldStart)
	return p
}

// restart makes new meters, which have not seen a later time.
func (p *pair) restart(now int64) {
	p.now = now
	clock := func() time.Time { return time.UnixMilli(p.now) }
	p.inGo, p.inLua = memory.New(clock), redis.New(p.conn, "test:", clock)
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
		if len(op.Notes)+len(copies[i].Notes) == 0 {
			op.Notes, copies[i].Notes = nil, nil
		}
		must(t, copies[i].Err)
		if !reflect.DeepEqual(op.Result, copies[i].Result) {
			t.Fatalf("%s: the meters differ on %s\n Go: %+v\nLua: %+v", workspace, describe(op), op.Result, copies[i].Result)
		}
	}
}

func describe(op *meter.Op) string {
	text := fmt.Sprintf("verb %d, flags %d, amounts %v, actual %v", op.Verb, op.Flags, op.Amounts, op.Actual)
	for _, c := range flatten(op) {
		text += fmt.Sprintf("\n  %s span %d %+v", c.Name, c.Span, c.Limits)
	}
	return text
}

// run drives both meters with a world's operations, in batches, and shows each result to check.
func (p *pair) run(t *testing.T, name string, w *world, check func(op *meter.Op)) {
	p.restart(w.now)
	p.do(t, name, &meter.Op{Verb: meter.Forget})
	for range 120 {
		w.tick()
		p.now = w.now
		ops := w.batch()
		p.do(t, name, ops...)
		for _, op := range ops {
			check(op)
			w.learn(op)
		}
		if w.chance(3) {
			p.sweep(t, name)
		}
	}
}

func (p *pair) sweep(t *testing.T, workspace string) {
	for _, m := range []meter.Meter{p.inGo, p.inLua} {
		// A call sweeps one of Redis's bins.
		for calls, more := 0, true; more || calls < 32; calls++ {
			var err error
			more, err = m.Sweep(t.Context(), workspace)
			must(t, err)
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
	for _, c := range flatten(op) {
		m.forget(c, now)
	}
	want, full := meter.Done, []meter.Place(nil)
	switch op.Verb {
	case meter.Admit:
		want, full = m.admit(op, now)
	case meter.Grow:
		want, full = m.grow(op, now)
	case meter.Settle:
		want = m.settle(op, now)
	case meter.Renew, meter.Release, meter.Forget:
		want = m.amend(op, now)
	}
	if op.Outcome != want {
		return fmt.Sprint("the model's outcome is ", want, " at ", full)
	}
	for _, r := range op.Readings {
		c := counterAt(op, r.Place)
		if room := m.room(c, c.Limits[r.Limit], m.size(c, c.Limits[r.Limit], now), now, now); room != r.Remaining {
			return fmt.Sprint("the model has room for ", room, " at ", r.Place)
		}
		if open := m.sum(c, 1, func(event) bool { return true }); c.Kind == meter.Period && open != r.Open {
			return fmt.Sprint("the model has ", open, " open at ", r.Place)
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
		c := counterAt(op, place)
		limit := c.Limits[place.Limit]
		fits, _ := m.fits(c, limit, need(op, c, limit), now, now+wait)
		return fits
	}
	blocker, wait := op.Blocker.Place, op.Blocker.Wait
	switch {
	case !slices.Contains(full, blocker):
		return fmt.Sprint("the model's full limits are ", full)
	case op.Blocker.Held != m.onlyHeld(op, counterAt(op, blocker)) || op.Blocker.Held && wait > meter.SlotWait:
		return "the model differs on whether open reservations alone are in the way"
	case op.Verb == meter.Grow:
		return ""
	case wait == meter.Never && fitsAfter(blocker, 1e9):
		return "the request fits in the end"
	case wait == meter.Never:
		return ""
	case counterAt(op, blocker).Kind != meter.Slots && fitsAfter(blocker, wait-1):
		return "the request fits before its wait is over"
	}
	for _, place := range full {
		c := counterAt(op, place)
		// The wait for a slot or for held room is a hint, and a burst may be over again by the time that another limit clears.
		excused := c.Kind == meter.Slots && wait >= meter.SlotWait || m.onlyHeld(op, c) || place != blocker && c.Limits[place.Limit].Burst != nil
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
		p.run(t, name, newWorld(seed, true, 200, 1<<31, 4e9), func(op *meter.Op) { seen[op.Outcome] = true })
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
	for _, outcome := range []meter.Outcome{meter.OldVersion, meter.WrongTime, meter.NeedsBase} {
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
