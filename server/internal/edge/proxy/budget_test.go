package proxy_test

import (
	"bufio"
	"context"
	"net/http"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/tidwall/gjson"

	. "github.com/weir-limits/weir/server/internal/test/servertest"
)

// tenAtOnce sends ten requests, none of which the provider answers until all have been decided.
func (a account) tenAtOnce(p *provider, path string, fields M) (statuses map[int]int) {
	statuses = map[int]int{}
	var mu sync.Mutex
	var decided, done sync.WaitGroup
	decided.Add(10)
	for turn := range 10 {
		decide := sync.OnceFunc(decided.Done)
		seed := p.plan(&job{input: 5, length: 16_000, pause: func(*http.Request, []piece, int) bool {
			decide()
			decided.Wait()
			return true
		}})
		done.Go(func() {
			status, _ := a.ask(turn, path, prompt(path, 1, fields, M{"seed": seed}))
			decide()
			mu.Lock()
			defer mu.Unlock()
			statuses[status]++
		})
	}
	done.Wait()
	return statuses
}

func TestRequestsWithoutACapStayWithinABudget(t *testing.T) {
	Both(t, func(t *testing.T, w *Weir) {
		p := providerOf(w)
		for _, c := range []struct {
			path   string
			fields M
		}{
			{chat, nil}, {chat, M{"stream": true}}, {chat, M{"n": 128}}, {chat, M{"n": 3, "model": "ollama", "max_tokens": 0}},
			{chat, M{"model": "openai"}}, {responses, M{"stream": true}}, {messages, nil},
		} {
			a := withADime(w)
			statuses := a.tenAtOnce(p, c.path, c.fields)
			jobs, bill := p.take()
			if charged := costOf(a.charges(len(jobs))...); bill > dime || bill < dime/4 || charged != bill || statuses[200]+statuses[429] != 10 {
				t.Errorf("%s %v: billed %d and charged %d, with %v", c.path, c.fields, bill, charged, statuses)
			}
		}
	}, withProvider(t))
}

func TestFarFromALimitNoAnswerIsShortenedOrDenied(t *testing.T) {
	Both(t, func(t *testing.T, w *Weir) {
		p := providerOf(w)
		statuses := openAccount(w, List(Budget("MONTH", "1000"), TPM(200_000))).tenAtOnce(p, chat, nil)
		jobs, _ := p.take()
		if statuses[200] != 10 {
			t.Errorf("got %v", statuses)
		}
		for _, j := range jobs {
			if j.output != 16_000 || strings.Contains(j.request.Raw, "max_") {
				t.Errorf("%s got %d tokens", j.request.Raw, j.output)
			}
		}
	}, withProvider(t))
}

func TestACustomersCapIsNeverLoweredAndAPolicyCanSwitchFittingOff(t *testing.T) {
	p := startProvider(t)
	w := Embedded(t, p.asUpstream)
	w.As(withADime(w).key).Do("POST", chat, prompt(chat, 1, M{"max_tokens": 7000})).Is(429, "error._extra.counter", "budget")
	w.As(withADime(w, M{"fit_output": false}).key).Do("POST", chat, prompt(chat, 1)).Is(200, "usage.completion_tokens", 16_000)
}

func TestTheCapIsWrittenInAFieldThatTheUpstreamObeys(t *testing.T) {
	p := startProvider(t)
	w := Embedded(t, p.asUpstream)
	customer := w.As(openAccount(w, nil).key)
	for range 2 {
		for _, model := range []string{Model, "ollama", "openai", "mistral"} {
			for _, fields := range []M{{"max_completion_tokens": 20}, {"max_output_tokens": 20}} {
				customer.Do("POST", chat, prompt(chat, 1, fields, M{"model": model})).Is(200, "usage.completion_tokens", 20)
			}
		}
	}
	customer.Do("POST", chat, prompt(chat, 1, M{"model": "ollama", "max_completion_tokens": 20, "max_tokens": 0})).Is(200, "usage.completion_tokens", 20)
	// Each of the two models that take one field alone has refused once, and was then remembered.
	if p.take(); p.refusals != 2 {
		t.Errorf("the upstream refused %d requests", p.refusals)
	}

	// A cap of Weir's own that the model cannot take is halved. The customer's is not.
	customer.Do("POST", chat, prompt(chat, 1, M{"model": "short", "max_completion_tokens": 2000})).Is(400)
	reply := w.As(withADime(w).key).Do("POST", chat, prompt(chat, 1, M{"model": "short"})).Is(200)
	if output := reply.Get("usage.completion_tokens").Int(); output < 500 || output > 1000 {
		t.Errorf("got %d tokens", output)
	}
}

