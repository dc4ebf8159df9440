package exchange

import (
	"bytes"
	"encoding/json"
	"errors"
	"math"
	"slices"
	"strings"
	"testing"

	weir "github.com/weir-limits/weir/sdk/go"
)

const chatPath = "/v1/chat/completions"

// ambiguous maps a body that upstreams could read in different ways to the field to blame.
var ambiguous = map[string]string{
	`{"model":"a","model":"b"}`:                                      "model",
	`{"model":"a","m\u006fdel":"b"}`:                                 "model",
	`{"model":"a","Model":"b"}`:                                      "Model",
	`{"model":"a","model\u0000x":"b"}`:                               "model\x00x",
	`{"model":"a\ud800"}`:                                            "model",
	`{"model":["a"]}`:                                                "model",
	`{"messages":[]}`:                                                "model",
	`{"model":"a","models":["b"]}`:                                   "models",
	`{"model":"a","max_tokens":1,"maxTokens":9}`:                     "maxTokens",
	`{"model":"a","max_to\u212aens":9}`:                              "max_to\u212aens",
	`{"model":"a","max_tokens":"900"}`:                               "max_tokens",
	`{"model":"a","max_tokens":-1}`:                                  "max_tokens",
	`{"model":"a","max_tokens":1e400}`:                               "max_tokens",
	`{"model":"a","n":1.5}`:                                          "n",
	`{"model":"a","N":9}`:                                            "N",
	`{"model":"a","stream":"true"}`:                                  "stream",
	`{"model":"a","stream":1}`:                                       "stream",
	`{"model":"a","background":true}`:                                "background",
	`{"model":"a","service_tier":"flex","service_tier":"priority"}`:  "service_tier",
	`{"model":"a","serviceTier":"priority"}`:                         "serviceTier",
	`{"model":"a","service_tier":"` + strings.Repeat("x", 65) + `"}`: "service_tier",
	`{"model":"a","user":7}`:                                         "user",
	`{"model":"a","metadata":{"user_id":"a","user_id":"b"}}`:         "metadata.user_id",
	`{"model":"a","stream":true,"stream_options":[]}`:                "stream_options",
	`{"model":"a","stream":true,"stream_options":{"include_usage":true,"Include_Usage":false}}`: "stream_options.Include_Usage",
	`{"model":"a"} {"model":"b"}`: "",
	"\ufeff" + `{"model":"a"}`:    "",
	"{\"model\":\"a\xff\"}":       "",
	`{"model":"a",}`:              "",
	`[]`:                          "",
	``:                            "",
}

func TestAnAmbiguousBodyIsRefusedByField(t *testing.T) {
	for body, param := range ambiguous {
		_, err := parseFor(routes[chatPath], []byte(body))
		if refused, ok := errors.AsType[*Refusal](err); !ok || refused.Status != 400 || refused.Param != param {
			t.Errorf("%s: got %#v, want a refusal of %q", body, err, param)
		}
	}
}

var picture = strings.Repeat("iVBORw0KGgo", 200)

// In these bodies "Hello world" is two tokens.
var estimates = []struct {
	path, fields  string
	input, output int64
}{
	{chatPath, `"messages":[{"role":"user","content":"Hello world"}],"temperature":0.5`, 6, 0},
	{chatPath, `"max_tokens":10,"max_completion_tokens":30,"n":3`, 0, 90},
	{chatPath, `"max_tokens":30.0,"max_completion_tokens":null,"max_output_tokens":1`, 0, 30},
	{chatPath, `"max_tokens":2147483647,"n":2147483647`, 0, math.MaxInt32},
	{chatPath, `"messages":[{"content":[{"type":"image_url","image_url":{"url":"data:image/png;base64,` + picture + `"},"text":"Hello world"}]}]`, 2 + mediaTokens, 0},
	{"/v1/completions", `"prompt":["Hello"," world"],"max_tokens":10,"n":2,"best_of":5`, 2, 100},
	{"/v1/completions", `"prompt":[1,2,3],"max_tokens":10`, 3, 10},
	{"/v1/embeddings", `"input":[[1,2],[3]],"max_tokens":10`, 3, 0},
	{"/v1/responses", `"instructions":"Hello","input":" world","max_output_tokens":7`, 2, 7},
	{"/v1/responses", `"input":[{"content":[{"type":"input_image","image_url":"data:image/png;base64,` + picture + `"}]}]`, mediaTokens, 0},
	{MessagesPath, `"system":"Hello world","messages":[{"content":[{"source":{"data":"` + picture + `","type":"base64"},"type":"image"}]}],"max_tokens":5`, 2 + mediaTokens, 5},
}

