package proxy_test

import (
	"context"
	"math/rand/v2"
	"strings"
	"testing"

	"github.com/tidwall/gjson"

	"github.com/weir-limits/weir/server/internal/server"
	. "github.com/weir-limits/weir/server/internal/test/servertest"
)

func textOf(pieces []piece) (text string) {
	for _, p := range pieces {
		text += p.text
	}
	return text
}

func TestTheHookReadsAStreamThatIsSplitAnywhere(t *testing.T) {
	t.Parallel()
	w := Embedded(t)
	inBothModes(t, w, func(t *testing.T, e player) {
		random, said := rand.New(rand.NewPCG(1, 0)), answer{input: 900, choices: 1, length: 160, hidden: 40}
		for _, path := range []string{chat, responses, messages} {
			a, text := openAccount(w, nil), textOf(said.stream(path, true))
			p := e.post(path, a.key, prompt(path, 1, M{"stream": true})).answerWithStream()
			for size := 1; size < len(text); size = 1 + random.IntN(200) {
				p.download(text[:size], false)
				text = text[size:]
			}
			if got, event := p.finish(text), a.charges(1)[0]; got != textOf(said.stream(path, false)) || costOf(event) != 900*inputRate+160*outputRate {
				t.Errorf("%s: charged %s for\n%s", path, event.Get("tokens"), got)
			}
		}
	})
}

func TestTheHookCutsAStreamAtItsBudget(t *testing.T) {
	t.Parallel()
	w := Embedded(t)
	inBothModes(t, w, func(t *testing.T, e player) {
		a := withADime(w)
		p := e.post(messages, a.key, prompt(messages, 1, M{"stream": true, "max_tokens": 100})).answerWithStream()
		for _, event := range (answer{input: 5, choices: 1, length: 9000}).stream(messages, true)[:170] {
			p.download(event.text, false)
		}
		// In full duplex Weir ends the reply itself. Otherwise it has Envoy reset it.
		p.until(func() bool { return p.reply.done })
		_, last, _ := strings.Cut(p.reply.body, "event: error\ndata: ")
		delivered := int64(strings.Count(p.reply.body, " word")) * outputRate
		if charged := costOf(a.charges(1)...); gjson.Get(last, "error.code").Str != "budget_limit" || (p.local != nil) != p.buffered() ||
			delivered < dime*9/10 || delivered > dime || charged < delivered || charged > dime*11/10 {
			t.Errorf("delivered %d and charged %d, ending in %s", delivered, charged, last)
		}
	})
}

func TestTheHookHoldsAFinishBackUntilItsUsageHasCome(t *testing.T) {
	t.Parallel()
	w := Embedded(t)
	e := playEnvoy(t, w.Client)
	e.modes = bodyModes["buffered"]
	for path, finish := range map[string]string{chat: `"stop"`, responses: "output_item.done", messages: "content_block_stop"} {
		a := openAccount(w, nil)
		p := e.post(path, a.key, prompt(path, 1, M{"stream": true})).answerWithStream()
		for _, event := range (answer{input: 9000, choices: 1, length: 1900, hidden: 1899}).stream(path, true) {
			if p.download(event.text, false).until(func() bool { return p.owed == 0 }); strings.Contains(p.reply.body, finish) {
				break
			}
		}
		if p.leave(); costOf(a.charges(1)...) != 9000*inputRate+1900*outputRate {
			t.Errorf("%s: got %s", path, a.charges(1)[0].Get("tokens"))
		}
	}
	// A stream that ends at its finish loses nothing.
	text := textOf((answer{choices: 1, length: 1}).stream(chat, false)[:2])
	for _, sent := range []string{text, strings.TrimSpace(text)} {
		if got := e.post(chat, openAccount(w, nil).key, prompt(chat, 1, M{"stream": true})).answerWithStream().finish(sent); got != sent {
			t.Errorf("got %s", got)
		}
	}
}

func TestTheHookChargesAHangUp(t *testing.T) {
	t.Parallel()
	w := Embedded(t, func(config *server.Config) { config.Envoy.UnseenInput = 5000 })
	inBothModes(t, w, func(t *testing.T, e player) {
		said, stored := answer{choices: 1, length: 100}, M{"previous_response_id": "r"}
		for _, c := range []struct {
			fields        M
			sent          string
			input, output int64
		}{
			{M{"stream": true}, said.stream(responses, true)[0].text, 14, 50},
			{M{"stream": true, "reasoning": M{"effort": "high"}}, "", 14, 1024},
			{M{"stream": true, "previous_response_id": "r"}, said.stream(responses, true)[0].text, 5000, 50},
			{stored, said.whole(responses)[0].text, 5000, 100},
			{stored, "", 14, 0},
		} {
			for _, closes := range []bool{false, true} {
				a := openAccount(w, nil)
				p := e.post(responses, a.key, prompt(responses, 10, c.fields))
				if c.fields["stream"] == true && c.sent != "" {
					p.answerWithStream().download(c.sent, false).untilClientSees(" word")
				} else if c.sent != "" {
					p.answer(200).download(c.sent, false).untilClientSees(" word")
				}
				// Envoy may reset the stream, or close it as it does after a success.
				if closes {
					_ = p.stream.CloseSend()
				} else {
					p.leave()
				}
				// A pause of a loaded machine is charged as reasoning, and a stored conversation's id as input.
				got := a.charges(1)[0].Get("tokens")
				if input := got.Get("input_tokens").Int(); input < c.input || input > c.input+10 || got.Get("output_tokens").Int() < c.output {
					t.Errorf("%v after %.40q: got %s", c.fields, c.sent, got)
				}
			}
		}
	})
}

