package weir_test

import (
	"encoding/json"
	"maps"
	"math/rand/v2"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	weir "github.com/weir-limits/weir/sdk/go"
	"github.com/weir-limits/weir/sdk/go/internal/weirtest"
)

// oddValues stand in for any value of a reply.
var oddValues = strings.Fields(`null true false 0 -0 -0.0 -1 -1e400 0.5 7.0 1e3 1e-400 2147483647 2147483648 1e30 1e400
	123456789012345678901234567890 "" "12" "auto" "Fast" "fast" "ON_DEMAND_FLEX" "K" "flex\n" "message" "failed" "finish-step"
	"response.output_item.done" "web_search_call" "AUDIO" [] [null] [3] [[]] {} {"count":2}`)

// A generator makes streams from the samples, by mixing their fields and spoiling their values.
type generator struct {
	*rand.Rand
	// named holds every object of the samples, by the name that it stands under.
	named map[string][]map[string]any
}

func generateStreams(t *testing.T, seed uint64, count int) [][]string {
	g := generator{rand.New(rand.NewPCG(seed, 0)), map[string][]map[string]any{}}
	var streams [][]any
	for _, s := range readSamples(t) {
		events := make([]any, len(s.Events))
		for i, event := range s.Events {
			must(t, json.Unmarshal(event, &events[i]))
		}
		g.collect("", events)
		streams = append(streams, events)
	}
	generated := make([][]string, count)
	for i := range generated {
		for range 1 + g.IntN(2) {
			for _, event := range streams[g.IntN(len(streams))] {
				data, err := json.Marshal(g.vary("", event))
				must(t, err)
				generated[i] = append(generated[i], string(data))
			}
		}
	}
	return generated
}

func (g generator) collect(name string, value any) {
	switch value := value.(type) {
	case []any:
		for _, item := range value {
			g.collect(name, item)
		}
	case map[string]any:
		g.named[name] = append(g.named[name], value)
		for _, field := range slices.Sorted(maps.Keys(value)) {
			g.collect(field, value[field])
		}
	}
}

func (g generator) vary(name string, value any) any {
	if g.IntN(12) == 0 {
		return json.RawMessage(oddValues[g.IntN(len(oddValues))])
	}
	switch value := value.(type) {
	case float64:
		if g.IntN(4) == 0 {
			// Small numbers often add up to each other, which some rules look for.
			return json.Number(strconv.Itoa(10 * g.IntN(4)))
		}
	case []any:
		items := make([]any, len(value))
		for i, item := range value {
			items[i] = g.vary(name, item)
		}
		return items
	case map[string]any:
		fields := maps.Clone(value)
		if g.IntN(3) == 0 {
			maps.Copy(fields, g.named[name][g.IntN(len(g.named[name]))])
		}
		for _, field := range slices.Sorted(maps.Keys(fields)) {
			if fields[field] = g.vary(field, fields[field]); g.IntN(12) == 0 {
				delete(fields, field)
			}
		}
		return fields
	}
	return value
}

func TestSettleAcceptsWhateverIsRead(t *testing.T) {
	w := weirtest.New(t, "{}", "")
	w.Call("PUT", "/v1/gateway/models/acme/chat", `{"price": {"input_usd_per_million": "75", "output_usd_per_million": "600", "fees_usd": {"web_search": "1"}}}`, new(any))
	client := newClient(t, weir.Config{URL: w.URL, Token: w.Token, Timeout: time.Minute})
	var calls sync.WaitGroup
	var first sync.Once
	for _, events := range generateStreams(t, 1, 500) {
		calls.Go(func() {
			usage, _ := readAll(events...)
			admission, err := client.Admit(t.Context(), weir.Request{APIKey: w.Key, Model: "acme/chat"})
			if err == nil {
				_, err = client.Settle(t.Context(), admission.Reservation, usage, nil)
			}
			if err != nil {
				first.Do(func() { t.Errorf("%s gave %+v: %v", events, usage, err) })
			}
		})
	}
	calls.Wait()
}
