package main

import (
	"context"
	"fmt"
	"strings"
	"time"
)

// starter readies a system for one run. If profile is not empty, Weir writes a CPU profile to that file.
type starter func(ctx context.Context, profile string) (*target, error)

// scenario is a load on a system, or a measurement of its own.
type scenario struct {
	// name begins with a key that the report's ratios refer to, and a colon.
	name string
	load
	start starter
	// timing, if set, replaces that of the flags, and the scenario runs only once.
	timing *timing
	// instead, if set, is all that the scenario does, and it runs only once.
	instead func(context.Context) (figures, error)
	// baseline, if set, runs next to the scenario, and stands in for "full" in its ratios. The host's speed
	// drifts too much for runs that are minutes apart to be compared.
	baseline *scenario
	// repeat marks such a baseline.
	repeat bool
	runs   []figures
}

// timing is when a run's load begins, and how long its parts last. Together they must stay under a
// minute, for the windows to be checked.
type timing struct {
	// atSecond, if set, is the second of the clock's minute at which the load begins.
	atSecond       int
	warmUp, length time.Duration
}

var (
	// By the end of this one every window's log is full.
	afterAMinute = &timing{warmUp: 50 * time.Second, length: 5 * time.Second}
	// By the end of this one's warm-up, each Admit is followed by the Settle of an earlier one.
	onceSettling = &timing{warmUp: 6 * time.Second, length: 6 * time.Second}
	// Analytics folds a minute's rows 15 s after its end. This one writes 20 s of rows in one minute and
	// measures the 20 s in which they are folded, so folding takes the share that it has under steady load.
	whileFolding = &timing{atSecond: 40, warmUp: 34 * time.Second, length: 20 * time.Second}
)

func (s *scenario) key() string {
	key, _, _ := strings.Cut(s.name, ":")
	return key
}

func (s *scenario) words() string { return s.name[len(s.key())+2:] }

// scenarios lists what can be run with the peers that were named. Weir and its peers alternate.
func scenarios(o options, lab *lab) (all []*scenario) {
	base := population{baseKeys, baseEndUsers}
	busy, single, paced := load{population: base, callers: 256}, load{population: base, callers: 1}, load{population: base, callers: 256, perSecond: 2000}
	add := func(name string, l load, start starter) *scenario {
		all = append(all, &scenario{name: name, load: l, start: start})
		return all[len(all)-1]
	}
	envoys := func(key, words string, l load) (added []*scenario) {
		for _, address := range o.envoys {
			added = append(added, add(fmt.Sprintf("%s: Envoy at %s, %s", key, address, words), l, envoy(address, o.envoyRedis, o.warmUp+o.length)))
		}
		return added
	}
	under := func(p policy) setup { return setup{policy: p, keys: baseKeys} }
	admits := func(s setup) starter { return lab.weir(trial{setup: s, decide: sdkAdmit}) }
	cycles := func(p policy) trial { return trial{setup: under(p), decide: sdkCycle, settles: true} }

	add("plain: Admit, plain policy", busy, admits(under(plain)))
	add("usual: Admit, usual policy", busy, admits(under(usual)))
	add("full: Admit, full policy", busy, admits(under(full)))
	envoys("envoy", "256 callers", busy)
	add("cycle-full: Admit and Settle, full policy", busy, lab.weir(cycles(full)))
	add("cycle-usual: Admit and Settle, usual policy", busy, lab.weir(cycles(usual)))
	add("cycle-plain: Admit and Settle, plain policy", busy, lab.weir(cycles(plain)))
	add("slow: Admit, and Settle 2 s later, full policy", busy, lab.weir(trial{setup: under(full), decide: slowCycle()})).timing = onceSettling
	add("unary: Admit, unary gRPC", busy, lab.weir(trial{setup: under(full), decide: grpcAdmit}))
	add("idle: Connect handler that does nothing", busy, idle)
	add("one: Admit, one caller", single, admits(under(full)))
	envoys("envoy-one", "one caller", single)
	add("paced: Admit, 2,000 arrivals a second", paced, admits(under(full)))
	envoys("envoy-paced", "2,000 arrivals a second", paced)
	add("embedded: Admit, embedded", busy, admits(setup{policy: full, keys: baseKeys, embedded: true}))
	if o.gubernator != "" {
		for _, batch := range []int{1, 8, 64} {
			add(fmt.Sprintf("gubernator: Gubernator, %d a call, 256 in flight", batch), load{population: base, callers: 256 / batch, batch: batch}, gubernator(o.gubernator))
		}
	}
	// Each baseline runs between the two variants that it serves.
	var baseline *scenario
	variant := func(name string, l load, start starter) {
		s := add(name, l, start)
		if s.baseline, baseline = baseline, nil; s.baseline == nil {
			baseline = add("again: Admit, full policy", busy, admits(under(full)))
			s.baseline, baseline.repeat = baseline, true
		}
	}
	variant("denied: Admit, a tenth denied", busy, admits(under(denying)))
	variant("buckets: Admit, token buckets", busy, admits(under(buckets)))
	variant("mints: Admit, 20 keys minted a second", busy, lab.weir(trial{setup: under(full), decide: sdkAdmit, beside: mintKeys}))
	variant("replicas: Admit, two replicas", busy, lab.weir(trial{setup: under(full), decide: sdkAdmit, moreReplicas: 1}))
	variant("keys: Admit, 10,000 keys", load{population: population{10 * baseKeys, baseEndUsers}, callers: 256}, admits(setup{policy: full, keys: 10 * baseKeys}))
	variant("end-users: Admit, 100,000 end users", load{population: population{baseKeys, 10 * baseEndUsers}, callers: 256}, admits(under(full)))
	variant(fmt.Sprintf("open: Admit, %d reservations open at the start", o.open), busy, admits(setup{policy: full, keys: baseKeys, open: o.open}))
	add("minute: Admit, after 50 s of that load", busy, admits(under(full))).timing = afterAMinute
	for _, s := range envoys("envoy-after", "just after that", busy) {
		s.timing, s.repeat = &timing{warmUp: o.warmUp, length: o.length}, true
	}
	billed := cycles(full)
	billed.beside = receiveBilling
	add("billing: Admit and Settle, with billing events and folding", busy, lab.weir(billed)).timing = whileFolding
	return append(all,
		&scenario{name: "start-100k: 100,000 keys", instead: lab.startUp(100_000)},
		&scenario{name: "start-1m: 1,000,000 keys", instead: lab.startUp(1_000_000)})
}