func mustParse(t *testing.T, path, fields string) *Request {
	t.Helper()
	c, err := parseFor(routes[path], []byte(`{"model":"a",`+fields+`}`))
	if err != nil {
		t.Fatalf("%.200s: %v", fields, err)
	}
	return c
}

func TestEstimates(t *testing.T) {
	for _, e := range estimates {
		if got := mustParse(t, e.path, e.fields).estimate; got != (weir.Usage{InputTokens: e.input, OutputTokens: e.output}) {
			t.Errorf("%s %.200s: got %+v, want %d and %d", e.path, e.fields, got, e.input, e.output)
		}
	}
}

// FuzzParse checks that encoding/json, which ignores case and lets the last field win, reads an
// accepted body as Weir does.
func FuzzParse(f *testing.F) {
	for body := range ambiguous {
		f.Add([]byte(body))
	}
	for _, e := range estimates {
		f.Add([]byte(`{"model":"a",` + strings.ReplaceAll(e.fields, picture, "AA") + `}`))
	}
	f.Add([]byte(` { "stream" : true , "stream_options" : { "include_usage" : false , "x" : 1 } , "model" : "a" } `))
	f.Fuzz(func(t *testing.T, body []byte) {
		original := slices.Clone(body)
		c, err := parseFor(routes[chatPath], body)
		if !bytes.Equal(body, original) {
			t.Fatal("the body was changed in place")
		}
		if err != nil {
			return
		}
		for _, model := range []string{c.Model, `fall"back`} {
			var read struct {
				Model     string
				Stream    bool
				N         float64
				MaxTokens float64         `json:"max_tokens"`
				Options   json.RawMessage `json:"stream_options"`
			}
			var options struct {
				IncludeUsage bool `json:"include_usage"`
			}
			sent := bytes.Join(c.rewrite(model, Upstream{}), nil)
			if err := json.Unmarshal(sent, &read); err != nil {
				t.Fatalf("%s: %v", sent, err)
			}
			_ = json.Unmarshal(read.Options, &options)
			output := min(read.MaxTokens*max(read.N, 1), math.MaxInt32)
			if read.Model != model || read.Stream != c.stream || (read.Stream && !options.IncludeUsage) || output > float64(c.estimate.OutputTokens) {
				t.Fatalf("%s is read as %+v, and estimated as %+v", sent, read, c.estimate)
			}
		}
	})
}

// BenchmarkParse shows that the tokenizer's work is bounded, whatever the prompt.
func BenchmarkParse(b *testing.B) {
	for name, text := range map[string]string{
		"4 KiB of prose":   strings.Repeat("The quick brown fox jumps over. ", 128),
		"1 MiB of prose":   strings.Repeat("The quick brown fox jumps over. ", 32<<10),
		"1 MiB unbroken":   strings.Repeat("A", 1<<20),
		"1 MiB of spacing": strings.Repeat(" ", 1<<20),
	} {
		body := []byte(`{"model":"a","messages":[{"role":"user","content":"` + text + `"}]}`)
		tokenizer()
		b.Run(name, func(b *testing.B) {
			for b.Loop() {
				if _, err := parseFor(routes[chatPath], body); err != nil {
					b.Fatal(err)
				}
			}
		})
	}
}

func parseFor(route *Route, body []byte) (*Request, error) { return Target{Route: route}.Parse(body) }
