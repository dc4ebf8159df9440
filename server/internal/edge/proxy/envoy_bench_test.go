//go:build integration

package proxy_test

import (
	"math/rand/v2"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"slices"
	"strings"
	"testing"
	"time"

	. "github.com/weir-limits/weir/server/internal/test/servertest"
)

// BenchmarkEnvoy times calls to one upstream, one at a time and in turns: directly, through the proxy and
// through one that does nothing, through Envoy alone, and through Envoy in each mode with the hook and
// with a processor that does nothing. It reports medians.
func BenchmarkEnvoy(b *testing.B) {
	upstream := startModelServer(b)
	w := Embedded(b, through(upstream), RealTime)
	group, config := w.Group(Policy(List(RPM(1e9), TPM(1e12), Limit("TOKEN", "TOTAL", 1e12)))), shippedEnvoy(w, upstream.URL)
	bare := config.with(`(?s)- name: envoy.filters.http.ext_proc.*?(- name: envoy.filters.http.router)`, "$1")
	echo := startEchoProcessor(b)
	echoed := readEnvoyConfig(b, "envoy.yaml").between(upstream.URL, echo.URL)
	native := readEnvoyConfig(b, "envoy.yaml").between(upstream.URL, echo.serveOnGRPC(b))
	target, err := url.Parse(upstream.URL)
	if err != nil {
		b.Fatal(err)
	}
	relay := httptest.NewServer(httputil.NewSingleHostReverseProxy(target))
	defer relay.Close()
	const direct, proxied, relayed, alone, duplexEcho, nativeEcho, duplexHook, bufferedEcho, bufferedHook = 0, 1, 2, 3, 4, 5, 6, 7, 8
	key, ways := w.Key(group), [...]string{
		direct: upstream.URL, proxied: w.URL(), relayed: relay.URL, alone: bare.start(Token).url,
		duplexEcho: echoed.start(Token).url, nativeEcho: native.start(Token).url, duplexHook: config.start(Token).url,
		bufferedEcho: echoed.buffered().start(Token).url, bufferedHook: config.buffered().start(Token).url,
	}
	text, rounds := strings.Repeat("The quick brown fox jumps over. ", 32), 0
	order := rand.New(rand.NewPCG(1, 1))
	for _, name := range []string{"whole", "stream"} {
		body := encode(M{"model": Model, "max_tokens": 50, "stream": name == "stream", "messages": List(M{"role": "user", "content": text})})
		b.Run(name, func(b *testing.B) {
			var times [len(ways)][]time.Duration
			for b.Loop() {
				// A call finds warm whatever the last one used, so no way always follows the same other.
				for _, i := range order.Perm(len(ways)) {
					// What the last call left to the background must not count against this one.
					time.Sleep(time.Millisecond)
					began := time.Now()
					post(b, ways[i]+chat, key, body)
					times[i] = append(times[i], time.Since(began))
				}
				rounds++
			}
			median := func(way int) float64 {
				slices.Sort(times[way])
				return float64(times[way][len(times[way])/2].Microseconds())
			}
			b.ReportMetric(0, "ns/op")
			b.ReportMetric(median(direct), "direct-µs")
			b.ReportMetric(median(proxied)-median(direct), "proxy-added-µs")
			b.ReportMetric(median(relayed)-median(direct), "proxy-floor-µs")
			b.ReportMetric(median(alone), "envoy-alone-µs")
			b.ReportMetric(median(duplexHook)-median(alone), "duplex-added-µs")
			b.ReportMetric(median(duplexEcho)-median(alone), "duplex-floor-µs")
			b.ReportMetric(median(nativeEcho)-median(alone), "grpc-go-floor-µs")
			b.ReportMetric(median(bufferedHook)-median(alone), "buffered-added-µs")
			b.ReportMetric(median(bufferedEcho)-median(alone), "buffered-floor-µs")
		})
	}
	if charged := w.Number("SELECT count(*) FROM ledger"); charged != int64(3*rounds) {
		b.Errorf("%d calls were charged, of %d", charged, 3*rounds)
	}
	if seen := echo.replies.Load(); seen != int64(3*rounds) {
		b.Errorf("%d replies were echoed, of %d", seen, 3*rounds)
	}
}
