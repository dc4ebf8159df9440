package exchange

import (
	"bytes"

	weir "github.com/weir-limits/weir/sdk/go"
)

// maxKeptReply is how much of a reply is kept as it is. Of a longer one, as of many embeddings, an
// outline is kept too.
const maxKeptReply = 4 << 20

// A wholeReply finds the usage in a reply that is not a stream.
type wholeReply struct {
	kept    []byte
	outline outline
	size    int64
}

func (r *wholeReply) feed(p []byte) {
	r.size += int64(len(p))
	if len(r.kept) > maxKeptReply {
		r.outline.feed(p)
	} else if r.kept = append(r.kept, p...); len(r.kept) > maxKeptReply {
		r.outline.feed(r.kept)
	}
}

// used returns the reported usage, with the estimate for what is missing or zero. The output is
// counted if the request set no cap. It returns false for a reply that is empty or only an error.
func (r *wholeReply) used(c *Request) (weir.Usage, bool) {
	long, data := len(r.kept) > maxKeptReply, r.kept
	if long {
		data = r.outline.kept
	}
	fields, err := parseObject(data)
	var reader weir.UsageReader
	observe(&reader, fields, true)
	usage, reported := reader.Usage()
	if usage.InputTokens == 0 {
		usage.InputTokens = c.estimate.InputTokens
	}
	if usage.OutputTokens > 0 || (reported && !c.route.generates()) {
		return usage, true
	}
	output := tally{output: true}
	for _, name := range []string{"choices", "output", "content"} {
		output.addContent(fields.get(name))
	}
	switch {
	case !reported && (r.size == 0 || (fields.get("error") != nil && output.empty())):
		return weir.Usage{}, false
	case !c.route.generates():
	case !reported && c.estimate.OutputTokens > 0:
		usage.OutputTokens = c.estimate.OutputTokens
	case long || err != nil:
		usage.OutputTokens = bounded(countTokens(r.kept) * r.size / int64(len(r.kept)))
	default:
		usage.OutputTokens = bounded(output.total())
	}
	return usage, true
}

// observe shows the reader the fields of a reply or an event that the upstream alone writes. That
// spares it the bulk of a long reply, and keeps out what echoes the request, such as metadata.
func observe(reader *weir.UsageReader, fields object, always bool) bool {
	var shown object
	for _, m := range fields {
		show := false
		switch m.name {
		case "type", "service_tier":
			shown = append(shown, m)
		case "usage", "tool_usage", "x_groq", "timings", "amazon-bedrock-invocationMetrics", "response", "message", "item":
			show = m.value.Kind() == '{'
		case "choices":
			show = bytes.Contains(m.value, []byte(`"usage"`))
		case "output":
			show = bytes.Contains(m.value, []byte(`_call"`))
		}
		if show {
			shown, always = append(shown, m), true
		}
	}
	return always && reader.Observe(shown.encode())
}
