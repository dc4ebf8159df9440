package proxy_test

import (
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/tidwall/gjson"

	"github.com/weir-limits/weir/server/internal/server"
	. "github.com/weir-limits/weir/server/internal/test/servertest"
)

// A parrot is an upstream that gives the reply that it is told to, and keeps the last request.
type parrot struct{ reply, request atomic.Value }

func (p *parrot) asUpstream(t *testing.T) Option {
	p.reply.Store("{}")
	upstream := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		body, _ := io.ReadAll(r.Body)
		p.request.Store(string(body))
		reply := p.reply.Load().(string)
		if w.Header().Set("Content-Type", "application/json"); strings.HasPrefix(reply, "data:") {
			w.Header().Set("Content-Type", "text/event-stream")
		} else if strings.HasPrefix(reply, `{"error"`) {
			w.WriteHeader(http.StatusBadRequest)
		}
		_, _ = io.WriteString(w, reply)
	}))
	t.Cleanup(upstream.Close)
	return func(config *server.Config) { config.Proxy.Upstream = upstream.URL }
}

func (p *parrot) got(path string) gjson.Result { return gjson.Get(p.request.Load().(string), path) }

func TestWhatRaisesThePriceIsReservedAtItsDearest(t *testing.T) {
	w := Embedded(t, new(parrot).asUpstream(t))
	w.Write("PUT", "/v1/gateway/models/"+Model, JSON(`{"price": {`+sonnet+`, "audio_input_usd_per_million": "40", "audio_output_usd_per_million": "80",
		"fees_usd": {"web_search": "0.01", "code_interpreter": "0.03"},
		"variants": [{"service_tier": "flex", "price": {"input_usd_per_million": "1", "output_usd_per_million": "1"}}]}}`)).Is(200)
	// A denial says what the request needs, so a budget of next to nothing shows the reservation.
	customer := w.As(w.Key(w.Group(Policy(List(Budget("DAY", "0.000001"))))))
	for _, c := range []struct {
		path   string
		fields M
		// These are the rates of 1,000 tokens in and 1,000 out, and the fees, in millionths of a dollar.
		input, output, fees float64
	}{
		{messages, nil, 3, 15, 0},
		{chat, nil, 3.75, 15, 0},
		{chat, M{"service_tier": "flex"}, 3.75, 15, 0},
		{messages, M{"cache_control": M{"type": "ephemeral"}}, 3.75, 15, 0},
		{messages, M{"system": List(M{"text": "", "cache_control": M{"ttl": "1h"}})}, 6, 15, 0},
		{messages, M{"context_management": M{"edits": List(M{"type": "compact_20260112"})}}, 3, 30, 0},
		{chat, M{"modalities": []string{"text", "audio"}}, 3.75, 80, 0},
		// The sound itself is estimated at 765 tokens.
		{chat, M{"system": List(M{"audio": M{"id": "a"}})}, 40, 15, 765 * 40},
		{chat, M{"thinking_budget": 1000}, 3.75, 30, 0},
		{messages, M{"tools": List(M{"type": "web_search_20250305", "max_uses": 7})}, 3, 15, 70_000},
		{responses, M{"tools": List(M{"type": "web_search"}, M{"type": "code_interpreter"}), "max_tool_calls": 2}, 3.75, 15, 80_000},
	} {
		body := prompt(c.path, 996, c.fields, M{"max_tokens": 1000})
		message := customer.Do("POST", c.path, body).Is(429).Text("error.message")
		_, needs, _ := strings.Cut(message, "this request of ")
		// The fields themselves add a few tokens of input.
		got, want := gjson.Parse(strings.TrimSuffix(needs, ".")).Float()*1e6, (c.input+c.output)*1000+c.fees
		if got < want-1 || got > want+40*c.input {
			t.Errorf("%s %v: want %v millionths: %s", c.path, c.fields, want, message)
		}
	}
}

