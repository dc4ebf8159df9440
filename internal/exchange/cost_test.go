package exchange

import (
	"bytes"
	"encoding/json"
	"errors"
	"maps"
	"os"
	"slices"
	"strings"
	"testing"
)

const responsesPath = "/v1/responses"

// refused are fields that would get past a limit, with the one to blame.
var refused = []struct{ path, fields, param string }{
	{chatPath, `"context_window_fallbacks":[{"a":["b"]}]`, "context_window_fallbacks"},
	{chatPath, `"extra_body":{"max_tokens":9000}`, "extra_body"},
	{chatPath, `"extra_body":{"google":{},"model":"b"}`, "extra_body"},
	{chatPath, `"additional_drop_params":["max_tokens"]`, "additional_drop_params"},
	{chatPath, `"generationConfig":{"maxOutputTokens":9000}`, "generationConfig"},
	{chatPath, `"N_CMPL":8`, "N_CMPL"},
	{chatPath, `"n_predict":0`, "n_predict"},
	{chatPath, `"n":65537`, "n"},
	{chatPath, `"Tools":[{"type":"web_search"}]`, "Tools"},
	{chatPath, `"tools":{"type":"web_search"}`, "tools"},
	{chatPath, `"tools":[{"type":"web_search"}]`, "tools[0]"},
	{chatPath, `"tools":[{"type":"function"},{"googleSearch":{}}]`, "tools[1]"},
	{chatPath, `"tools":[{"type":"openrouter:advisor","parameters":{"model":"b"}}]`, "tools[0]"},
	{chatPath, `"tools":[{"type":"advisor_20260301","model":"b"}]`, "tools[0]"},
	{"/v1/embeddings", `"fallbacks":["b"]`, "fallbacks"},
	{MessagesPath, `"inference_geo":"us"`, "inference_geo"},
	{chatPath, `"speed":"fast","service_tier":"priority"`, "speed"},
	{MessagesPath, `"speed":["fast"]`, "speed"},
	{MessagesPath, `"tools":[{"type":"novelty","model":"b"}]`, "tools[0].model"},
	{MessagesPath, `"tools":[{"type":"advisor_20260301","model":"a","model":"b"}]`, "tools[0].model"},
	{MessagesPath, `"tools":[{"type":"custom","type":"advisor_20260301"}]`, "tools[0].type"},
	{MessagesPath, `"tools":[{"type":"advisor_20260301","model":"a"},{"type":"advisor_20260301","model":"b"}]`, "tools[1]"},
	{MessagesPath, `"tools":[{"type":"web_search_20250305","max_uses":10001}]`, "tools[0].max_uses"},
	{MessagesPath, `"messages":[{"content":[{"type":"tool_addition","t\u006fol":{"definition":{"type":"advisor_20260301","model":"b"}}}]}]`, "messages.content.tool.definition"},
	{responsesPath, `"tools":[{"type":"image_generation"}]`, "tools[0].model"},
	{responsesPath, `"tools":[{"type":"image_generation","model":"b","frame_count":50}]`, "tools[0].frame_count"},
	{responsesPath, `"tools":[{"type":"namespace","tools":[{"type":"image_generation","model":"b"}]}]`, "tools[0].tools[0]"},
	{responsesPath, `"input":[{"type":"additional_tools","tools":[{"type":"image_generation","model":"b"}]}]`, "input.tools[0]"},
	{responsesPath, `"reasoning":{"mode":"pro"}`, "reasoning.mode"},
	{responsesPath, `"prompt_cache_options":{"ttl":"12h"}`, "prompt_cache_options.ttl"},
}

func TestWhatGetsPastALimitIsRefusedByName(t *testing.T) {
	check := func(path, body, param string) {
		_, err := parseFor(routes[path], []byte(body))
		if refusal, ok := errors.AsType[*Refusal](err); !ok || refusal.Status != 400 || refusal.Param != param {
			t.Errorf("%s: got %#v, want a refusal of %s", body, err, param)
		}
	}
	for _, r := range refused {
		check(r.path, `{"model":"a",`+r.fields+`}`, r.param)
	}
	check(chatPath, `{"model":"a,b"}`, "model")
	mustParse(t, chatPath, `"extra_body":{"google":{"a":1}},"plugins":[],"background":false,"fallbacks":null,"inference_geo":"global","reasoning":{"mode":"standard"}`)
}

