package exchange

import (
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
	// complete is set by used, if the reply is all there.
	complete bool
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
func (r *wholeReply) used(c *Request, report *report) (weir.Usage, bool) {
	long, data := len(r.kept) > maxKeptReply, r.kept
	if long {
		data = r.outline.kept
	}
	fields, err := parseObject(data)
	r.complete = err == nil
	report.observe(fields, true)
	usage, reported := report.reader.Usage()
	if usage.InputTokens == 0 {
		usage.InputTokens = c.estimate.InputTokens
	}
	if usage.OutputTokens > 0 || (reported && !c.route.generates()) {
		return usage, true
	}
	var output outputTally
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
		usage.OutputTokens = clampTokens(countTokens(r.kept) * r.size / int64(len(r.kept)))
	default:
		usage.OutputTokens = clampTokens(output.total())
	}
	return usage, true
}

// failedGeneration returns the usage of an error that holds the model's output, as Groq's does when
// that output is not the JSON that was asked for. It returns false for any other error.
func (r *wholeReply) failedGeneration(c *Request) (weir.Usage, bool) {
	fields, _ := parseObject(r.kept)
	var output outputTally
	output.addContent(fields.child("error").get("failed_generation"))
	if output.empty() {
		return weir.Usage{}, false
	}
	return weir.Usage{InputTokens: c.estimate.InputTokens, OutputTokens: clampTokens(output.total())}, true
}
