package main

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/shirou/gopsutil/v4/process"
)

// The figures of a run. Times are in microseconds; CPU is for each decision.
const (
	rate = iota
	p50
	p99
	serverCPU
	redisCPU
	serverMiB
	redisMiB
	bytesPerCounter
	bytesPerReservation
	figureCount
)

type figures [figureCount]float64

// scenario is a load on a system.
type scenario struct {
	// name begins with a key that the report's ratios refer to, and a colon.
	name string
	load
	start func(context.Context) (*target, error)
	// longWarmUp, if set, replaces the usual one, and the scenario runs only once.
	longWarmUp time.Duration
	runs       []figures
}

// scenarios lists what can be run with the peers that were named. Weir and its peers alternate.
func scenarios(o options, lab *lab) (all []*scenario) {
	busy := load{keys: baseKeys, callers: 256}
	single, paced := load{keys: baseKeys, callers: 1}, load{keys: baseKeys, callers: 256, perSecond: 2000}
	add := func(name string, l load, start func(context.Context) (*target, error)) *scenario {
		all = append(all, &scenario{name: name, load: l, start: start})
		return all[len(all)-1]
	}
	envoys := func(key, words string, l load) {
		for _, address := range o.envoys {
			add(fmt.Sprintf("%s: Envoy at %s, %s", key, address, words), l, envoy(address, o.envoyRedis, o.warmUp+o.length))
		}
	}

	add("sdk: Go SDK, Redis, 256 callers", busy, lab.weir(setup{keys: baseKeys}, sdkAdmit))
	envoys("envoy", "256 callers", busy)
	add("unary: Unary gRPC, Redis, 256 callers", busy, lab.weir(setup{keys: baseKeys}, grpcAdmit))
	add("idle: Connect handler that does nothing", busy, idle)
	add("sdk-1: Go SDK, Redis, one caller", single, lab.weir(setup{keys: baseKeys}, sdkAdmit))
	envoys("envoy-1", "one caller", single)
	add("unary-1: Unary gRPC, Redis, one caller", single, lab.weir(setup{keys: baseKeys}, grpcAdmit))
	add("idle-1: Connect handler that does nothing, one caller", single, idle)
	add("sdk-paced: Go SDK, Redis, 2,000 arrivals a second", paced, lab.weir(setup{keys: baseKeys}, sdkAdmit))
	envoys("envoy-paced", "2,000 arrivals a second", paced)
	add("embedded: Go SDK, embedded, 256 callers", busy, lab.weir(setup{keys: baseKeys, embedded: true}, sdkAdmit))
	if o.gubernator != "" {
		for _, batch := range []int{1, 8, 64} {
			add(fmt.Sprintf("gubernator: Gubernator, %d a call, 256 in flight", batch), load{keys: baseKeys, callers: 256 / batch, batch: batch}, gubernator(o.gubernator))
		}
	}
	add("cycle: Admit and Settle, Go SDK, PostgreSQL and Redis", busy, lab.weir(setup{keys: baseKeys, settles: true}, sdkCycle))
	add("storm: Denials from one key, Go SDK, Redis", load{keys: 1, callers: 256}, lab.weir(setup{keys: 1, keyRPM: 100}, sdkAdmit))
	add("wide: 10,000 keys and 100,000 end users", load{keys: 10 * baseKeys, callers: 256}, lab.weir(setup{keys: 10 * baseKeys}, sdkAdmit))
	add("crowded: 1,500,000 reservations open at the start", busy, lab.weir(setup{keys: baseKeys, open: 1_500_000}, sdkAdmit))
	// By its end every window's log is full. It must end within a minute, for its counters to be checked.
	add("minute: Go SDK, Redis, 256 callers, after 50 s of that load", busy, lab.weir(setup{keys: baseKeys}, sdkAdmit)).longWarmUp = 50 * time.Second
	return all
}

func (s *scenario) measure(ctx context.Context, o options) (f figures, err error) {
	t, err := s.start(ctx)
	if err != nil {
		return f, err
	}
	defer func() { err = errors.Join(err, t.finish(&f)) }()
	if s.longWarmUp > 0 {
		o.warmUp, o.length = s.longWarmUp, 5*time.Second
	}

	var marks []usage
	var markErr error
	told, latencies, err := drive(ctx, t, s.load, o.warmUp, o.length, func() {
		now, err := usageOf(t)
		marks, markErr = append(marks, now), errors.Join(markErr, err)
	})
	if err = errors.Join(err, markErr, ctx.Err()); err != nil {
		return f, err
	}
	if len(latencies) == 0 {
		return f, errors.New("no call was answered")
	}
	before, after, decisions := marks[0], marks[1], float64(len(latencies)*max(1, s.batch))
	f[rate] = decisions / after.at.Sub(before.at).Seconds()
	f[p50], f[p99] = float64(latencies[len(latencies)/2].Microseconds()), float64(latencies[len(latencies)*99/100].Microseconds())
	f[serverCPU], f[redisCPU] = (after.seconds[0]-before.seconds[0])*1e6/decisions, (after.seconds[1]-before.seconds[1])*1e6/decisions
	f[serverMiB], f[redisMiB] = after.mib[0], after.mib[1]
	return f, t.verify(ctx, told)
}

// usage is the CPU time and resident memory of the server, and then of Redis.
type usage struct {
	at           time.Time
	seconds, mib [2]float64
}

func usageOf(t *target) (usage, error) {
	u := usage{at: time.Now()}
	for i, pid := range []int32{t.server, t.redis} {
		if pid == 0 {
			continue
		}
		p := &process.Process{Pid: pid}
		times, timesErr := p.Times()
		memory, memoryErr := p.MemoryInfo()
		if err := errors.Join(timesErr, memoryErr); err != nil {
			return u, err
		}
		u.seconds[i], u.mib[i] = times.User+times.System, float64(memory.RSS)/(1<<20)
	}
	return u, nil
}

// compare fails unless a system's counters hold what its callers were told.
func compare(counted, told *tally) error {
	if counted.requests != told.requests || counted.tokens != told.tokens || counted.denied != told.denied {
		return fmt.Errorf("the counters hold %+v, and the callers were told %+v", *counted, *told)
	}
	return nil
}
