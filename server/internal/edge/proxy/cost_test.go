package proxy_test

import (
	"encoding/json"
	"io"
	"maps"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/weir-limits/weir/server/internal/server"
	. "github.com/weir-limits/weir/server/internal/test/servertest"
)

const (
	messages, responses = "/v1/messages", "/v1/responses"

	sonnet = `"input_usd_per_million": "3", "output_usd_per_million": "15", "cached_input_usd_per_million": "0.3",
		"cache_write_usd_per_million": "3.75", "cache_write_1h_usd_per_million": "6"`
	long = sonnet + `, "variants": [{"above_input_tokens": 200000, "price": {"input_usd_per_million": "6", "output_usd_per_million": "22.5"}}]`
	grok = `"input_usd_per_million": "1.25", "output_usd_per_million": "2.5"`
	gpt  = `"input_usd_per_million": "1.25", "output_usd_per_million": "10", "fees_usd": {"web_search": "0.012"}, "variants": [
		{"service_tier": "priority", "price": {"input_usd_per_million": "2.5", "output_usd_per_million": "20"}},
		{"service_tier": "flex", "price": {"input_usd_per_million": "0.625", "output_usd_per_million": "5"}}]`
	voice = `"input_usd_per_million": "0.6", "output_usd_per_million": "2.4", "audio_output_usd_per_million": "20"`

	compaction = `{"type":"compaction","input_tokens":150000,"output_tokens":3000}`
	tiered     = `"usage":{"prompt_tokens":10000,"completion_tokens":1000}`
	search     = `{"type":"web_search_call","status":"completed"}`
	searches   = `{"output":[` + search + `,` + search + `,` + search + `],"usage":{"input_tokens":1000,"output_tokens":100}}`
	searchDone = `{"type":"response.output_item.done","item":` + search + `}`
)

// A reply of several events is a stream.
var costs = []struct {
	name, price, path string
	request           M
	reply             []string
	usd               string
}{
	{"a compaction", sonnet, messages, nil, []string{`{"usage":{"input_tokens":20000,"output_tokens":1000,"iterations":[` + compaction + `]}}`}, "0.57"},
	{"prompts that are only long together", long, messages, nil, []string{`{"usage":{"input_tokens":60000,"output_tokens":1000,"iterations":[` +
		compaction + `,{"type":"message","input_tokens":60000,"output_tokens":1000}]}}`}, "0.69"},
	{"a compaction alone", sonnet, messages, nil, []string{`{"usage":{"input_tokens":0,"output_tokens":0,"iterations":[` + compaction + `]}}`}, "0.495"},
	{"a streamed compaction", sonnet, messages, nil, []string{
		`{"type":"message_start","message":{"usage":{"input_tokens":0,"output_tokens":0}}}`,
		`{"type":"message_delta","usage":{"input_tokens":0,"output_tokens":0,"iterations":[` + compaction + `]}}`, `{"type":"message_stop"}`,
	}, "0.495"},
	{"reasoning beside the completion", grok, chat, nil, []string{`{"usage":{"prompt_tokens":14,"completion_tokens":6,"total_tokens":1520,"completion_tokens_details":{"reasoning_tokens":1500}}}`}, "0.0037825"},
	{"reasoning in the total alone", grok, chat, nil, []string{`{"usage":{"prompt_tokens":14,"completion_tokens":6,"total_tokens":1520}}`}, "0.0037825"},
	{"reasoning inside the completion", grok, chat, nil, []string{`{"usage":{"prompt_tokens":14,"completion_tokens":1506,"total_tokens":1520,"completion_tokens_details":{"reasoning_tokens":1500}}}`}, "0.0037825"},
	{"zeros", sonnet, "/v1/completions", M{"prompt": make([]int, 1000), "max_tokens": 100}, []string{`{"usage":{"prompt_tokens":0,"completion_tokens":0}}`}, "0.0045"},
	{"an embedding with zeros", sonnet, "/v1/embeddings", M{"input": make([]int, 1000)}, []string{`{"usage":{"prompt_tokens":0,"total_tokens":0}}`}, "0.003"},
	{"zeros after the usage", sonnet, chat, nil, []string{`{"usage":{"prompt_tokens":100,"completion_tokens":20}}`, `{"usage":{"prompt_tokens":0,"completion_tokens":0}}`, "[DONE]"}, "0.0006"},
	{"both vendors' cache fields", sonnet, messages, nil, []string{`{"usage":{"input_tokens":16,"output_tokens":0,"cache_read_input_tokens":9984,"prompt_tokens_details":{"cached_tokens":9984}}}`}, "0.0030432"},
	{"a long context", long, messages, nil, []string{`{"usage":{"input_tokens":250000,"output_tokens":1000}}`}, "1.5225"},
	{"a context at the threshold", long, messages, nil, []string{`{"usage":{"input_tokens":200000,"output_tokens":1000}}`}, "0.615"},
	{"one-hour writes", sonnet, messages, nil, []string{`{"usage":{"input_tokens":10,"output_tokens":100,"cache_creation_input_tokens":100000,"cache_creation":{"ephemeral_1h_input_tokens":100000}}}`}, "0.60153"},
	{"served as priority", gpt, chat, nil, []string{`{"service_tier":"priority",` + tiered + `}`}, "0.045"},
	{"a variant in another case", grok + `, "variants": [{"service_tier": "Priority", "price": {"input_usd_per_million": "2"}}]`, chat, nil, []string{`{"service_tier":"priority",` + tiered + `}`}, "0.0225"},
	{"streamed as priority", gpt, chat, nil, []string{`{"service_tier":"priority","choices":[]}`, `{` + tiered + `}`, "[DONE]"}, "0.045"},
	{"asked as priority, served as default", gpt, chat, M{"service_tier": "priority"}, []string{`{"service_tier":"default",` + tiered + `}`}, "0.0225"},
	{"asked as priority, with no word on it", gpt, chat, M{"service_tier": "priority"}, []string{`{` + tiered + `}`}, "0.045"},
	{"asked as flex, with no word on it", gpt, chat, M{"service_tier": "flex"}, []string{`{` + tiered + `}`}, "0.0225"},
	{"served as flex", gpt, chat, M{"service_tier": "flex"}, []string{`{"service_tier":"flex",` + tiered + `}`}, "0.01125"},
	{"audio", voice, chat, nil, []string{`{"usage":{"prompt_tokens":20,"completion_tokens":1050,"completion_tokens_details":{"audio_tokens":1000}}}`}, "0.020132"},
	{"searches in the usage", gpt, messages, nil, []string{`{"usage":{"input_tokens":1000,"output_tokens":100,"server_tool_use":{"web_search_requests":3}}}`}, "0.03825"},
	{"searches in the output", gpt, responses, nil, []string{searches}, "0.03825"},
	{"streamed searches", gpt, responses, nil, []string{searchDone, searchDone, searchDone, `{"type":"response.completed","response":` + searches + `}`}, "0.03825"},
	{"another model and a cost", gpt, chat, nil, []string{`{"model":"cheap","cost_usd":"0","usage":{"prompt_tokens":10000,"completion_tokens":1000,"cost":0}}`}, "0.0225"},
	{"a usage in echoed metadata", sonnet, responses, M{"input": make([]int, 1000), "max_output_tokens": 100}, []string{`{"metadata":{"usage":{"input_tokens":1,"output_tokens":1}}}`}, "0.0045"},
}

