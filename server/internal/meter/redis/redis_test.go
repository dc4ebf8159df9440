package redis

import (
	"fmt"
	"log/slog"
	"math/rand/v2"
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/weir-limits/weir/server/internal/meter"
	"github.com/weir-limits/weir/server/internal/meter/state"
	"github.com/weir-limits/weir/server/internal/redisconn"
	"github.com/weir-limits/weir/server/internal/testenv"
)

func dial(t testing.TB) *redisconn.Conn {
	conn, err := redisconn.Dial(t.Context(), testenv.RedisURL(t), true, slog.Default())
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(conn.Close)
	return conn
}

func minute(limits ...meter.Limit) meter.Counter {
	return meter.Counter{Kind: meter.Window, Span: 60_000, Measures: [2]meter.Measure{meter.Requests, meter.Tokens}, Limits: limits}
}

func TestWorkPastOneCallsSizeIsSplitAndStaysInOrder(t *testing.T) {
	const room = 700
	shape := &meter.Shape{Counters: []meter.Counter{minute(meter.Limit{Size: meter.Size{Threshold: room, Capacity: room}})}}
	ops := make([]*meter.Op, 1000)
	for i := range ops {
		ops[i] = &meter.Op{Verb: meter.Admit, ID: meter.ID{byte(i), byte(i >> 8)}, Until: 1 << 50, Lease: 1000, Amounts: meter.Amounts{meter.Requests: 1}, Scopes: []meter.Scope{{Name: "shared", Shape: shape}}}
		for own := 0; i%10 == 0 && own < 200 || i > 500 && own < 12; own++ {
			ops[i].Scopes = append(ops[i].Scopes, meter.Scope{Name: fmt.Sprint("own ", i, " ", own), Shape: shape})
		}
	}
	if err := New(dial(t), "test:", func() time.Time { return time.Unix(1e9, 0) }).Do(t.Context(), "w", ops); err != nil {
		t.Fatal(err)
	}
	for i, op := range ops {
		if (op.Outcome == meter.Done) != (i < room) || op.RequestRoom.Remaining != int64(max(0, room-1-i)) {
			t.Fatalf("operation %d: %+v", i, op.Result)
		}
	}
}

// FuzzStoredValues checks that any bytes are safe to read, as either format, and that a reservation that
// can be read is written back the same.
func FuzzStoredValues(f *testing.F) {
	held := &open{Reservation: meter.Reservation{At: 1 << 50, Expires: 1 << 40, Payload: []byte("claim")}, slots: []string{"a", "用户"}}
	f.Add("mg\x00\x01a\x00\x01", held.pack())
	f.Add("bg\x00\x01a\x00owner", "\x00")
	head, runs := packRecord(&state.Record{Slots: 2, Windows: []state.Window{{Label: meter.WindowLabel, Log: []state.Entry{{}}}}})
	f.Add(head, runs)
	f.Fuzz(func(t *testing.T, name, value string) {
		old := newFormat1()
		_, _ = old.addCounter(name, value), old.addSlot(value)
		_, _ = old.addReservation(name, value)
		for _, r := range old.finish() {
			head, runs := packRecord(r)
			if _, err := isDead(head, runs, 0); err != nil && len(runs) < 1<<16 {
				t.Errorf("an imported record cannot be read: %v", err)
			}
		}
		_, _ = isDead(name, value, 0)
		_, _ = parseShared([]byte(value))
		if first, _ := parseOpen(meter.ID{}, value); first != nil && first.At < 1<<53 && first.At > 0 && first.Expires < 1<<53 && first.Expires > 0 {
			if second, err := parseOpen(meter.ID{}, first.pack()); err != nil || !reflect.DeepEqual(first, second) {
				t.Errorf("%+v came back as %+v (%v)", first, second, err)
			}
		}
	})
}

// BenchmarkScript reports Redis's own time for a request on five layers, by the policy, by whether the
// request is settled, and by the size of the call. The clock moves as under 40,000 requests a second.
func BenchmarkScript(b *testing.B) {
	size := meter.Size{Threshold: 1e12, Capacity: 1e12}
	rates, slots := minute(meter.Limit{Size: size}, meter.Limit{Size: size, Lane: 1}), meter.Counter{Kind: meter.Slots, Measures: [2]meter.Measure{meter.Requests}, Limits: []meter.Limit{{Size: size}}}
	budget := meter.Counter{Kind: meter.Period, Measures: [2]meter.Measure{meter.Cost}, End: 3e12, Since: 3e12, Limits: []meter.Limit{{Size: size, Watch: size.Capacity}}}
	buckets := minute(meter.Limit{Size: size, Algorithm: meter.TokenBucket}, meter.Limit{Size: size, Lane: 1, Gauge: 1, Algorithm: meter.TokenBucket})
	for _, policy := range []struct {
		name     string
		counters []meter.Counter
	}{{"plain", []meter.Counter{rates}}, {"full", []meter.Counter{rates, slots, budget}}, {"buckets", []meter.Counter{buckets, slots, budget}}} {
		for _, work := range []string{"admit", "cycle"} {
			for _, batch := range []int{1, 85} {
				b.Run(fmt.Sprint(policy.name, "/", work, "/", batch), func(b *testing.B) {
					benchmark(b, &meter.Shape{Counters: policy.counters}, batch, work == "cycle")
				})
			}
		}
	}
}

func benchmark(b *testing.B, shape *meter.Shape, batch int, settles bool) {
	conn, now := dial(b), time.Unix(1.8e9, 0)
	m, random, ops := New(conn, "bench:", func() time.Time { return now }), rand.New(rand.NewPCG(1, 1)), make([]*meter.Op, batch)
	var names [5][]string
	for user := range 10_000 {
		for layer, scope := range []int{0, user / 10 % 10, user / 10 % 100, user / 10, user} {
			names[layer] = append(names[layer], fmt.Sprintf("c%d%015d", layer, scope))
		}
	}
	for i := range ops {
		ops[i] = &meter.Op{Until: 1 << 50, Lease: 300_000, Payload: make([]byte, 50), Scopes: make([]meter.Scope, len(names)),
			Amounts: meter.Amounts{meter.Requests: 1, meter.Tokens: 500, meter.Cost: 900}, Actual: meter.Amounts{meter.Requests: 1, meter.Tokens: 400, meter.Cost: 700}}
	}
	do := func() {
		if err := m.Do(b.Context(), "w", ops); err != nil || ops[0].Outcome != meter.Done {
			b.Fatal(err, ops[0].Result)
		}
	}
	for b.Loop() {
		now = now.Add(time.Duration(batch) * 25 * time.Microsecond)
		for _, op := range ops {
			op.Verb, op.ID = meter.Admit, meter.ID(appendLittle(appendLittle(nil, random.Int64(), 8), 0, 4))
			for layer, user := 0, random.IntN(10_000); layer < len(names); layer++ {
				op.Scopes[layer] = meter.Scope{Name: names[layer][user], Shape: shape}
			}
		}
		if do(); settles {
			for _, op := range ops {
				op.Verb, op.At = meter.Settle, op.Time
			}
			do()
		}
	}
	stats, _ := conn.Do(b.Context(), conn.B().Info().Section("cpu").Build()).ToString()
	var seconds float64
	for _, name := range []string{"used_cpu_user:", "used_cpu_sys:"} {
		var part float64
		if _, err := fmt.Sscan(stats[strings.Index(stats, name)+len(name):], &part); err != nil {
			b.Fatal(err)
		}
		seconds += part
	}
	b.ReportMetric(seconds*1e6/float64(b.N*batch), "redis-µs/request")
}
