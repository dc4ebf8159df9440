package redis

import (
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/redis/rueidis"

	"github.com/weir-limits/weir/server/internal/core/meter"
	"github.com/weir-limits/weir/server/internal/store/redisconn"
)

// BenchmarkScript reports Redis's own time for a request on five layers, by the policy, by what becomes of
// the request, and by the size of the call. The clock moves as under 20,000 requests a second.
func BenchmarkScript(b *testing.B) {
	size := meter.Size{Threshold: 1e12, Capacity: 1e12}
	rates, slots := minute(meter.Limit{Size: size}, meter.Limit{Size: size, Lane: 1}), meter.Counter{Kind: meter.Slots, Measures: [2]meter.Measure{meter.Requests}, Limits: []meter.Limit{{Size: size}}}
	budget := meter.Counter{Kind: meter.Period, Measures: [2]meter.Measure{meter.Cost}, End: 3e12, Since: 3e12, Limits: []meter.Limit{{Size: size, Watch: size.Capacity}}}
	buckets := minute(meter.Limit{Size: size, Algorithm: meter.TokenBucket}, meter.Limit{Size: size, Lane: 1, Gauge: 1, Algorithm: meter.TokenBucket})
	split := minute(meter.Limit{Size: size}, meter.Limit{Size: size, Lane: 1})
	split.Measures = [2]meter.Measure{meter.InputTokens, meter.OutputTokens}
	b.Run("bare/admit/85", func(b *testing.B) { benchmarkBare(b, 85) })
	for _, policy := range []struct {
		name     string
		counters []meter.Counter
	}{
		{"plain", []meter.Counter{rates}}, {"full", []meter.Counter{rates, slots, budget}},
		{"buckets", []meter.Counter{buckets, slots, budget}}, {"split", []meter.Counter{rates, split, slots, budget}},
	} {
		for _, work := range []string{"admit", "cycle", "later"} {
			for _, batch := range []int{1, 85} {
				b.Run(fmt.Sprint(policy.name, "/", work, "/", batch), func(b *testing.B) {
					benchmark(b, &meter.Shape{Counters: policy.counters}, batch, work)
				})
			}
		}
	}
}

// traffic makes requests from 10,000 end users under 1,000 keys, 100 teams, 10 groups and one org.
type traffic struct {
	*rand.Rand
	shape *meter.Shape
}

func (t traffic) admit() *meter.Op {
	op, user := &meter.Op{
		Verb: meter.Admit, ID: meter.ID(appendLittle(appendLittle(nil, t.Int64(), 8), 0, 4)), Until: 1 << 50, Lease: 300_000, Payload: make([]byte, 50),
		Amounts: meter.Amounts{meter.Requests: 1, meter.Tokens: 500, meter.InputTokens: 200, meter.OutputTokens: 300, meter.Cost: 900},
		Actual:  meter.Amounts{meter.Requests: 1, meter.Tokens: 400, meter.InputTokens: 200, meter.OutputTokens: 200, meter.Cost: 700},
	}, t.IntN(10_000)
	for layer, scope := range []int{0, user / 10 % 10, user / 10 % 100, user / 10, user} {
		op.Scopes = append(op.Scopes, meter.Scope{Name: fmt.Sprintf("c%d%015d", layer, scope), Shape: t.shape})
	}
	return op
}

// benchmark leaves its requests open, settles them at once in a cycle, or settles them later: each after a
// time of its own, two seconds on average.
func benchmark(b *testing.B, shape *meter.Shape, batch int, work string) {
	conn, now := dial(b), time.Unix(1.8e9, 0)
	m, source := New(conn, "bench:", func() time.Time { return now }), traffic{rand.New(rand.NewPCG(1, 1)), shape}
	do := func(ops []*meter.Op) {
		if err := m.Do(b.Context(), "w", ops); err != nil || ops[0].Outcome != meter.Done {
			b.Fatal(err, ops[0].Result)
		}
	}
	var open []*meter.Op
	keep := 40_000 * int(flag(work == "later"))
	measure(b, conn, batch, func(batch int) {
		now = now.Add(time.Duration(batch) * 50 * time.Microsecond)
		ops := make([]*meter.Op, batch)
		for i := range ops {
			ops[i] = source.admit()
		}
		if do(ops); work == "admit" {
			return
		}
		for _, op := range ops {
			op.Verb, op.At, open = meter.Settle, op.Time, append(open, op)
		}
		for ops = ops[:0]; len(open) > keep; open = open[:len(open)-1] {
			i := source.IntN(len(open))
			ops, open[i] = append(ops, open[i]), open[len(open)-1]
		}
		if len(ops) > 0 {
			do(ops)
		}
	})
}

// bareScript gives Redis the least that any script must: it reads and writes back a head for each scope,
// stores each reservation, and files its lease. It works nothing out, and keeps no logs.
var bareScript = rueidis.NewLuaScript(`
local scopes, writes, leases = tonumber(ARGV[3]), {}, {}
local stored = redis.call('HMGET', KEYS[1], unpack(ARGV, 4))
for i = 1, #stored do
  writes[2 * i - 1], writes[2 * i] = ARGV[i + 3], i <= scopes and (stored[i] or string.rep('h', 88)) or ARGV[1]
  if i > scopes then
    leases[#leases + 1], leases[#leases + 2] = ARGV[2], ARGV[i + 3]
  end
end
redis.call('HSET', KEYS[1], unpack(writes))
redis.call('ZADD', KEYS[2], unpack(leases))
return stored`)

func benchmarkBare(b *testing.B, batch int) {
	conn, source, lease := dial(b), traffic{Rand: rand.New(rand.NewPCG(1, 1))}, int64(1.8e12)
	step := func(batch int) {
		scopes, reservations := map[string]bool{}, []string{}
		for range batch {
			op := source.admit()
			reservations = append(reservations, reservationName(op.ID))
			for _, scope := range op.Scopes {
				scopes[scope.Name] = true
			}
		}
		lease++
		args := slices.Concat([]string{strings.Repeat("r", 180), itoa(lease), strconv.Itoa(len(scopes))}, slices.Collect(maps.Keys(scopes)), reservations)
		if err := bareScript.Exec(b.Context(), conn, []string{"{bare}:bin", "{bare}:leases"}, args).Error(); err != nil {
			b.Fatal(err)
		}
	}
	measure(b, conn, batch, step)
}

// measure warms up for two and a half seconds of traffic, and then reports Redis's time for each request.
func measure(b *testing.B, conn *redisconn.Conn, batch int, step func(batch int)) {
	for range 200 {
		step(maxOps)
	}
	start := redisSeconds(b, conn)
	for b.Loop() {
		step(batch)
	}
	b.ReportMetric((redisSeconds(b, conn)-start)*1e6/float64(b.N*batch), "redis-µs/request")
}

func redisSeconds(b *testing.B, conn *redisconn.Conn) (seconds float64) {
	stats, _ := conn.Do(b.Context(), conn.B().Info().Section("cpu").Build()).ToString()
	for _, name := range []string{"used_cpu_user:", "used_cpu_sys:"} {
		var part float64
		if _, err := fmt.Sscan(stats[strings.Index(stats, name)+len(name):], &part); err != nil {
			b.Fatal(err)
		}
		seconds += part
	}
	return seconds
}