// replaying starts an upstream that answers with the reply for the model's name in costs.
func replaying(t *testing.T) Option {
	upstream := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		var body struct{ Model string }
		_ = json.NewDecoder(r.Body).Decode(&body)
		for _, c := range costs {
			switch {
			case slugOf(c.name) != body.Model:
			case len(c.reply) == 1:
				w.Header().Set("Content-Type", "application/json")
				_, _ = io.WriteString(w, c.reply[0])
			default:
				w.Header().Set("Content-Type", "text/event-stream")
				_, _ = io.WriteString(w, "data: "+strings.Join(c.reply, "\n\ndata: ")+"\n\n")
			}
		}
	}))
	t.Cleanup(upstream.Close)
	return func(config *server.Config) { config.Proxy.Upstream = upstream.URL }
}

var slugOf = strings.NewReplacer(" ", "-", ",", "", "'", "").Replace

func TestAReplyCostsWhatTheProviderCharges(t *testing.T) {
	Both(t, func(t *testing.T, w *Weir) {
		w.Price("cheap", "0", "0")
		key := w.Key(w.Group(anyModel))
		for _, c := range costs {
			w.Write("PUT", "/v1/gateway/models/"+slugOf(c.name), JSON(`{"price": {`+c.price+`}}`)).Is(200)
			request := M{"model": slugOf(c.name), "stream": len(c.reply) > 1}
			maps.Copy(request, c.request)
			body, _ := json.Marshal(request)
			post(t, w.B.URL()+c.path, key, string(body))
		}
		events := w.Get("/v1/gateway/events")
		for _, c := range costs {
			if got := events.Text(`items.#(model_slug=="` + slugOf(c.name) + `").cost_usd`); got != c.usd {
				t.Errorf("%s: charged $%s, want $%s", c.name, got, c.usd)
			}
		}
	}, replaying(t))
}

func TestTheTierAskedForIsReserved(t *testing.T) {
	w := Embedded(t, through(startModelServer(t)))
	w.Write("PUT", "/v1/gateway/models/"+Model, JSON(`{"price": {`+gpt+`}}`)).Is(200)
	customer := w.As(w.Key(w.Group(Policy(List(Budget("DAY", "0.015"))))))
	customer.Do("POST", chat, M{"model": Model, "max_tokens": 1000, "service_tier": "priority"}).Is(429)
	customer.Do("POST", chat, M{"model": Model, "max_tokens": 1000}).Is(200)
}
