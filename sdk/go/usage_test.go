package weir_test

import (
	"encoding/json"
	"math"
	"os"
	"slices"
	"testing"

	weir "github.com/weir-limits/weir/sdk/go"
)

type sample struct {
	Name   string
	Reply  json.RawMessage
	Events []json.RawMessage
	Expect *weir.Usage
}

// readSamples gives a whole reply as a stream of one event.
func readSamples(t testing.TB) []sample {
	var file struct{ Samples []sample }
	data, err := os.ReadFile("../usage.json")
	if err == nil {
		err = json.Unmarshal(data, &file)
	}
	if err != nil || len(file.Samples) == 0 {
		t.Fatalf("usage.json has no samples: %v", err)
	}
	for i, s := range file.Samples {
		if s.Reply != nil {
			file.Samples[i].Events = []json.RawMessage{s.Reply}
		}
	}
	return file.Samples
}

func readAll[Event any](events ...Event) (weir.Usage, bool) {
	var reader weir.UsageReader
	for _, event := range events {
		reader.Observe(event)
	}
	return reader.Usage()
}

// vendorValue is shaped like the types of the vendors' packages, whose fields cannot show absence.
type vendorValue struct{ raw string }

func (v vendorValue) RawJSON() string { return v.raw }

func TestUsageIsReadFromEveryFormOfReply(t *testing.T) {
	forms := map[string]func(json.RawMessage) any{
		"bytes":  func(raw json.RawMessage) any { return []byte(raw) },
		"string": func(raw json.RawMessage) any { return string(raw) },
		"vendor": func(raw json.RawMessage) any { return &vendorValue{string(raw)} },
		"map": func(raw json.RawMessage) (decoded any) {
			must(t, json.Unmarshal(raw, &decoded))
			return decoded
		},
	}
	for _, s := range readSamples(t) {
		for name, form := range forms {
			events := []any{(*vendorValue)(nil)}
			for _, event := range s.Events {
				events = append(events, form(event))
			}
			if got, found := readAll(events...); found != (s.Expect != nil) || (found && got != *s.Expect) {
				t.Errorf("%s as %s: got %+v (found: %v), want %+v", s.Name, name, got, found, s.Expect)
			}
		}
	}
}

func TestTheValuesOfAWSsPackageAreRead(t *testing.T) {
	type tokenUsage struct{ InputTokens, OutputTokens, CacheReadInputTokens *int32 }
	type converse struct{ Usage *tokenUsage }
	type member struct{ Value any }
	usage := converse{&tokenUsage{InputTokens: new(int32(9)), OutputTokens: new(int32(4))}}
	body := []byte(`{"usage": {"input_tokens": 9, "output_tokens": 4}}`)
	for _, reply := range []any{usage, member{usage}, struct{ Body []byte }{body}, member{struct{ Bytes []byte }{body}}} {
		if got, _ := readAll(reply); got != (weir.Usage{InputTokens: 9, OutputTokens: 4}) {
			t.Errorf("%+v: got %+v", reply, got)
		}
	}
}

func TestAUsageWithUsesCanBeAKey(t *testing.T) {
	counts := map[string]int64{"web_search": 3, "file_search": 1, "unused": 0}
	found := map[weir.Usage]bool{{Uses: weir.UsesOf(counts)}: true, {}: true}
	counts["web_search"] = 4
	for want, uses := range map[bool]map[string]int64{true: {"file_search": 1, "web_search": 3}, false: counts} {
		if found[weir.Usage{Uses: weir.UsesOf(uses)}] != want {
			t.Errorf("%v: found is not %v", uses, want)
		}
	}
	if weir.UsesOf(map[string]int64{"unused": 0}) != (weir.Uses{}) {
		t.Error("no uses differ from the zero value")
	}
}

// FuzzUsageReader checks that any two events give a usage within Settle's bounds, and that zeros
// after them change nothing.
func FuzzUsageReader(f *testing.F) {
	for _, s := range readSamples(f) {
		f.Add([]byte(s.Events[0]), []byte(s.Events[len(s.Events)-1]))
	}
	f.Fuzz(func(t *testing.T, first, second []byte) {
		u, found := readAll(first, second)
		counts := []int64{
			u.InputTokens, u.OutputTokens, u.CachedInputTokens, u.CacheWriteTokens, u.CacheWrite1hTokens,
			u.AudioInputTokens, u.AudioOutputTokens, u.ReasoningTokens,
			// These are what each whole has left after its parts.
			u.InputTokens - u.CachedInputTokens - u.CacheWriteTokens, u.InputTokens - u.AudioInputTokens,
			u.CacheWriteTokens - u.CacheWrite1hTokens, u.OutputTokens - u.AudioOutputTokens - u.ReasoningTokens,
		}
		for _, count := range u.Uses.Map() {
			counts = append(counts, count)
		}
		if slices.Min(counts) < 0 || slices.Max(counts) > math.MaxInt32 || len(u.ServiceTier) > 64 || found != (slices.Max(counts[:2]) > 0) {
			t.Fatalf("got %+v (found: %v)", u, found)
		}
		if again, _ := readAll(first, second, []byte(`{"usage": {"prompt_tokens": 0, "input_tokens": 0, "output_tokens": 0}}`)); again != u {
			t.Fatalf("zeros turned %+v into %+v", u, again)
		}
	})
}

func TestAReaderListsNoMorePromptsThanSettleTakes(t *testing.T) {
	u, _ := readAll(slices.Repeat([]string{`{"type": "finish-step", "usage": {"inputTokens": 10, "outputTokens": 1}}`}, 130)...)
	if prompts := u.Prompts.List(); u.InputTokens != 1300 || len(prompts) != 128 {
		t.Errorf("got %d input tokens in %d prompts", u.InputTokens, len(prompts))
	}
}
