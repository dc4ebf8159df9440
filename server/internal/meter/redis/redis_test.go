package redis

import (
	"fmt"
	"log/slog"
	"math/rand/v2"
	"strings"
	"testing"
	"time"

	"github.com/weir-limits/weir/server/internal/meter"
	"github.com/weir-limits/weir/server/internal/redisconn"
	"github.com/weir-limits/weir/server/internal/testenv"
)

func TestWorkPastOneCallsSizeIsSplitAndStaysInOrder(t *testing.T) {
	conn, err := redisconn.Dial(t.Context(), testenv.RedisURL(t), true, slog.Default())
	if err != nil {
		t.Fatal(err)
	}
	defer conn.Close()
	const room = 700
	shape := &meter.Shape{Kind: meter.Window, Span: 60_000, Measures: [2]meter.Measure{meter.Requests, meter.Tokens}, Limits: []meter.Limit{{Size: meter.Size{Threshold: room, Capacity: room}}}}
	ops := make([]*meter.Op, 1000)
	for i := range ops {
		ops[i] = &meter.Op{Verb: meter.Admit, ID: meter.ID{byte(i), byte(i >> 8)}, Until: 1 << 50, Lease: 1000, Amounts: meter.Amounts{meter.Requests: 1}, Counters: []meter.Counter{{Name: "shared", Shape: shape}}}
		for own := 0; i%100 == 0 && own < 900 || i > 500 && own < 12; own++ {
			ops[i].Counters = append(ops[i].Counters, meter.Counter{Name: fmt.Sprint(i, " ", own), Shape: shape})
		}
	}
	if err := New(conn, "test:", func() time.Time { return time.Unix(1e9, 0) }).Do(t.Context(), "w", ops); err != nil {
		t.Fatal(err)
	}
	for i, op := range ops {
		if (op.Outcome == meter.Done) != (i < room) || op.RequestRoom.Remaining != int64(max(0, room-1-i)) {
			t.Fatalf("operation %d: %+v", i, op.Result)
		}
	}
}

// BenchmarkScript reports Redis's own time for an admission on five layers, by the size of the call.
func BenchmarkScript(b *testing.B) {
	size := meter.Size{Threshold: 1e12, Capacity: 1e12}
	shape := &meter.Shape{Kind: meter.Window, Span: 60_000, Measures: [2]meter.Measure{meter.Requests, meter.Tokens}, Limits: []meter.Limit{{Size: size}, {Size: size, Lane: 1}}}
	for _, batch := range []int{1, 100} {
		b.Run(fmt.Sprint(batch), func(b *testing.B) {
			conn, err := redisconn.Dial(b.Context(), testenv.RedisURL(b), true, slog.Default())
			if err != nil {
				b.Fatal(err)
			}
			defer conn.Close()
			m, random, ops := New(conn, "bench:", nil), rand.New(rand.NewPCG(1, 1)), make([]*meter.Op, batch)
			for b.Loop() {
				for i := range ops {
					ops[i] = &meter.Op{Verb: meter.Admit, Until: 1 << 50, Lease: 300_000, Payload: make([]byte, 40), Amounts: meter.Amounts{meter.Requests: 1, meter.Tokens: 500}}
					copy(ops[i].ID[:], fmt.Sprintf("%x", random.Uint64()))
					user := random.IntN(10_000)
					for layer, scope := range []int{0, user / 10 % 10, user / 10 % 100, user / 10, user} {
						ops[i].Counters = append(ops[i].Counters, meter.Counter{Name: fmt.Sprintf("%d%018d", layer, scope), Shape: shape})
					}
				}
				if err := m.Do(b.Context(), "w", ops); err != nil || ops[0].Outcome != meter.Done {
					b.Fatal(err, ops[0].Outcome)
				}
			}
			stats, _ := conn.Do(b.Context(), conn.B().Info().Section("cpu").Build()).ToString()
			_, stats, _ = strings.Cut(stats, "used_cpu_user:")
			var seconds float64
			if _, err := fmt.Sscan(stats, &seconds); err != nil {
				b.Fatal(err)
			}
			b.ReportMetric(seconds*1e6/float64(b.N*batch), "redis-user-µs/decision")
		})
	}
}