func TestEveryPaidToolGetsABound(t *testing.T) {
	for _, c := range []struct{ path, fields, uses, edits string }{
		{chatPath, `"tools":[{"type":"function","function":{"model":"b"}}]`, `null`, `{}`},
		{chatPath, `"web_search_options":{}`, `{"web_search":20}`, `{}`},
		{MessagesPath, `"tools":[{"name":"a"},{"type":"web_search_20250305"},{"type":"web_fetch_20250910","max_uses":2}]`, `{"web_fetch":2,"web_search":20}`,
			`{"tools":[{"name":"a"},{"type":"web_search_20250305","max_uses":20},{"type":"web_fetch_20250910","max_uses":2}]}`},
		{MessagesPath, `"tools":[{"type":"code_execution_20250825"}]`, `{"code_interpreter":1}`, `{}`},
		{responsesPath, `"tools":[{"type":"web_search_preview"},{"type":"web_search"}]`, `{"web_search":20}`, `{"max_tool_calls":20}`},
		{responsesPath, `"tools":[{"type":"file_search"}],"max_tool_calls":90`, `{"file_search":90}`, `{}`},
		{responsesPath, `"input":[{"type":"additional_tools","tools":[{"type":"web_search"}]}]`, `{"web_search":20}`, `{"max_tool_calls":20}`},
	} {
		tools := mustParse(t, c.path, c.fields).tools
		if uses, _ := json.Marshal(tools.uses); string(uses) != c.uses || string(tools.edits.encode()) != c.edits {
			t.Errorf("%s: reserves %s and writes %s", c.fields, uses, tools.edits.encode())
		}
	}
}

func TestAllThatMultipliesTheOutputIsReserved(t *testing.T) {
	for _, c := range []struct {
		path, fields string
		output       int64
	}{
		{"/v1/completions", `"max_tokens":10,"max_completion_tokens":900`, 900},
		{"/v1/completions", `"max_tokens":10,"prompt":["a",{"prompt_string":"b"},[1]]`, 30},
		{chatPath, `"max_tokens":10,"max_output_tokens":900`, 900},
		{chatPath, `"max_tokens":10,"n":2,"prediction":{"type":"content","content":" one two three"}`, 26},
		{responsesPath, `"max_output_tokens":10,"context_management":[{"type":"compaction"}]`, 20},
		{MessagesPath, `"max_tokens":10,"context_management":{"edits":[{"type":"clear_thinking_20251015"}]}`, 10},
	} {
		if got := mustParse(t, c.path, c.fields).estimate.OutputTokens; got != c.output {
			t.Errorf("%s: got %d, want %d", c.fields, got, c.output)
		}
	}
}

func TestTheManualListsEveryRefusedAndKnownField(t *testing.T) {
	page, err := os.ReadFile("../../docs/metering.md")
	if err != nil {
		t.Fatal(err)
	}
	refused := strings.Fields(strings.Join(slices.Collect(maps.Values(overrides)), " "))
	for _, name := range slices.Concat(refused, plainFields, knownFields) {
		if !strings.Contains(string(page), "`"+name+"`") {
			t.Errorf("%s is missing", name)
		}
	}
}

// FuzzTools checks that a request is still accepted once Weir has bounded its tools, and that it then
// needs no further bound and reserves the same.
func FuzzTools(f *testing.F) {
	for _, r := range refused {
		f.Add([]byte(`{"model":"a",`+r.fields+`}`), r.path == MessagesPath)
	}
	f.Add([]byte(`{"model":"a","tools":[ {"type":"web_search_20250305","max_uses":0}, {"type":"advisor_20260301","model":"b"} ]}`), true)
	f.Add([]byte(`{"model":"a","tools":[{"type":"web_search"}],"system":[{"cache_control":{"ttl":"1h"}}]}`), false)
	f.Fuzz(func(t *testing.T, body []byte, anthropic bool) {
		route := routes[responsesPath]
		if anthropic {
			route = routes[MessagesPath]
		}
		c, err := parseFor(route, body)
		if err != nil || len(body) > 1000 {
			return
		}
		for _, edit := range c.tools.edits {
			c.edit(edit.name, edit.value)
		}
		sent := bytes.Join(c.rewrite(c.Model, Upstream{}), nil)
		again, err := parseFor(route, sent)
		if err != nil || len(again.tools.edits) > 0 || !maps.Equal(again.tools.uses, c.tools.uses) || again.signs != c.signs {
			t.Fatalf("%s: %v", sent, err)
		}
	})
}
