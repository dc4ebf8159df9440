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

func (s *scenario) median(figure int) float64 {
	values := s.sorted(figure)
	return (values[(len(values)-1)/2] + values[len(values)/2]) / 2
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
	{"The same, after 50 s of load", "minute", "envoy", rates, atLeast, 3},
	{"Admit and Settle, plain, to Envoy's checks", "cycle-plain", "envoy", rates, atLeast, 0},
	{"Admit and Settle, usual, to Envoy's", "cycle-usual", "envoy", rates, atLeast, 0},
	{"Admit and Settle, full, to Envoy's", "cycle-full", "envoy", rates, atLeast, 1.2},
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

// best returns the sum of some figures for a key. Of a peer's several settings, it takes the one
// that does best on them.
func best(all []*scenario, key string, figures []int) (value float64, found bool) {
	for _, s := range all {
		if s.key() != key {
			continue
		}
		var sum float64
		for _, figure := range figures {
			sum += s.median(figure)
		}
		if !found || (sum > value) == (figures[0] == rate) {
			value, found = sum, true
		}
	}
	return value, found
}

// report prints a table for the loads, one for the starts and one for the ratios, each if it has rows.
func report(out io.Writer, all []*scenario) {
	var loads, starts string
	for _, s := range all {
		if s.instead != nil {
			starts += fmt.Sprintf("| %s | %.1f | %.0f |\n", s.words(), s.median(startSeconds), s.median(serverMiB))
			continue
		}
		runs := s.sorted(rate)
		loads += fmt.Sprintf("| %s | %.0f | %.0f to %.0f | %.0f | %.0f | %.1f | %.1f | %.0f | %.0f |\n", s.words(), s.median(rate), runs[0], runs[len(runs)-1],
			s.median(p50), s.median(p99), s.median(serverCPU), s.median(redisCPU), s.median(serverMiB), s.median(redisMiB))
	}
	table := func(rows, first string, others ...string) {
		if rows != "" {
			fmt.Fprintf(out, "| %s | %s |\n| --- |%s\n%s\n", first, strings.Join(others, " | "), strings.Repeat(" ---: |", len(others)), rows)
		}
	}
	table(loads, "Scenario", "Decisions/s", "Slowest and fastest run", "p50 µs", "p99 µs", "Server CPU µs", "Redis CPU µs", "Server MiB", "Redis MiB")
	table(starts, "A replica's start", "Seconds", "Server MiB")
	var compared string
	for _, r := range ratios {
		compared += r.row(all)
	}
	table(compared, "Comparison", "Measured", "Target", "Met")
}

// row is empty unless the ratio's scenarios have run.
func (r ratio) row(all []*scenario) string {
	value, found := best(all, r.of, r.figures)
	text := fmt.Sprintf("%.0f", value)
	if r.to != "" {
		baseline, compared := best(all, r.to, r.figures)
		value, found = value/baseline, found && compared
		text = fmt.Sprintf("%.2f", value)
	}
	if !found {
		return ""
	}
	if r.target == 0 {
		return fmt.Sprintf("| %s | %s | | |\n", r.words, text)
	}
	sign, met := "≤", value <= r.target
	if r.least {
		sign, met = "≥", value >= r.target
	}
	return fmt.Sprintf("| %s | %s | %s %g | %s |\n", r.words, text, sign, r.target, map[bool]string{true: "yes", false: "**no**"}[met])
}
