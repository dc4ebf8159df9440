package exchange

import (
	"cmp"
	"math"
	"slices"
	"unicode/utf8"

	weir "github.com/weir-limits/weir/sdk/go"
)

var (
	// inputFields hold what the model reads, as messages or content parts.
	inputFields = []string{"messages", "input", "prompt", "system"}
	// settingFields decide what is admitted, and are not read by the model.
	settingFields = []string{
		"model", "max_tokens", "max_completion_tokens", "max_output_tokens", "n", "best_of", "stream",
		"stream_options", "background", "user", "safety_identifier", "metadata", "service_tier",
	}
	knownFields = slices.Concat(inputFields, settingFields, costFields)
)

// A Request is a body that Weir and any upstream read the same way.
type Request struct {
	// Model and EndUser are what the body names. The caller may replace them before [Request.Admit].
	Model, EndUser string

	route  *Route
	body   []byte
	fields object
	// tier is the service tier asked for, if the request settles it.
	tier string
	// estimate has no output if the request sets no cap.
	estimate weir.Usage
	// encryptedTokens stands for the input that is encrypted, which the estimate leaves out.
	encryptedTokens int64
	stream          bool
	// hideUsage says that Weir asks for a stream's usage, and the customer did not.
	hideUsage bool

	output outputPlan
	tools  toolPlan
	marks  marks
	// edited says that fields no longer matches body.
	edited bool
}

// Parse reads a request's body, which it keeps and never changes. The error is a [*Refusal].
func Parse(route *Route, body []byte) (*Request, error) { return Target{Route: route}.Parse(body) }

// Parse is [Parse] for a path that may name the model.
func (t Target) Parse(body []byte) (*Request, error) {
	route := t.Route
	if !utf8.Valid(body) {
		return nil, BadRequest("", "The request body must be valid UTF-8.")
	}
	fields, err := parseObject(body)
	if err != nil {
		return nil, BadRequest("", "The request body must be a JSON object: "+err.Error()+".")
	}
	c := &Request{route: route, body: body, fields: fields}
	r := &fieldReader{fields: fields}
	r.checkNames(knownFields)
	if c.Model = cmp.Or(t.Model, r.text("model")); c.Model == "" {
		r.fail("model", "is required")
	}
	c.EndUser = r.endUser()
	if c.stream = r.flag("stream"); c.stream && route.usageOnRequest {
		c.hideUsage = !r.child("stream_options", "include_usage").flag("include_usage")
	}
	c.readCost(r)
	if r.err != nil {
		return nil, r.err
	}
	input := readInput(fields)
	c.estimate.InputTokens, c.encryptedTokens = bounded(input.total()), input.encrypted/encryptedPerToken
	c.marks.unseenInput = c.marks.unseenInput || input.unseen
	return c, nil
}

// bounded cuts a count down to the most that Weir takes.
func bounded(tokens int64) int64 { return min(tokens, math.MaxInt32) }
