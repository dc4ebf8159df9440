package exchange

import (
	"context"
	"net/http"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
	weir "github.com/weir-limits/weir/sdk/go"
)

const (
	threeWords   = `{"choices":[{"delta":{"content":" one two three","reasoning_content":null},"finish_reason":null}]}`
	threeThought = `{"choices":[{"delta":{"reasoning_content":" one two three"}}]}`
	finish       = `{"choices":[{"delta":{},"finish_reason": "stop"}]}`
	outputText   = `{"type":"response.output_text.delta","delta":" one two three"}`
	thinking     = `{"type":"content_block_start","content_block":{"type":"thinking"}}`
	blockStop    = `{"type":"content_block_stop"}`
)

// leaves stands for the moment at which the customer leaves.
type leaves struct{}

// play passes events, pauses and a hang-up through an exchange that has 10,000 tokens of output
// reserved, and a clock that only the pauses move.
func play(t *testing.T, path, fields string, steps ...any) *Exchange {
	customer, leave := context.WithCancel(t.Context())
	t.Cleanup(leave)
	var clock time.Time
	x := &Exchange{
		Admission: weir.Admission{AdmitResponse: &weirv1.AdmitResponse{}}, request: mustParse(t, path, `"input":"Hello world"`+fields),
		customer: customer, now: func() time.Time { return clock }, granted: 10_000, reserved: 10_000, outputAtLeaving: -1,
	}
	for _, step := range steps {
		switch step := step.(type) {
		case time.Duration:
			clock = clock.Add(step)
		case leaves:
			leave()
		case string:
			if x.stream == nil {
				x.Begin(http.StatusOK, http.Header{"Content-Type": {"text/event-stream"}})
			}
			x.Feed([]byte("data: " + step + "\n\n"))
		}
	}
	return x
}

func TestHiddenReasoningIsChargedByTheTimeThatItHad(t *testing.T) {
	const asked, second = `,"reasoning_effort":"high"`, time.Second
	for name, c := range map[string]struct {
		fields string
		steps  []any
		output int64
	}{
		"a prompt answer":           {"", []any{second / 2, threeWords, second / 2, threeWords, leaves{}}, 6},
		"a wait for the answer":     {"", []any{8 * second, threeWords, leaves{}}, 2003},
		"a pause in the answer":     {"", []any{threeWords, 2 * second, threeWords, 2 * second, leaves{}}, 1006},
		"no reply yet":              {"", []any{4 * second, leaves{}}, 1000},
		"two choices":               {`,"n":2`, []any{4 * second, leaves{}}, 2000},
		"reasoning asked for":       {asked, []any{threeWords, leaves{}}, 1027},
		"reasoning switched off":    {`,"reasoning":{"effort":"none"}`, []any{threeWords, leaves{}}, 3},
		"a summary of reasoning":    {"", []any{4 * second, threeThought, 4 * second, threeWords, leaves{}}, 2003},
		"more than was reserved":    {"", []any{time.Hour, threeWords, leaves{}}, 10_000},
		"output after leaving":      {"", []any{threeWords, leaves{}, threeWords}, 9},
		"what is not output":        {"", []any{`{"choices":[{"delta":{"content":" one"},"content_filter_results":{"hate":{"severity":"safe"}}}]}`, leaves{}}, 1},
		"reasoning under two names": {"", []any{`{"choices":[{"delta":{"reasoning":" one two","reasoning_content":" one two"}}]}`, finish}, 2},
		"a running total":           {"", []any{`{"usage":{"prompt_tokens":2,"completion_tokens":1}}`, 4 * second, leaves{}}, 1001},
		"the usage after all":       {asked, []any{time.Minute, threeWords, finish, leaves{}, `{"usage":{"completion_tokens":7}}`}, 7},
		"an upstream that broke":    {"", []any{4 * second, threeWords, time.Minute}, 1003},
		"no usage, and no sign":     {"", []any{time.Minute, threeWords, finish}, 3},
		"no usage, reasoning asked": {asked, []any{8 * second, threeWords, finish}, 2003},
		"no usage, reasoning shown": {asked, []any{8 * second, threeThought, threeWords, finish}, 6},
	} {
		x := play(t, chatPath, c.fields, c.steps...)
		if got, ran := x.used(); !ran || got.InputTokens != x.request.estimate.InputTokens || got.OutputTokens != c.output {
			t.Errorf("%s: got %+v, want %d tokens of output", name, got, c.output)
		}
	}
}

