package exchange

import (
	"bytes"
	"encoding/json"
	"slices"
	"strings"
	"testing"

	weir "github.com/weir-limits/weir/sdk/go"
)

func TestALongReplyKeepsItsOwnUsage(t *testing.T) {
	const (
		usage  = `"usage": {"input_tokens": 9000, "output_tokens": 1900}`
		search = `{"type": "web_search_call", "action": {"type": "search"}}`
		// A customer can have these echoed, in a tool's input or schema, or in metadata.
		echoes = `"tools": [{"parameters": {"usage": {"input_tokens": 1}}}], "a\"usage": {"input_tokens": 1},
			"metadata": {"usage": {"input_tokens": 1, "output_tokens": 1}, "service_tier": "flex"}`
	)
	want := weir.Usage{InputTokens: 9000, OutputTokens: 1900, ServiceTier: "priority", Uses: weir.UsesOf(map[string]int64{"web_search": 2})}
	for name, bulk := range map[string]string{
		"short":   `1`,
		"text":    `"` + strings.Repeat(`\"}]\\`, 1<<20) + `"`,
		"numbers": `[` + strings.Repeat(`0.125,`, 1<<20) + `1]`,
		"objects": `[` + strings.Repeat(`{"a":"]"},`, 1<<19) + `1]`,
	} {
		output := `"output": [` + search + `, {"type": "message", "content": ` + bulk + `}, ` + search + `], "data": ` + bulk
		for _, fields := range [][]string{{usage, output, echoes}, {echoes, output, usage}} {
			var reply wholeReply
			for part := range slices.Chunk([]byte(`{"service_tier": "priority", `+strings.Join(fields, ",")+`}`), 32<<10) {
				reply.feed(part)
			}
			if got, _ := reply.used(&Request{route: routes["/v1/responses"]}, &report{}); got != want || len(reply.outline.kept) > 1000 {
				t.Errorf("%s: got %+v from an outline of %d bytes", name, got, len(reply.outline.kept))
			}
		}
	}
}

func TestOnlyADearerTierIsChargedOnTheCustomersWord(t *testing.T) {
	for fields, want := range map[string]string{
		`"service_tier":"auto"`:                "",
		`"service_tier":"priority"`:            "priority",
		`"service_tier":"Fast"`:                "priority",
		`"service_tier":"flex"`:                "default",
		`"service_tier":"batch"`:               "default",
		`"service_tier":"auto","speed":"fast"`: "fast",
	} {
		if got := mustParse(t, chatPath, fields).assumedTier(); got != want {
			t.Errorf("%s: charged as %q, want %q", fields, got, want)
		}
	}
}

// FuzzOutline checks that the outline of any JSON is JSON, and is all of it if nothing is long. The
// text is repeated inside a list, to pass the limits.
func FuzzOutline(f *testing.F) {
	f.Add([]byte(`{"a": ["\\", "\"]", {"b": [1, {"c": null}]}]}`), uint16(0))
	f.Add([]byte(`"`+strings.Repeat(`\\\"`, 100)+`"`), uint16(30))
	f.Add([]byte(`[[1, "`+strings.Repeat("]", 200)+`"]]`), uint16(100))
	f.Fuzz(func(t *testing.T, value []byte, repeats uint16) {
		var junk, o outline
		junk.feed(value)
		if !json.Valid(value) || len(value) > 1000 {
			return
		}
		list := slices.Concat([]byte("["), bytes.Repeat(append(slices.Clone(value), ','), int(repeats%2048)), value, []byte("]"))
		data := slices.Concat([]byte(`{"a":`), list, []byte(`,"b":[{"c":`), list, []byte(`}],"usage":7}`))
		o.feed(data)
		var compact bytes.Buffer
		if json.Compact(&compact, data) != nil {
			return
		}
		if !json.Valid(o.kept) || !bytes.HasSuffix(o.kept, []byte(`,"usage":7}`)) || (len(data) < maxOutlineString && !bytes.Equal(o.kept, compact.Bytes())) {
			t.Fatalf("got %.500s", o.kept)
		}
	})
}