func TestTheHookScreensAndRefundsAnUpstreamsErrors(t *testing.T) {
	t.Parallel()
	w := Embedded(t)
	inBothModes(t, w, func(t *testing.T, e player) {
		group := w.Group(daily)
		key := w.Key(group)
		ask := func() *play { return e.post(chat, key, M{"model": Model, "max_tokens": 500}) }
		ask().answer(401).stopped(502, "upstream_error")
		ask().answer(307, "location", "/elsewhere").stopped(502, "upstream_error")
		ask().answer(429, "content-length", "0").stopped(429, "upstream_error")
		if p := ask().answer(503, "content-length", "0"); p.local != nil {
			t.Errorf("got %v", p.local)
		}
		const start, rest = `{"error":{"code":"some_code","message":"Too long for org-`, `AbC123 today"}}`
		for _, c := range []struct {
			status        int
			padding, want string
		}{
			{400, "", "Too long for [hidden] today"},
			{429, "", "The model's server is at a limit of its own, which is not one of this key's."},
			{500, strings.Repeat(" ", 100<<10), "The model's server refused the request."},
		} {
			p := ask().answer(c.status, "retry-after", "7", "content-length", "72").download(start, false).download(c.padding, false)
			if got := p.finish(rest); gjson.Get(got, "error.message").Str != c.want || p.reply.header["retry-after"] != "7" ||
				p.reply.header["content-length"] != "" || p.reply.header["x-ratelimit-limit-requests"] != "1000" {
				t.Errorf("%d: got %s with %v", c.status, got, p.reply.header)
			}
		}
		wantTokens(w, group, 0)
	})
}

func TestTheHookLetsEnvoysOwnRepliesPass(t *testing.T) {
	t.Parallel()
	w := Embedded(t)
	key := w.Key(w.Group())
	inBothModes(t, w, func(t *testing.T, e player) {
		// An earlier filter refuses the first request, and Envoy's own limit stops the others.
		for _, p := range []*play{e.connect(), e.begin(chat, key), e.begin(chat, key, "content-length", "100")} {
			if got := p.answer(401, "www-authenticate", "Bearer").finish("Jwt is missing"); got != "Jwt is missing" || len(p.reply.header) != 3 {
				t.Errorf("got %s with %v", got, p.reply.header)
			}
		}
		if preflight := e.connect().answer(200, "content-length", "0"); preflight.local != nil {
			t.Errorf("got %v", preflight.local)
		}
	})
}

func TestAServerThatStopsDrainsTheHooksStreams(t *testing.T) {
	t.Parallel()
	w := Shared(t)
	finished, cut := openAccount(w, nil), openAccount(w, nil)
	e, events := playEnvoy(t, w.B), (answer{input: 900, choices: 1, length: 100}).stream(responses, true)
	var plays []*play
	for _, a := range []account{finished, cut} {
		p := e.post(responses, a.key, prompt(responses, 1, M{"stream": true, "previous_response_id": "r"}))
		plays = append(plays, p.answerWithStream().download(events[0].text, false).untilClientSees(" word"))
	}
	patience, giveUp := context.WithCancel(t.Context())
	stopped, stopping := make(chan error, 1), w.Servers[1]
	go func() { stopped <- stopping.Stop(patience) }()
	Eventually(t, "the replica has stopped listening", func() bool {
		_, err := w.B.Try(t.Context(), "GET", "/healthz", nil)
		return err != nil
	})
	w.Servers = w.Servers[:1]
	if got := plays[0].finish(textOf(events[1:])); got != textOf(events) || costOf(finished.charges(1)...) != 900*inputRate+100*outputRate {
		t.Errorf("charged %s for %s", finished.charges(1)[0].Get("tokens"), got)
	}
	if giveUp(); <-stopped == nil {
		t.Error("no call was cut short")
	}
	// The reply that Weir cut is settled, and without the input that a hang-up is assumed to have had.
	if got := cut.charges(1)[0].Get("tokens"); got.Get("output_tokens").Int() < 50 || got.Get("input_tokens").Int() > 100 {
		t.Errorf("got %s", got)
	}
}
