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

// A Request is a body that has been checked, so that no upstream can read it as asking for more than Weir does.
type Request struct {
	// Model and EndUser are what the body names. The caller may replace them before [Request.Admit].
	Model, EndUser string

	route  *Route
	body   []byte
	fields object
	// tier is the service tier that the request asks for. It is empty if the request leaves that to the upstream.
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
	signs  signs
	// edited says that fields no longer matches body.
	edited bool
}

// Parse reads a request's body, which it keeps and never changes. The error is a [*Refusal].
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
	c.estimate.InputTokens, c.encryptedTokens = clampTokens(input.total()), input.encrypted/encryptedPerToken
	c.signs.unseenInput = c.signs.unseenInput || input.unseen
	return c, nil
}

// clampTokens lowers a count of tokens to the most that Weir accepts.
func clampTokens(tokens int64) int64 { return min(tokens, math.MaxInt32) }
