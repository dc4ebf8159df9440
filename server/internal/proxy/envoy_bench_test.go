//go:build integration

package proxy_test

import (
	"slices"
	"strings"
	"testing"
	"time"

	. "github.com/weir-limits/weir/server/internal/servertest"
)

// BenchmarkEnvoy times calls to one upstream, one at a time and in turns: directly, through the proxy,
// through Envoy without the hook, and through Envoy with it in each mode. It reports medians.
func BenchmarkEnvoy(b *testing.B) {
	upstream := startModelServer(b)
	w := Embedded(b, through(upstream), RealTime)
	group, config := w.Group(Policy(List(RPM(1e9), TPM(1e12), Limit("TOKEN", "TOTAL", 1e12)))), shippedEnvoy(w, upstream.URL)
	bare := config.with(`(?s)- name: envoy.filters.http.ext_proc.*?(- name: envoy.filters.http.router)`, "$1")
	key, ways := w.Key(group), []string{upstream.URL, w.URL(), bare.start(Token).url, config.start(Token).url, config.buffered().start(Token).url}
	text, rounds := strings.Repeat("The quick brown fox jumps over. ", 32), 0
	for _, name := range []string{"whole", "stream"} {
		body := encode(M{"model": Model, "max_tokens": 50, "stream": name == "stream", "messages": List(M{"role": "user", "content": text})})
		b.Run(name, func(b *testing.B) {
			var times [5][]time.Duration
			for b.Loop() {
				for i, url := range ways {
					// What the last call left to the background must not count against this one.
					time.Sleep(time.Millisecond)
					began := time.Now()
					post(b, url+chat, key, body)
					times[i] = append(times[i], time.Since(began))
				}
				rounds++
			}
			median := func(way int) float64 {
				slices.Sort(times[way])
				return float64(times[way][len(times[way])/2].Microseconds())
			}
			b.ReportMetric(0, "ns/op")
			b.ReportMetric(median(0), "direct-µs")
			b.ReportMetric(median(1)-median(0), "proxy-added-µs")
			b.ReportMetric(median(2), "envoy-alone-µs")
			b.ReportMetric(median(3)-median(2), "duplex-added-µs")
			b.ReportMetric(median(4)-median(2), "buffered-added-µs")
		})
	}
	if charged := w.Number("SELECT count(*) FROM ledger"); charged != int64(3*rounds) {
		b.Errorf("%d calls were charged, of %d", charged, 3*rounds)
	}
}
