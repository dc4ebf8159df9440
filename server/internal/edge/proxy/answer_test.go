package proxy_test

import (
	"fmt"
	"strings"

	. "github.com/weir-limits/weir/server/internal/test/servertest"
)

// A piece is an event of a stream, or a part of a whole reply.
type piece struct {
	text string
	// tokens are billed when it is sent. finishes says that it ends an answer, or a part of one.
	tokens   int64
	finishes bool
}

type answer struct{ input, choices, length, hidden int64 }

func words(count int64) string { return strings.Repeat(" word", int(count)) }

func (a answer) usage(path string) M {
	output := a.length * a.choices
	if path == chat {
		return M{"prompt_tokens": a.input, "completion_tokens": output, "total_tokens": a.input + output}
	}
	return M{"input_tokens": a.input, "output_tokens": output, "total_tokens": a.input + output}
}

// body returns the reply that is not a stream.
func (a answer) body(path string) M {
	text := words(a.length - a.hidden)
	body := M{"id": "id", "model": "m", "usage": a.usage(path)}
	switch path {
	case chat:
		var choices []M
		for i := range a.choices {
			choices = append(choices, M{"index": i, "message": M{"role": "assistant", "content": text}, "finish_reason": "stop"})
		}
		body["object"], body["created"], body["choices"] = "chat.completion", 1, choices
	case responses:
		body["object"], body["created_at"], body["status"] = "response", 1, "completed"
		body["output"] = List(M{"type": "message", "id": "m", "role": "assistant", "status": "completed",
			"content": List(M{"type": "output_text", "text": text, "annotations": List()})})
	default:
		body["type"], body["role"], body["stop_reason"], body["content"] = "message", "assistant", "end_turn", List(M{"type": "text", "text": text})
	}
	return body
}

// whole returns a reply in two halves, with its usage in the second.
func (a answer) whole(path string) []piece {
	text := encode(a.body(path))
	half := strings.Index(text, `"usage"`)
	return []piece{{text[:half], (a.length - a.hidden) * a.choices, true}, {text: text[half:]}}
}

func (a answer) stream(path string, includeUsage bool) (events []piece) {
	add := func(tokens int64, finishes bool, data M) {
		name := ""
		if path == chat {
			data["id"], data["object"], data["created"], data["model"] = "id", "chat.completion.chunk", 1, "m"
		} else {
			name = fmt.Sprintf("event: %s\n", data["type"])
		}
		events = append(events, piece{name + "data: " + encode(data) + "\n\n", tokens, finishes})
	}
	write := func(event func(text string) M) {
		// LiteLLM gives up on a stream that repeats one chunk.
		for left, size := a.length-a.hidden, int64(50); left > 0; left, size = left-size, 99-size {
			add(min(left, size), false, event(words(min(left, size))))
		}
	}
	switch path {
	case chat:
		for i := range a.choices {
			write(func(text string) M {
				return M{"choices": List(M{"index": i, "delta": M{"content": text}, "finish_reason": nil})}
			})
			add(0, true, M{"choices": List(M{"index": i, "delta": M{}, "finish_reason": "stop"})})
		}
		if includeUsage {
			add(0, false, M{"choices": List(), "usage": a.usage(path)})
		}
		events = append(events, piece{text: "data: [DONE]\n\n"})
	case responses:
		write(func(text string) M {
			return M{"type": "response.output_text.delta", "item_id": "m", "output_index": 0, "content_index": 0, "delta": text}
		})
		add(0, true, M{"type": "response.output_item.done", "output_index": 0, "item": a.body(path)["output"].([]M)[0]})
		add(0, false, M{"type": "response.completed", "response": a.body(path)})
	default:
		add(0, false, M{"type": "message_start", "message": M{"id": "id", "type": "message", "role": "assistant", "model": "m",
			"content": List(), "usage": M{"input_tokens": a.input, "output_tokens": 1}}})
		add(0, false, M{"type": "content_block_start", "index": 0, "content_block": M{"type": "text", "text": ""}})
		write(func(text string) M {
			return M{"type": "content_block_delta", "index": 0, "delta": M{"type": "text_delta", "text": text}}
		})
		add(0, true, M{"type": "content_block_stop", "index": 0})
		add(0, false, M{"type": "message_delta", "delta": M{"stop_reason": "end_turn"}, "usage": M{"output_tokens": a.length}})
		add(0, false, M{"type": "message_stop"})
	}
	return events
}