func TestAToolsModelIsCheckedAndChargedAsARequestOfItsOwn(t *testing.T) {
	const (
		advice = `"usage":{"input_tokens":1000,"output_tokens":100,"iterations":[{"type":"message","input_tokens":1000,"output_tokens":100},
			{"type":"advisor_message","model":"other","input_tokens":600,"output_tokens":50},{"type":"advisor_message","input_tokens":400,"output_tokens":150}]}`
		usage   = `"usage":{"input_tokens":1000,"output_tokens":100}`
		drawing = `"output":[{"type":"image_generation_call","status":"completed"}],` + usage
		drawn   = drawing + `,"tool_usage":{"image_gen":{"input_tokens":1000,"output_tokens":200}}`
	)
	upstream := &parrot{}
	w := Embedded(t, upstream.asUpstream(t))
	w.Write("PUT", "/v1/gateway/models/"+Model, JSON(`{"price": {`+sonnet+`, "fees_usd": {"image_generation": "1"}}}`)).Is(200)
	w.Price("second", "10", "50")
	for _, c := range []struct{ path, tool, reply, usd string }{
		{messages, "advisor_20260301", `{` + advice + `}`, "0.02"},
		{messages, "advisor_20260301", `data: {"type":"message_delta",` + strings.Join(strings.Fields(advice), "") + "}\n\n", "0.02"},
		{messages, "advisor_20260301", `{` + usage + `}`, "0"},
		{responses, "image_generation", `{` + drawn + `}`, "0.02"},
		{responses, "image_generation", `data: {"type":"response.completed","response":{` + drawn + "}}\n\n", "0.02"},
		// An image whose tokens are not reported is charged its estimate.
		{responses, "image_generation", `{` + drawing + `}`, "0.819"},
	} {
		upstream.reply.Store(c.reply)
		body := prompt(c.path, 1, M{"max_tokens": 100, "tools": List(M{"type": c.tool, "model": "second"})})
		for _, models := range [][]M{{{"slug": Model}}, {{"slug": Model}, {"slug": "second"}}} {
			a := accountWith(w, M{"models": models})
			status, text := a.ask(0, c.path, body)
			charged := map[string]string{}
			for _, event := range a.charges(2 * (len(models) - 1)) {
				charged[event.Get("model_slug").String()] = event.Get("cost_usd").String()
			}
			if len(models) == 1 && (status != 403 || !strings.Contains(text, "second") || len(charged) > 0) {
				t.Errorf("%s for a key without its model: got %d %s, charged %v", c.tool, status, text, charged)
			}
			if len(models) == 2 && (status != 200 || charged[Model] != "0.0045" || charged["second"][:min(len(charged["second"]), 5)] != c.usd) {
				t.Errorf("%s: got %d, charged %v", c.reply, status, charged)
			}
		}
	}

	// Near a budget, an advisor without a cap is given one.
	upstream.reply.Store("{}")
	withADime(w).ask(0, messages, prompt(messages, 1, M{"max_tokens": 100, "tools": List(M{"type": "advisor_20260301", "model": "second"})}))
	if most := upstream.got("tools.0.max_uses").Int() * upstream.got("tools.0.max_tokens").Int(); most == 0 || most*50_000 > dime {
		t.Errorf("the upstream got %s", upstream.got("tools"))
	}
}

func TestAnErrorThatHoldsTheModelsOutputIsCharged(t *testing.T) {
	upstream := &parrot{}
	a := openAccount(Embedded(t, upstream.asUpstream(t)), nil)
	upstream.reply.Store(`{"error":{"code":"json_validate_failed","failed_generation":"` + words(100) + `"}}`)
	if status, _ := a.ask(0, chat, prompt(chat, 6)); status != 400 || costOf(a.charges(1)...) != 10*inputRate+100*outputRate {
		t.Errorf("got %d, charged %v", status, a.charges(1))
	}
}

func TestNearABudgetWhatNoCapCoversIsReservedOrDenied(t *testing.T) {
	upstream := &parrot{}
	w := Embedded(t, upstream.asUpstream(t))
	customer := w.As(withADime(w).key)
	customer.Do("POST", messages, prompt(messages, 1, M{"max_tokens": 0})).Is(200)
	if got := upstream.got("max_tokens").Int(); got != 1 {
		t.Errorf("a request for no output was sent a cap of %d", got)
	}
	customer.Do("POST", chat, prompt(chat, 1, M{"thinking_budget": 3000})).Is(200)
	customer.Do("POST", chat, prompt(chat, 1, M{"thinking_budget": 4000})).Is(429, "error.code", "budget_limit")
	customer.Do("POST", responses+"/compact", prompt(responses, 1)).Is(429, "error._extra.counter", "budget")
	customer.Do("POST", chat, prompt(chat, 1, M{"max_tokens": 6000})).Is(200)
}

func TestOnlyStrictModeRefusesUnknownFields(t *testing.T) {
	for strict, status := range map[bool]int{false: 200, true: 400} {
		w := Embedded(t, new(parrot).asUpstream(t), func(config *server.Config) { config.Proxy.StrictFields = strict })
		customer := w.As(w.Key(w.Group()))
		customer.Do("POST", chat, prompt(chat, 1, M{"temperature": 1, "tools": List(M{"type": "function"})})).Is(200)
		customer.Do("POST", chat, prompt(chat, 1, M{"novelty": 1})).Is(status)
		customer.Do("POST", chat, prompt(chat, 1, M{"tools": List(M{"type": "novelty"})})).Is(status)
		customer.Do("POST", chat, prompt(chat, 1, M{"extra_body": M{"max_tokens": 9}})).Is(400, "error.param", "extra_body")
	}
}
