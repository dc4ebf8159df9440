package weirhttp

import (
	"bytes"
	"slices"

	"github.com/go-json-experiment/json/jsontext"

	weir "github.com/weir-limits/weir/sdk/go"
)

const (
	// maxKeptReply is how much of a reply is kept whole. Of a longer one, as of many embeddings, only
	// the end is kept, which is where every known upstream puts the usage.
	maxKeptReply = 4 << 20
	keptTail     = 256 << 10
)

// A wholeReply finds the usage in a reply that is not a stream.
type wholeReply struct {
	kept []byte
	size int64
}

func (r *wholeReply) feed(p []byte) {
	r.size += int64(len(p))
	r.kept = append(r.kept, p...)
	if len(r.kept) > maxKeptReply {
		r.kept = r.kept[:copy(r.kept, r.kept[len(r.kept)-keptTail:])]
	}
}

// used returns the reported usage. Without one it returns the estimate, with the output counted if
// the request set no cap. It returns false for a reply that is empty or only an error.
func (r *wholeReply) used(c *call) (weir.Usage, bool) {
	var reader weir.UsageReader
	fields, err := parseObject(r.kept)
	if err == nil {
		observeUsage(&reader, fields.get("usage"))
	} else if r.size > maxKeptReply {
		r.findUsage(&reader)
	}
	if usage, reported := reader.Usage(); reported {
		return usage, true
	}
	output := tally{output: true}
	for _, name := range []string{"choices", "output", "content"} {
		output.addContent(fields.get(name))
	}
	if r.size == 0 || (fields.get("error") != nil && output.empty()) {
		return weir.Usage{}, false
	}
	usage := c.estimate
	if usage.OutputTokens == 0 && c.route.generates() {
		usage.OutputTokens = bounded(output.total())
		if err != nil {
			usage.OutputTokens = bounded(countTokens(r.kept) * r.size / int64(len(r.kept)))
		}
	}
	return usage, true
}

// findUsage reads the last usage object in the end of a reply.
func (r *wholeReply) findUsage(reader *weir.UsageReader) {
	const name = `"usage":`
	for end, found := len(r.kept), false; !found; {
		start := bytes.LastIndex(r.kept[:end], []byte(name))
		if start < 0 {
			return
		}
		_ = decode(r.kept[start+len(name):end], func(d *jsontext.Decoder) error {
			value, err := d.ReadValue()
			found = observeUsage(reader, value)
			return err
		})
		end = start
	}
}

// observeUsage shows the reader a usage object alone, which spares it the rest of a long reply.
func observeUsage(reader *weir.UsageReader, usage jsontext.Value) bool {
	return usage != nil && reader.Observe(slices.Concat([]byte(`{"usage":`), usage, []byte("}")))
}
