package exchange

import (
	"strings"
	"time"

	"github.com/go-json-experiment/json/jsontext"

	"github.com/weir-limits/weir/internal/bounds"
)

// progress is what the events of a stream show of the model's work, before any usage is reported.
type progress struct {
	answer, thoughts outputTally
	// pieces counts the events that held output, each of which is at least a token.
	pieces int64
	// reasoned says that the model has shown a sign of reasoning, and thinking that it is at it now.
	reasoned, thinking bool
	// finished says that the answer, or a part of it that can be used alone, has ended.
	finished bool
	// begun counts the hosted tools that have started, by name.
	begun map[string]int64
	// quiet adds up the pauses before answeredAt, which is when the answer last grew.
	quiet      time.Duration
	answeredAt time.Time
}

func newProgress(sent time.Time) progress {
	return progress{answeredAt: sent}
}

// note takes an event of any of the APIs, and reports whether it held output.
func (p *progress) note(kind string, event object, now time.Time) bool {
	before, thoughtsBefore := len(p.answer.text), len(p.thoughts.text)
	switch kind {
	case "content_block_start":
		block := event.child("content_block")
		if p.thinking = strings.HasSuffix(block.text("type"), "thinking"); block.text("type") == "server_tool_use" {
			p.begin(block.text("name"))
		}
	case "response.output_item.added":
		item := event.child("item").text("type")
		if p.thinking = item == "reasoning"; strings.HasSuffix(item, "_call") {
			p.begin(strings.TrimSuffix(item, "_call"))
		}
	case "content_block_stop":
		p.finished = p.finished || !p.thinking
	case "response.output_item.done":
		p.finished = p.finished || event.child("item").text("type") != "reasoning"
	case "message_delta":
		p.finished = true
	case "content_block_delta":
		delta := event.child("delta")
		p.answer.addFirst(delta, "text", "partial_json", "content")
		p.thoughts.addFirst(delta, "thinking")
	case "response.audio.delta":
	default:
		if name, ok := strings.CutPrefix(kind, "response."); ok {
			p.noteResponse(name, event)
		}
		for choice := range items(event.get("choices")) {
			p.noteChoice(choice)
		}
	}
	answered, thought := len(p.answer.text) > before, len(p.thoughts.text) > thoughtsBefore
	p.reasoned = p.reasoned || p.thinking || thought
	if answered {
		p.quiet, p.answeredAt = p.quietUntil(now), now
	}
	if answered || thought {
		p.pieces++
		p.answer.compact()
		p.thoughts.compact()
	}
	return answered || thought
}

func (p *progress) noteResponse(name string, event object) {
	if strings.HasPrefix(name, "reasoning") {
		p.thoughts.addFirst(event, "delta")
		return
	}
	p.answer.addFirst(event, "delta")
	p.finished = p.finished || strings.HasSuffix(name, ".done")
}

// noteChoice reads only the fields that hold output. Servers put much else beside them, such as a
// filter's verdicts, and gateways repeat the reasoning under several names.
func (p *progress) noteChoice(value jsontext.Value) {
	choice, _ := parseObject(value)
	p.finished = p.finished || !isOff(choice.get("finish_reason"))
	p.answer.addFirst(choice, "text")
	delta := choice.child("delta")
	p.answer.addFirst(delta, "content", "refusal")
	p.answer.addFirst(delta, "tool_calls", "function_call")
	p.thoughts.addFirst(delta, "reasoning_content", "reasoning")
}

// addFirst adds the first of some fields that is not empty.
func (t *outputTally) addFirst(fields object, names ...string) {
	for _, name := range names {
		if value := fields.get(name); !isOff(value) {
			t.addContent(value)
			return
		}
	}
}

func (p *progress) begin(tool string) {
	if p.begun == nil {
		p.begun = map[string]int64{}
	}
	for _, paid := range paidTools {
		if tool == paid {
			p.begun[tool] = min(p.begun[tool]+1, bounds.MaxUses)
		}
	}
}

// quietUntil returns the time spent in pauses of the answer, in which the model may have reasoned.
func (p *progress) quietUntil(now time.Time) time.Duration {
	if pause := now.Sub(p.answeredAt); pause >= shortestPause {
		return p.quiet + pause
	}
	return p.quiet
}

// atMost bounds the output so far without running the tokenizer: no token is shorter than a byte.
func (p *progress) atMost() int64 {
	return max(p.pieces, p.answer.tokens+p.thoughts.tokens+int64(len(p.answer.text)+len(p.thoughts.text)))
}

// count returns the output so far. It tokenizes no text twice.
func (p *progress) count() int64 {
	for _, t := range [...]*outputTally{&p.answer, &p.thoughts} {
		t.tokens, t.text = t.total(), t.text[:0]
	}
	return clampTokens(p.atMost())
}
