package weirhttp

import (
	"bytes"
	"encoding/json"
	"errors"
	"math"
	"net/http/httptest"
	"net/netip"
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
		_, err := parseCall(routes[chatPath], []byte(body))
		if refused, ok := errors.AsType[*refusal](err); !ok || refused.status != 400 || refused.param != param {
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
	{messagesPath, `"system":"Hello world","messages":[{"content":[{"source":{"data":"` + picture + `","type":"base64"},"type":"image"}]}],"max_tokens":5`, 2 + mediaTokens, 5},
}

func mustParse(t *testing.T, path, fields string) *call {
	t.Helper()
	c, err := parseCall(routes[path], []byte(`{"model":"a",`+fields+`}`))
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

func TestTextCountsWhereverItIsPut(t *testing.T) {
	for _, fields := range []string{
		`"tools":[{"parameters":{"image_url":{"description":TEXT}}}]`,
		`"messages":[{"content":[{"type":"tool_use","input":{"id":TEXT}}]}]`,
		`"messages":[{"content":[{"type":"document","source":{"type":"text","data":TEXT}}]}]`,
		`"messages":[{"role":TEXT}]`,
		`"messages":` + strings.Repeat("[", 5000) + "TEXT" + strings.Repeat("]", 5000),
		`"suffix":TEXT`,
	} {
		text := `"` + strings.Repeat(" word", 2000) + `"`
		if got := mustParse(t, chatPath, strings.Replace(fields, "TEXT", text, 1)).estimate.InputTokens; got < 1900 {
			t.Errorf("%.80s: got %d tokens", fields, got)
		}
	}
}

func TestALongTextIsEstimatedClosely(t *testing.T) {
	for _, unit := range []string{" The quick brown fox jumps over the lazy dog.", "aaaaaaaa", "漢字と仮名。", "🙂"} {
		perHundred, err := tokenizer().Count(strings.Repeat(unit, 100))
		if err != nil {
			t.Fatal(err)
		}
		for _, hundreds := range []int{1, 5000} {
			got, want := countTokens(bytes.Repeat([]byte(unit), 100*hundreds)), int64(perHundred*hundreds)
			if got < want*9/10 || got > want*11/10 {
				t.Errorf("%q × %d00: got %d, want about %d", unit, hundreds, got, want)
			}
		}
	}
}

func TestTheEndUserComesFromAnyOfThreeFields(t *testing.T) {
	for _, fields := range []string{`"user":"ann"`, `"user":null,"safety_identifier":"ann"`, `"metadata":{"user_id":"ann"}`} {
		if got := mustParse(t, chatPath, fields).endUser; got != "ann" {
			t.Errorf("%s: got %q", fields, got)
		}
	}
}

func TestOnlyTrustedProxiesNameTheClient(t *testing.T) {
	trusted := []netip.Prefix{netip.MustParsePrefix("10.0.0.0/8")}
	for _, c := range []struct {
		peer, want string
		forwarded  []string
	}{
		{"192.0.2.1:80", "192.0.2.1", []string{"192.0.2.9"}},
		{"10.0.0.1:80", "10.0.0.1", nil},
		{"10.0.0.1:80", "192.0.2.2", []string{"192.0.2.9, 192.0.2.2, 10.0.0.2"}},
		{"[::ffff:10.0.0.1]:80", "2001:db8::1", []string{"192.0.2.9", "[2001:db8::1]:443"}},
		{"10.0.0.1:80", "10.0.0.1", []string{"192.0.2.9, unknown"}},
		{"@", "", []string{"192.0.2.9"}},
	} {
		r := httptest.NewRequest("POST", "/", nil)
		r.RemoteAddr, r.Header["X-Forwarded-For"] = c.peer, c.forwarded
		if got := clientAddress(r, trusted); got != c.want {
			t.Errorf("%+v: got %q", c, got)
		}
	}
}

// FuzzParseCall checks that encoding/json, which ignores case and lets the last field win, reads an
// accepted body as the middleware does.
func FuzzParseCall(f *testing.F) {
	for body := range ambiguous {
		f.Add([]byte(body))
	}
	for _, e := range estimates {
		f.Add([]byte(`{"model":"a",` + strings.ReplaceAll(e.fields, picture, "AA") + `}`))
	}
	f.Add([]byte(` { "stream" : true , "stream_options" : { "include_usage" : false , "x" : 1 } , "model" : "a" } `))
	f.Fuzz(func(t *testing.T, body []byte) {
		original := slices.Clone(body)
		c, err := parseCall(routes[chatPath], body)
		if !bytes.Equal(body, original) {
			t.Fatal("the body was changed in place")
		}
		if err != nil {
			return
		}
		for _, model := range []string{c.model, `fall"back`} {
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
			sent := c.rewrite(model)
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

// FuzzEventStream checks that the way a stream is cut into writes changes nothing, that a stream
// passes unchanged unless its usage is hidden, and that any reply gives a usage that Settle accepts.
func FuzzEventStream(f *testing.F) {
	for i, reply := range Replies {
		f.Add([]byte(reply.Body), uint8(i), i%2 == 0)
		f.Add([]byte(strings.ReplaceAll(reply.Body, "\n", "\r\n")), uint8(0), true)
	}
	f.Add([]byte(": ping\n\ndata: {\"usage\":\ndata: {\"input_tokens\":1e99}}\n\ndata"), uint8(3), false)
	f.Fuzz(func(t *testing.T, data []byte, size uint8, hide bool) {
		if len(data) > pieceBytes*maxPieces/4 {
			t.Skip("a longer text is sampled at random")
		}
		run := func(size int) ([]byte, weir.Usage) {
			s := newEventStream(hide)
			var out []byte
			for part := range slices.Chunk(data, size) {
				out = append(out, s.feed(part)...)
			}
			out = append(out, s.close()...)
			usage, _ := s.used(weir.Usage{InputTokens: 5})
			return out, usage
		}
		whole, usage := run(len(data) + 1)
		if parts, again := run(int(size) + 1); !bytes.Equal(parts, whole) || again != usage {
			t.Fatalf("in parts: %q, %+v; whole: %q, %+v", parts, again, whole, usage)
		}
		if !hide && !bytes.Equal(whole, data) {
			t.Fatalf("the stream became %q", whole)
		}
		var reply wholeReply
		reply.feed(data)
		unstreamed, _ := reply.used(&call{route: routes[chatPath]})
		for _, u := range []weir.Usage{usage, unstreamed} {
			if min(u.OutputTokens, u.CachedInputTokens, u.CacheWriteTokens) < 0 || max(u.InputTokens, u.OutputTokens) > math.MaxInt32 ||
				u.CachedInputTokens+u.CacheWriteTokens > u.InputTokens {
				t.Fatalf("got %+v", u)
			}
		}
	})
}

// BenchmarkParseCall shows that the tokenizer's work is bounded, whatever the prompt.
func BenchmarkParseCall(b *testing.B) {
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
				if _, err := parseCall(routes[chatPath], body); err != nil {
					b.Fatal(err)
				}
			}
		})
	}
}
