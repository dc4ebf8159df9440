package exchange

import (
	"bytes"
	"slices"

	"github.com/go-json-experiment/json/jsontext"

	weir "github.com/weir-limits/weir/sdk/go"
)

// A report is what a reply says about its own usage.
type report struct {
	reader weir.UsageReader
	// toolModels has an entry for each kind of tool whose model is charged apart. The reader is not shown
	// their tokens.
	toolModels map[string]weir.Usage
}

// observe shows the reader the fields of a reply or an event that the upstream alone writes. That
// spares it the bulk of a long reply, and keeps out what echoes the request, such as metadata.
func (r *report) observe(fields object, always bool) bool {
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
	if _, apart := r.toolModels[advisor]; apart {
		r.takeAdvice(&shown)
	}
	if _, apart := r.toolModels[imageGeneration]; apart {
		r.take(imageGeneration, shown.child("tool_usage").get("image_gen"))
		r.take(imageGeneration, shown.child("response").child("tool_usage").get("image_gen"))
	}
	return always && r.reader.Observe(shown.encode())
}

// takeAdvice moves an advisor's iterations out of Anthropic's usage.
func (r *report) takeAdvice(fields *object) {
	usage := fields.child("usage")
	var own, advice [][]byte
	for value := range items(usage.get("iterations")) {
		if iteration, _ := parseObject(value); iteration.text("type") == "advisor_message" {
			advice = append(advice, value)
		} else {
			own = append(own, value)
		}
	}
	if len(advice) > 0 {
		r.take(advisor, slices.Concat([]byte(`{"iterations":`), listOf(advice), []byte(`}`)))
		usage.set("iterations", listOf(own))
		fields.set("usage", usage.encode())
	}
}

func (r *report) take(kind string, usage jsontext.Value) {
	var reader weir.UsageReader
	if usage != nil && reader.Observe(slices.Concat([]byte(`{"usage":`), usage, []byte(`}`))) {
		r.toolModels[kind], _ = reader.Usage()
	}
}