func TestAStreamThatPassesItsBudgetEndsInTheAPIsError(t *testing.T) {
	Both(t, func(t *testing.T, w *Weir) {
		for path, start := range map[string]string{chat: "data: ", responses: "event: error\ndata: ", messages: "event: error\ndata: "} {
			for _, fields := range []M{nil, {"max_tokens": 100}} {
				a := withADime(w)
				_, text := a.ask(1, path, prompt(path, 1, fields, M{"model": "deaf", "stream": true}))
				events := strings.Split(strings.TrimSpace(text), "\n\n")
				data, named := strings.CutPrefix(events[len(events)-1], start)
				if !named || gjson.Get(data, "error.code").String() != "budget_limit" || (path != chat && gjson.Get(data, "type").String() != "error") {
					t.Errorf("%s: the stream ends in %.300s", path, events[len(events)-1])
				}
				if kind := gjson.Get(data, "error.type").Str; (kind == "insufficient_quota") == (path == messages) {
					t.Errorf("%s: the error's type is %s", path, kind)
				}
				delivered := int64(strings.Count(text, " word")) * outputRate
				if charged := costOf(a.charges(1)...); delivered < dime*9/10 || delivered > dime || charged < delivered || charged > dime*11/10 {
					t.Errorf("%s: delivered %d and charged %d", path, delivered, charged)
				}
			}
		}
	}, withProvider(t))
}

func TestAQuotaCutsAStreamAndARateLimitDoesNot(t *testing.T) {
	w := Embedded(t, startProvider(t).asUpstream)
	for end, limit := range map[string]M{`"tpd_limit"`: Limit("TOKEN", "DAY", 5000), "[DONE]": TPM(5000)} {
		_, text := openAccount(w, List(limit)).ask(0, chat, prompt(chat, 1, M{"model": "deaf", "stream": true, "max_tokens": 100}))
		if !strings.Contains(text, end) {
			t.Errorf("the stream ends in %s", text[max(len(text)-300, 0):])
		}
	}
}

func TestACustomerWhoLeavesAtTheFinishPaysTheUsageThatFollows(t *testing.T) {
	Both(t, func(t *testing.T, w *Weir) {
		for path, finish := range map[string]string{chat: `"stop"`, responses: "output_item.done", messages: "content_block_stop"} {
			a, left := openAccount(w, nil), make(chan struct{})
			seed := providerOf(w).plan(&job{input: 9000, length: 1900, hidden: 1899, pause: func(_ *http.Request, reply []piece, sent int) bool {
				if sent > 0 && reply[sent-1].finishes {
					<-left
					time.Sleep(300 * time.Millisecond)
				}
				return true
			}})
			reply, err := a.open(t.Context(), 1, path, prompt(path, 1, M{"stream": true, "seed": seed}))
			if err != nil {
				t.Fatal(err)
			}
			for lines := bufio.NewScanner(reply.Body); lines.Scan() && !strings.Contains(lines.Text(), finish); {
			}
			reply.Body.Close()
			close(left)
			if event := a.charges(1)[0]; costOf(event) != 9000*inputRate+1900*outputRate {
				t.Errorf("%s: got %s", path, event.Get("tokens"))
			}
		}
	}, withProvider(t))
}

func TestAServerThatStopsSettlesTheRepliesThatItWasReadingOn(t *testing.T) {
	t.Parallel()
	p := startProvider(t)
	w := Shared(t, p.asUpstream)
	a := withADime(w)
	seed := p.plan(&job{input: 5, length: 100, pause: func(r *http.Request, _ []piece, sent int) bool {
		if sent == 1 {
			<-r.Context().Done()
		}
		return sent < 1
	}})
	// Its input cannot be estimated, so it would be read on for minutes.
	reply, err := a.open(t.Context(), 1, responses, prompt(responses, 1, M{"stream": true, "seed": seed, "previous_response_id": "r"}))
	if err != nil {
		t.Fatal(err)
	}
	defer reply.Body.Close()
	if _, err := bufio.NewReader(reply.Body).ReadString('}'); err != nil {
		t.Fatal(err)
	}
	over, cancel := context.WithCancel(t.Context())
	cancel()
	if err := w.Servers[1].Stop(over); err == nil {
		t.Error("no call was cut short")
	}
	w.Servers = w.Servers[:1]
	if event := a.charges(1)[0]; event.Get("tokens.output_tokens").Int() < 50 {
		t.Errorf("got %s", event)
	}
}