func TestAReplyThatAGatewayGaveUpIsChargedOnlyWhatCame(t *testing.T) {
	x := play(t, chatPath, "", threeWords, leaves{}, threeWords)
	x.Abandon(0)
	if usage, _ := x.used(); usage.OutputTokens != 6 {
		t.Errorf("got %+v", usage)
	}
}

func TestAHangUpIsChargedForTheDearThingsThatItHadBegun(t *testing.T) {
	search := `{"type":"content_block_start","content_block":{"type":"server_tool_use","name":"web_search"}}`
	x := play(t, MessagesPath, `,"cache_control":{"ttl":"1h"}`, search, search, leaves{})
	usage, ran := x.used()
	if uses := x.uses(usage.Uses, ran); uses["web_search"] != 2 || usage.InputTokens == 0 || usage.CacheWrite1hTokens != usage.InputTokens {
		t.Errorf("got %+v and %v", usage, uses)
	}
	encrypted := `,"messages":[{"type":"reasoning","encrypted_content":"` + strings.Repeat("QUJD", 1250) + `"}]`
	if usage, _ = play(t, chatPath, encrypted, threeWords, leaves{}, threeWords).used(); usage.InputTokens < 1000 || usage.ReasoningTokens != 0 {
		t.Errorf("got %+v", usage)
	}
	usage, _ = play(t, chatPath, `,"modalities":["audio"]`, time.Second/2, threeWords, time.Second/2, threeWords, leaves{}).used()
	if usage.AudioOutputTokens != 250 {
		t.Errorf("got %+v", usage)
	}
}

func TestOnlyAReplyWorthWaitingForIsReadOn(t *testing.T) {
	for _, c := range []struct {
		path, fields string
		events       []any
		want         time.Duration
	}{
		{chatPath, "", []any{threeWords}, drainTime},
		{chatPath, "", []any{`{"choices":[{"delta":{"content":"\"finish_reason\":\"stop\""},"finish_reason":""}]}`}, drainTime},
		{chatPath, "", []any{threeWords, finish, threeWords}, usageTime},
		{MessagesPath, "", []any{thinking, blockStop}, drainTime},
		{MessagesPath, "", []any{thinking, blockStop, `{"type":"content_block_start","content_block":{"type":"tool_use"}}`, blockStop}, usageTime},
		{responsesPath, "", []any{`{"type":"response.reasoning_summary_text.done"}`, `{"type":"response.output_item.done","item":{"type":"reasoning"}}`, outputText}, drainTime},
		{responsesPath, "", []any{`{"type":"response.function_call_arguments.done"}`}, usageTime},
		{responsesPath, `,"previous_response_id":"r"`, []any{`{"type":"response.created"}`}, drainTime},
		{responsesPath, `,"previous_response_id":"r"`, []any{outputText}, unseenTime},
		{chatPath, `,"messages":[{"content":[{"type":"file"}]}]`, []any{threeWords}, unseenTime},
		{chatPath, `,"messages":[{"id":"msg_1"}]`, []any{threeWords}, unseenTime},
		{chatPath, `,"messages":[{"id":"msg_1","role":"user","content":"Hi"}]`, []any{threeWords}, drainTime},
		{chatPath, `,"messages":[{"content":[{"image_url":"https://example.com/a.pdf"}]}]`, []any{threeWords}, unseenTime},
		{chatPath, `,"messages":[{"content":[{"image_url":"data:application/pdf;base64,JVBERi0xLjcK"}]}]`, []any{threeWords}, unseenTime},
		{chatPath, `,"messages":[{"content":[{"image_url":"data:image/png;base64,iVBORw0KGgo="}]}]`, []any{threeWords}, drainTime},
		{chatPath, `,"extra_body":{"google":{"cached_content":"c"}}`, []any{threeWords}, unseenTime},
		{responsesPath, `,"tools":[{"type":"mcp"}]`, []any{outputText}, unseenTime},
	} {
		if got := time.Duration(play(t, c.path, c.fields, c.events...).readOnFor.Load()); got != c.want {
			t.Errorf("%s %v: reads on for %v, want %v", c.fields, c.events, got, c.want)
		}
	}
}

func TestReadingOnEndsInTime(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		x := play(t, chatPath, "", threeWords)
		x.upstream, x.cancel = context.WithCancel(t.Context())
		left := time.Now()
		go x.readOn()
		time.Sleep(drainTime / 2)
		x.Feed([]byte("data: " + finish + "\n\n"))
		if <-x.upstream.Done(); time.Since(left) != usageTime {
			t.Errorf("the upstream was cancelled after %v", time.Since(left))
		}
	})
}
