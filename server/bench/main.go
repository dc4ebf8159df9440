// Bench puts one workload on Weir and on its peers, in turn, and prints the medians as Markdown.
// It checks every decision and the counters after each run, so that a fast wrong answer fails.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"log"
	"net/netip"
	"os"
	"os/signal"
	"regexp"
	"runtime/debug"
	"slices"
	"strings"
	"syscall"
	"time"
)

type options struct {
	weir, envoyRedis, gubernator string
	profile                      string
	envoys                       []string
	runs, open                   int
	length, warmUp               time.Duration
	only                         *regexp.Regexp
}

func main() {
	log.SetFlags(0)
	if os.Getenv(idleVariable) != "" {
		log.Fatal(serveIdle())
	}
	// The generator shares the machine with what it measures, so it trades memory for CPU.
	debug.SetGCPercent(800)
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	o, err := parseFlags()
	if err == nil {
		err = run(ctx, o)
	}
	if stop(); err != nil {
		log.Fatal("bench: ", err)
	}
}

func parseFlags() (o options, err error) {
	flag.StringVar(&o.weir, "weir", "weir", "the server's binary")
	envoys := flag.String("envoy", "", "gRPC addresses of envoyproxy/ratelimit, with commas; the best in each scenario counts")
	flag.StringVar(&o.envoyRedis, "envoy-redis", "", "the address of its Redis")
	flag.StringVar(&o.gubernator, "gubernator", "", "the gRPC address of Gubernator")
	flag.IntVar(&o.runs, "runs", 3, "runs of each scenario")
	flag.DurationVar(&o.length, "length", 3*time.Second, "the measured part of a run, at most 30s")
	flag.DurationVar(&o.warmUp, "warm-up", time.Second, "the part before it")
	flag.IntVar(&o.open, "open", 1_500_000, "the reservations of the scenario \"open\", at most 10000000")
	flag.StringVar(&o.profile, "profile", "", "a `folder` for CPU profiles of the server and of this program, from the last run of each of Weir's scenarios")
	only := flag.String("only", "", "run only the scenarios whose name matches this")
	flag.Parse()

	o.envoys = strings.FieldsFunc(*envoys, func(r rune) bool { return r == ',' })
	for _, address := range slices.Concat(o.envoys, []string{o.envoyRedis, o.gubernator}) {
		if parsed, err := netip.ParseAddrPort(address); address != "" && (err != nil || !parsed.Addr().IsLoopback()) {
			return o, fmt.Errorf("%s is not a loopback address and port", address)
		}
	}
	switch {
	case (len(o.envoys) == 0) != (o.envoyRedis == ""):
		return o, errors.New("-envoy and -envoy-redis go together")
	case o.runs < 1 || o.length <= 0 || o.warmUp < 0 || o.length+o.warmUp > 30*time.Second:
		return o, errors.New("-runs must be 1 or more, and -length with -warm-up at most 30s")
	case o.open < 1 || o.open > 10_000_000:
		return o, errors.New("-open must be from 1 to 10000000")
	case o.profile != "":
		if err := os.MkdirAll(o.profile, 0o755); err != nil {
			return o, fmt.Errorf("-profile: %w", err)
		}
	}
	o.only, err = regexp.Compile(*only)
	return o, err
}

func run(ctx context.Context, o options) (err error) {
	lab, err := newLab(o.weir)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, lab.close()) }()
	chosen := slices.DeleteFunc(scenarios(o, lab), func(s *scenario) bool { return !o.only.MatchString(s.name) })
	if len(chosen) == 0 {
		return errors.New("-only matches no scenario")
	}
	for round := range o.runs {
		for _, s := range chosen {
			if (s.timing != nil || s.instead != nil) && round > 0 {
				continue
			}
			began := time.Now()
			measured, err := s.measure(ctx, o)
			if err != nil {
				return fmt.Errorf("%s: %w", s.name, err)
			}
			s.runs = append(s.runs, measured)
			result := fmt.Sprintf("%7.0f/s  %5.1f + %5.1f µs", measured[rate], measured[serverCPU], measured[redisCPU])
			if s.instead != nil {
				result = fmt.Sprintf("%7.1f s  %.0f MiB", measured[startSeconds], measured[serverMiB])
			}
			log.Printf("run %d  %-60s %s  (took %.0f s)", round+1, s.name, result, time.Since(began).Seconds())
		}
	}
	report(os.Stdout, chosen)
	return nil
}
