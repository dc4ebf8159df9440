package main

import (
	"fmt"
	"io"
	"slices"
	"strings"
)

func (s *scenario) key() string {
	key, _, _ := strings.Cut(s.name, ":")
	return key
}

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

// goal is a ratio of two scenarios' figures, or with no second scenario one figure, and its bound.
type goal struct {
	words    string
	of, to   string
	figures  []int
	least    bool
	boundary float64
}

const atLeast, atMost = true, false

var goals = []goal{
	{"Go SDK, decisions a second, to Envoy's", "sdk", "envoy", []int{rate}, atLeast, 5},
	{"The same, after 50 s of load", "minute", "envoy", []int{rate}, atLeast, 5},
	{"Unary gRPC, decisions a second, to Envoy's", "unary", "envoy", []int{rate}, atLeast, 1.3},
	{"Unary gRPC, decisions a second, to a handler that does nothing", "unary", "idle", []int{rate}, atLeast, 0.75},
	{"One caller, Go SDK, p50, to Envoy's", "sdk-1", "envoy-1", []int{p50}, atMost, 1},
	{"One caller, Go SDK, p99, to Envoy's", "sdk-1", "envoy-1", []int{p99}, atMost, 1},
	{"One caller, unary gRPC, p50, to Envoy's", "unary-1", "envoy-1", []int{p50}, atMost, 1},
	{"One caller, unary gRPC, p99, to Envoy's", "unary-1", "envoy-1", []int{p99}, atMost, 1},
	{"Embedded, decisions a second, to Gubernator's", "embedded", "gubernator", []int{rate}, atLeast, 10},
	{"Whole cycles a second, to Envoy's checks", "cycle", "envoy", []int{rate}, atLeast, 1.5},
	{"Redis CPU a decision, to Envoy's", "sdk", "envoy", []int{redisCPU}, atMost, 0.5},
	{"CPU a denial in a storm, to an admission's", "storm", "sdk", []int{serverCPU, redisCPU}, atMost, 1},
	{"10 × the keys and end users: rate", "wide", "sdk", []int{rate}, atLeast, 0.8},
	{"10 × the keys and end users: memory", "wide", "sdk", []int{serverMiB, redisMiB}, atMost, 10},
	{"10 × the open reservations: rate", "crowded", "sdk", []int{rate}, atLeast, 0.8},
	{"10 × the open reservations: memory", "crowded", "sdk", []int{serverMiB, redisMiB}, atMost, 10},
	{"Redis bytes an end user, after one run", "sdk", "", []int{bytesPerCounter}, atMost, 400},
	{"Redis bytes an end user who is busy all minute", "minute", "", []int{bytesPerCounter}, atMost, 400},
	{"Redis bytes an open reservation, batched", "sdk", "", []int{bytesPerReservation}, atMost, 250},
	{"Redis bytes an open reservation, one caller", "sdk-1", "", []int{bytesPerReservation}, atMost, 250},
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

func report(out io.Writer, all []*scenario) {
	fmt.Fprintln(out, "| Scenario | Decisions/s | Slowest and fastest run | p50 µs | p99 µs | Server CPU µs | Redis CPU µs | Server MiB | Redis MiB |")
	fmt.Fprintln(out, "| --- | ---: | ---: | ---: | ---: | ---: | ---: | ---: | ---: |")
	for _, s := range all {
		rates := s.sorted(rate)
		fmt.Fprintf(out, "| %s | %.0f | %.0f to %.0f | %.0f | %.0f | %.1f | %.1f | %.0f | %.0f |\n", s.name[len(s.key())+2:], s.median(rate), rates[0], rates[len(rates)-1],
			s.median(p50), s.median(p99), s.median(serverCPU), s.median(redisCPU), s.median(serverMiB), s.median(redisMiB))
	}
	fmt.Fprintln(out, "\n| Goal | Target | Measured | Met |\n| --- | ---: | ---: | --- |")
	for _, g := range goals {
		value, found := best(all, g.of, g.figures)
		format := "%.0f"
		if g.to != "" {
			baseline, compared := best(all, g.to, g.figures)
			value, found, format = value/baseline, found && compared, "%.2f"
		}
		sign, met := "≤", value <= g.boundary
		if g.least {
			sign, met = "≥", value >= g.boundary
		}
		if found {
			fmt.Fprintf(out, "| %s | %s %g | "+format+" | %s |\n", g.words, sign, g.boundary, value, map[bool]string{true: "yes", false: "**no**"}[met])
		}
	}
}
