//go:build integration

package proxy_test

import (
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/weir-limits/weir/server/internal/server"
	. "github.com/weir-limits/weir/server/internal/test/servertest"
)

// BenchmarkLiteLLM times calls to one LiteLLM process, one at a time: without the callback, with it, through
// the proxy without it, and with each of the callbacks in baselines.py. They take turns. "busy" sends each call as the last one ends, so that it
// meets what that one left to the background, and "paced" leaves a pause between them.
func BenchmarkLiteLLM(b *testing.B) {
	const turn, pause = 2, 10 * time.Millisecond
	upstream := startVendor(b)
	w := Embedded(b, RealTime)
	l := launchLiteLLM(b, followGuide(b), upstream.URL, "litellm --config config.yaml", "", "WEIR_URL="+w.URL(), "WEIR_TOKEN="+Token)
	proxy := Embedded(b, RealTime, func(config *server.Config) { config.Proxy.Upstream, config.Proxy.UpstreamAPIKey = l.url, liteLLMKey })
	limits := List(RPM(1e9), TPM(1e12), Budget("MONTH", "1000000"))
	team, bare, customer := openAccount(w, limits), openAccount(w, limits), openAccount(proxy, limits)
	ways := []struct{ url, key string }{
		{l.url, liteLLMKey}, {l.url, "sk-" + team.name}, {proxy.URL(), customer.key}, {l.url, "sk-" + bare.name + "//idle"}, {l.url, "sk-" + bare.name + "//bare"},
	}
	l.await(b, 1)

	text, order := strings.Repeat("The quick brown fox jumps over. ", 32), rand.New(rand.NewPCG(1, 1))
	for _, name := range []string{"paced/whole", "paced/stream", "busy/whole", "busy/stream"} {
		body := encode(M{"model": "gpt", "max_tokens": 100, "stream": strings.HasSuffix(name, "stream"), "messages": List(M{"role": "user", "content": text})})
		b.Run(name, func(b *testing.B) {
			times := make([][]time.Duration, len(ways))
			for b.Loop() {
				for _, i := range order.Perm(len(ways)) {
					way := ways[i]
					// The first call of a turn is not timed, since it switches the callback on or off.
					for call := range turn + 1 {
						if call == 0 || strings.HasPrefix(name, "paced") {
							time.Sleep(pause)
						}
						began := time.Now()
						if post(b, way.url+chat, way.key, body); call > 0 {
							times[i] = append(times[i], time.Since(began))
						}
					}
				}
			}
			median := func(all []time.Duration) float64 {
				return float64(slices.Sorted(slices.Values(all))[len(all)/2].Microseconds())
			}
			b.ReportMetric(0, "ns/op")
			b.ReportMetric(median(times[0]), "alone-µs")
			for i, name := range []string{"callback", "proxy", "idle", "bare"} {
				// The machine's speed drifts by more than these add, so each call is compared with one of its own round.
				added := slices.Clone(times[i+1])
				for call := range added {
					added[call] -= times[0][call]
				}
				b.ReportMetric(median(added), name+"-added-µs")
			}
		})
	}
	if calls := len(customer.charges(turn)); len(team.charges(turn)) != calls || len(bare.charges(turn)) != calls {
		b.Error("the callbacks and the proxy did not meter as many calls")
	}
}
