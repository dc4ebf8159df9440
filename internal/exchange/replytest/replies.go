// Package replytest holds upstream replies and what each must be charged, for tests.
package replytest

import "strings"

func events(data ...string) string { return "data: " + strings.Join(data, "\n\ndata: ") + "\n\n" }

const (
	chunk        = `{"choices":[{"index":0,"delta":{"role":"assistant","content":" one two three"}}],"usage":null}`
	usageChunk   = `{"choices":[],"usage":{"prompt_tokens":20,"completion_tokens":9}}`
	messageStart = `{"type":"message_start","message":{"usage":{"input_tokens":10,"cache_read_input_tokens":30,"output_tokens":1}}}`
	textDelta    = `{"type":"content_block_delta","index":0,"delta":{"type":"text_delta","text":" one two three"}}`
	outputDelta  = `{"type":"response.output_text.delta","delta":" one two three"}`
)

// Replies answer a request estimated at 2 input and 100 output tokens. Tokens is what each costs.
var Replies = []struct {
	Name, Path, Body string
	Status           int
	// HangsUp makes the upstream hang up after the body.
	HangsUp bool
	Tokens  int64
}{
	{Name: "chat", Body: `{"usage":{"prompt_tokens":20,"completion_tokens":9}}`, Tokens: 29},
	{Name: "embeddings", Path: "/v1/embeddings", Body: `{"usage":{"prompt_tokens":8}}`, Tokens: 8},
	{Name: "a message", Path: "/v1/messages", Body: `{"usage":{"input_tokens":10,"cache_read_input_tokens":30,"output_tokens":5}}`, Tokens: 45},
	{Name: "no usage", Body: `{"choices":[]}`, Tokens: 102},
	{Name: "zeros for usage", Body: `{"choices":[],"usage":{"prompt_tokens":0,"completion_tokens":0}}`, Tokens: 102},
	{Name: "embeddings with zeros for usage", Path: "/v1/embeddings", Body: `{"usage":{"prompt_tokens":0,"total_tokens":0}}`, Tokens: 2},
	{Name: "a zero for the input", Body: `{"usage":{"prompt_tokens":0,"completion_tokens":9}}`, Tokens: 11},
	{Name: "a zero for the output", Body: `{"choices":[{"text":" one two three"}],"usage":{"prompt_tokens":20,"completion_tokens":0}}`, Tokens: 23},
	{Name: "a stream with a zero for the output", Body: events(chunk, `{"usage":{"prompt_tokens":20,"completion_tokens":0}}`), Tokens: 23},
	{Name: "a stream with usage in a choice", Body: events(chunk, `{"choices":[{"delta":{},"usage":{"prompt_tokens":20,"completion_tokens":9}}]}`, "[DONE]"), Tokens: 29},
	{Name: "a stream with usage for each choice", Body: events(chunk, chunk, `{"choices":[{"usage":{"prompt_tokens":20,"completion_tokens":3}}]}`, "[DONE]"), Tokens: 26},
	{Name: "a stream with usage under x_groq", Body: events(chunk, `{"choices":[],"x_groq":{"usage":{"prompt_tokens":20,"completion_tokens":9}}}`, "[DONE]"), Tokens: 29},
	{Name: "a reply cut before its usage", Body: `{"choices":[{"text":"one`, HangsUp: true, Tokens: 102},
	{Name: "an error", Status: 500, Body: `{"error":{}}`},
	{Name: "an error with status 200", Body: `{"error":{"message":"Overloaded"}}`},
	{Name: "a chat stream", Body: events(chunk, usageChunk, "[DONE]"), Tokens: 29},
	{Name: "a stream without its last blank line", Body: strings.TrimSpace(events(chunk, usageChunk)), Tokens: 29},
	{Name: "a stream without usage", Body: events(chunk, chunk, "[DONE]"), Tokens: 8},
	{Name: "a stream with zeros for usage", Body: events(strings.Replace(chunk, "null", `{"prompt_tokens":0,"completion_tokens":0}`, 1), "[DONE]"), Tokens: 5},
	{Name: "a cut stream", Body: events(chunk), HangsUp: true, Tokens: 5},
	{Name: "a cut tool call", Body: events(`{"choices":[{"delta":{"tool_calls":[{"id":"call_1","function":{"arguments":" one two"}}]}}]}`), HangsUp: true, Tokens: 4},
	{Name: "a stream that fails before output", Body: events(`{"choices":[{"delta":{"role":"assistant","content":""}}]}`, `{"error":{}}`, "[DONE]")},
	{Name: "a message stream", Path: "/v1/messages", Body: events(messageStart, textDelta, `{"type":"message_delta","delta":{"stop_reason":"end_turn"},"usage":{"output_tokens":7}}`, `{"type":"message_stop"}`), Tokens: 47},
	{Name: "a cut message stream", Path: "/v1/messages", Body: events(messageStart, textDelta), HangsUp: true, Tokens: 43},
	{Name: "a message stream that fails before output", Path: "/v1/messages", Body: events(messageStart, `{"type":"error","error":{}}`)},
	{Name: "a response stream", Path: "/v1/responses", Body: events(outputDelta, `{"type":"response.completed","response":{"usage":{"input_tokens":11,"output_tokens":50}}}`), Tokens: 61},
	{Name: "a response stream that fails", Path: "/v1/responses", Body: events(outputDelta, `{"type":"response.failed","response":{"usage":null}}`), Tokens: 5},
}
