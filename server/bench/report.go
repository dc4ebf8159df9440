package main

import (
	"fmt"
	"io"
	"slices"
	"strings"
)

// sorted returns one figure of every run, least first.
func (s *scenario) sorted(figure int) (values []float64) {
	for _, run := range s.runs {
		values = append(values, run[figure])
	}
	slices.Sort(values)
	return values
}

func (s *scenario) median(figure int) float64 { return median(s.sorted(figure)) }

func median(sorted []float64) float64 { return (sorted[(len(sorted)-1)/2] + sorted[len(sorted)/2]) / 2 }

// sums returns the sum of some figures in each run.
func (s *scenario) sums(figures []int) []float64 {
	sums := make([]float64, len(s.runs))
	for i, run := range s.runs {
		for _, figure := range figures {
			sums[i] += run[figure]
		}
	}
	return sums
}

// ratio compares two scenarios' figures. With no second scenario, it is one figure.
type ratio struct {
	words   string
	of, to  string
	figures []int
	// least says which side of the target is good. A target of 0 is none.
	least  bool
	target float64
}

const atLeast, atMost = true, false

var rates, memory = []int{rate}, []int{serverMiB, redisMiB}

var ratios = []ratio{
	{"Admit, Go SDK, plain, to Envoy's checks", "plain", "envoy", rates, atLeast, 5},
	{"Admit, Go SDK, usual, to Envoy's", "usual", "envoy", rates, atLeast, 4.5},
	{"Admit, Go SDK, full, to Envoy's", "full", "envoy", rates, atLeast, 4},
	{"The same, after 50 s of load", "minute", "envoy-after", rates, atLeast, 3},
	{"Admit and Settle, plain, to Envoy's checks", "cycle-plain", "envoy", rates, atLeast, 0},
	{"Admit and Settle, usual, to Envoy's", "cycle-usual", "envoy", rates, atLeast, 0},
	{"Admit and Settle, full, to Envoy's", "cycle-full", "envoy", rates, atLeast, 1.2},
	{"The same, with Settle 2 s later", "slow", "envoy", rates, atLeast, 0},
	{"Admit, unary gRPC, full, to Envoy's", "unary", "envoy", rates, atLeast, 1.1},
	{"The same, to a handler that does nothing", "unary", "idle", rates, atLeast, 0},
	{"Redis CPU a cycle, full, to Envoy's for one check", "cycle-full", "envoy", []int{redisCPU}, atMost, 1.2},
	{"Embedded, full, to Gubernator's", "embedded", "gubernator", rates, atLeast, 8},
	{"One caller, p50, Go SDK, full, to Envoy's", "one", "envoy-one", []int{p50}, atMost, 1.1},
	{"One caller, p99, Go SDK, full, to Envoy's", "one", "envoy-one", []int{p99}, atMost, 0},
	{"A tenth denied, to the full policy's rate", "denied", "full", rates, atLeast, 0.7},
	{"Token buckets, to the full policy's rate", "buckets", "full", rates, atLeast, 0.7},
	{"20 mints a second, to the full policy's rate", "mints", "full", rates, atLeast, 0.9},
	{"Two replicas, to the rate of one", "replicas", "full", rates, atLeast, 0},
	{"Cycles with billing events and folding, to those without", "billing", "cycle-full", rates, atLeast, 0},
	{"10 × the keys: rate", "keys", "full", rates, atLeast, 0.8},
	{"10 × the keys: memory", "keys", "full", memory, atMost, 10},
	{"10 × the end users: rate", "end-users", "full", rates, atLeast, 0.8},
	{"10 × the end users: memory", "end-users", "full", memory, atMost, 10},
	{"10 × the open reservations: rate", "open", "full", rates, atLeast, 0.8},
	{"10 × the open reservations: memory", "open", "full", memory, atMost, 10},
	{"Redis bytes a scope, full, after one run", "cycle-full", "", []int{bytesPerScope}, atMost, 0},
	{"Redis bytes a scope, full, busy for 54 s", "billing", "", []int{bytesPerScope}, atMost, 0},
	{"Redis bytes an open reservation, full", "open", "", []int{bytesPerReservation}, atMost, 0},
}

// best returns the sum of some figures for a key in each round. Of a peer's several settings, it takes
// the one that did best in that round.
func best(all []*scenario, key string, figures []int) (values []float64) {
	for _, s := range all {
		if s.key() != key {
			continue
		}
		for round, sum := range s.sums(figures) {
			if round == len(values) {
				values = append(values, sum)
			} else if (sum > values[round]) == (figures[0] == rate) {
				values[round] = sum
			}
		}
	}
	return values
}

// report prints a table for the loads, one for the starts and one for the ratios, each if it has rows.
func report(out io.Writer, all []*scenario) {
	var loads, starts string
	for _, s := range all {
		if s.repeat {
			continue
		}
		if s.instead != nil {
			starts += fmt.Sprintf("| %s | %.1f | %.0f |\n", s.words(), s.median(startSeconds), s.median(serverMiB))
			continue
		}
		runs := s.sorted(rate)
		loads += fmt.Sprintf("| %s | %.0f | %.0f to %.0f | %.0f | %.0f | %.1f | %.1f | %.0f | %.0f%% | %.0f | %.0f |\n", s.words(), s.median(rate), runs[0], runs[len(runs)-1],
			s.median(p50), s.median(p99), s.median(serverCPU), s.median(redisCPU), s.median(machineCPU), s.median(idleShare), s.median(serverMiB), s.median(redisMiB))
	}
	table := func(rows, first string, others ...string) {
		if rows != "" {
			fmt.Fprintf(out, "| %s | %s |\n| --- |%s\n%s\n", first, strings.Join(others, " | "), strings.Repeat(" ---: |", len(others)), rows)
		}
	}
	table(loads, "Scenario", "Decisions/s", "Slowest and fastest run", "p50 µs", "p99 µs", "Server CPU µs", "Redis CPU µs", "Machine CPU µs", "Idle", "Server MiB", "Redis MiB")
	table(starts, "A replica's start", "Seconds", "Server MiB")
	var compared string
	for _, r := range ratios {
		compared += r.row(all)
	}
	table(compared, "Comparison", "Measured", "Target", "Met")
}

// row is empty unless the ratio's scenarios have run. It is the median of each round's ratio.
func (r ratio) row(all []*scenario) string {
	values, baselines, format := best(all, r.of, r.figures), best(all, r.to, r.figures), "%.0f"
	for _, s := range all {
		if s.key() == r.of && r.to == "full" && s.baseline != nil && len(s.baseline.runs) > 0 {
			baselines = s.baseline.sums(r.figures)
		}
	}
	if values == nil || baselines == nil && r.to != "" {
		return ""
	}
	if r.to != "" {
		if format = "%.2f"; len(baselines) != len(values) {
			baselines = []float64{median(slices.Sorted(slices.Values(baselines)))}
		}
		for round := range values {
			values[round] /= baselines[round%len(baselines)]
		}
	}
	value := median(slices.Sorted(slices.Values(values)))
	text := fmt.Sprintf(format, value)
	if r.target == 0 {
		return fmt.Sprintf("| %s | %s | | |\n", r.words, text)
	}
	sign, met := "≤", value <= r.target
	if r.least {
		sign, met = "≥", value >= r.target
	}
	return fmt.Sprintf("| %s | %s | %s %g | %s |\n", r.words, text, sign, r.target, map[bool]string{true: "yes", false: "**no**"}[met])
}
