package main

import (
	"context"
	"errors"
	"os"
	"path/filepath"
	"runtime/pprof"
	"syscall"
	"time"

	"github.com/shirou/gopsutil/v4/cpu"
	"github.com/shirou/gopsutil/v4/process"
)

// The figures of a run. Latency and CPU are in microseconds, and CPU is for each decision.
const (
	rate = iota
	p50
	p99
	serverCPU
	redisCPU
	// machineCPU is that of every process, and idleShare the percentage of the cores' time that none used.
	machineCPU
	idleShare
	serverMiB
	redisMiB
	// These two divide all of Redis's data, so each tells only where the other kind is scarce.
	bytesPerScope
	bytesPerReservation
	startSeconds
	figureCount
)

type figures [figureCount]float64

func (s *scenario) measure(ctx context.Context, o options) (f figures, err error) {
	if s.instead != nil {
		return s.instead(ctx)
	}
	when := timing{warmUp: o.warmUp, length: o.length}
	if s.timing != nil {
		when = *s.timing
	}
	var serverProfile string
	if o.profile != "" {
		serverProfile = filepath.Join(o.profile, s.key()+".server.pprof")
	}
	t, err := s.start(ctx, serverProfile)
	if err != nil {
		return f, err
	}
	defer func() { err = errors.Join(err, t.finish(&f)) }()
	profile := func() error { return nil }
	if t.profiled {
		file, err := os.Create(filepath.Join(o.profile, s.key()+".bench.pprof"))
		if err != nil {
			return f, err
		}
		profile = profiler(t.servers[0], file)
	}
	if when.atSecond > 0 {
		sleep(ctx, time.Duration((60+when.atSecond-time.Now().Second())%60)*time.Second)
	}

	var marks []usage
	var markErr error
	told, latencies, err := drive(ctx, t, s.load, when.warmUp, when.length, func() {
		now, err := usageOf(ctx, t)
		marks, markErr = append(marks, now), errors.Join(markErr, err, profile())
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
	f[serverCPU], f[redisCPU] = (after.serverSeconds-before.serverSeconds)*1e6/decisions, (after.redisSeconds-before.redisSeconds)*1e6/decisions
	busy, idle := after.busySeconds-before.busySeconds, after.idleSeconds-before.idleSeconds
	f[machineCPU], f[idleShare] = busy*1e6/decisions, 100*idle/(busy+idle)
	f[serverMiB], f[redisMiB] = after.serverMiB, after.redisMiB
	return f, t.verify(ctx, told)
}

// profiler returns a function whose first call starts the CPU profiles of a server and of this
// process, and whose second ends them.
func profiler(server int32, own *os.File) func() error {
	started := false
	return func() error {
		if started = !started; started {
			return errors.Join(syscall.Kill(int(server), syscall.SIGUSR1), pprof.StartCPUProfile(own))
		}
		err := syscall.Kill(int(server), syscall.SIGUSR2)
		pprof.StopCPUProfile()
		return errors.Join(err, own.Close())
	}
}

// usage is CPU time so far, the servers' resident memory, and the memory that Redis has allocated.
type usage struct {
	at                          time.Time
	serverSeconds, redisSeconds float64
	busySeconds, idleSeconds    float64
	serverMiB, redisMiB         float64
}

func usageOf(ctx context.Context, t *target) (u usage, err error) {
	u.at = time.Now()
	machine, err := cpu.TimesWithContext(ctx, false)
	if err != nil {
		return u, err
	}
	for _, all := range machine {
		u.busySeconds += all.User + all.Nice + all.System + all.Irq + all.Softirq
		u.idleSeconds += all.Idle + all.Iowait
	}
	for _, pid := range t.servers {
		p := &process.Process{Pid: pid}
		times, timesErr := p.Times()
		memory, memoryErr := p.MemoryInfo()
		if err := errors.Join(timesErr, memoryErr); err != nil {
			return u, err
		}
		u.serverSeconds += times.User + times.System
		u.serverMiB += float64(memory.RSS) / (1 << 20)
	}
	if t.redis != nil {
		u.redisSeconds, u.redisMiB, err = t.redis.usage(ctx)
		u.redisMiB /= 1 << 20
	}
	return u, err
}
