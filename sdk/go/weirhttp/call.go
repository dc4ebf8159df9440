package weirhttp

import (
	"cmp"
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"
	"unicode/utf8"

	"github.com/go-json-experiment/json/jsontext"

	weir "github.com/weir-limits/weir/sdk/go"
	"github.com/weir-limits/weir/sdk/go/internal/tier"
)

const messagesPath = "/v1/messages"

// A route is one of the APIs that can be metered.
type route struct {
	// caps are the fields that bound the output. Upstreams differ on which wins, so the largest counts.
	caps []string
	// usageOnRequest says that a stream reports usage only under stream_options.include_usage.
	usageOnRequest bool
}

func (r *route) generates() bool { return len(r.caps) > 0 }

var routes = map[string]*route{
	"/v1/chat/completions": {caps: []string{"max_completion_tokens", "max_tokens"}, usageOnRequest: true},
	"/v1/completions":      {caps: []string{"max_tokens"}, usageOnRequest: true},
	"/v1/embeddings":       {},
	"/v1/responses":        {caps: []string{"max_output_tokens"}},
	messagesPath:           {caps: []string{"max_tokens"}},
}

var (
	// inputFields hold what the model reads, as messages or content parts.
	inputFields = []string{"messages", "input", "prompt", "system"}
	// settingFields decide what is admitted, and are not read by the model.
	settingFields = []string{
		"model", "max_tokens", "max_completion_tokens", "max_output_tokens", "n", "best_of", "stream",
		"stream_options", "background", "user", "safety_identifier", "metadata", "service_tier",
	}
	// overrideFields make some upstreams use another model or cap than the one admitted.
	overrideFields = []string{"models", "fallbacks", "n_predict"}
	knownFields    = slices.Concat(inputFields, settingFields, overrideFields)
)

// A call is a request body that Weir and any upstream read the same way.
type call struct {
	route          *route
	body           []byte
	fields         object
	model, endUser string
	// tier is the service tier asked for, if the request settles it.
	tier string
	// estimate has no output if the request sets no cap.
	estimate weir.Usage
	stream   bool
	// hideUsage says that the middleware asks for a stream's usage, and the customer did not.
	hideUsage bool
}

func parseCall(route *route, body []byte) (*call, error) {
	if !utf8.Valid(body) {
		return nil, badRequest("", "The request body must be valid UTF-8.")
	}
	fields, err := parseObject(body)
	if err != nil {
		return nil, badRequest("", "The request body must be a JSON object: "+err.Error()+".")
	}
	c := &call{route: route, body: body, fields: fields}
	r := &fieldReader{fields: fields}
	r.checkNames(knownFields)
	if c.model = r.text("model"); c.model == "" {
		r.fail("model", "is required")
	}
	for _, name := range overrideFields {
		if fields.get(name) != nil {
			r.fail(name, "is not supported, because it overrides the model or the output cap")
		}
	}
	if r.flag("background") {
		r.fail("background", "is not supported, because its usage cannot be metered")
	}
	c.endUser = cmp.Or(r.text("user"), r.text("safety_identifier"), r.child("metadata", "user_id").text("user_id"))
	c.tier = r.tier()
	if c.stream = r.flag("stream"); c.stream && route.usageOnRequest {
		options := r.child("stream_options", "include_usage")
		if c.hideUsage = !options.flag("include_usage"); c.hideUsage {
			options.fields.set("include_usage", jsontext.Value("true"))
			c.fields.set("stream_options", options.fields.encode())
		}
	}
	for _, name := range route.caps {
		c.estimate.OutputTokens = max(c.estimate.OutputTokens, r.count(name))
	}
	choices := max(r.count("n"), r.count("best_of"), 1)
	if r.err != nil {
		return nil, r.err
	}
	c.estimate.OutputTokens = bounded(bounded(c.estimate.OutputTokens*choices) * countPrompts(fields.get("prompt")))
	c.estimate.InputTokens = bounded(estimateInput(fields))
	return c, nil
}

// dearerTiers are the tiers for which a provider charges more than its base price.
var dearerTiers = []string{"priority", tier.Fast, "ultrafast", "performance", "scale", "reserved"}

// assumedTier is the tier to charge if the reply names none. An upstream that has no tiers ignores
// the field, so asking for a cheap one must not be enough to get its price.
func (c *call) assumedTier() string {
	if c.tier == "" || slices.Contains(dearerTiers, c.tier) {
		return c.tier
	}
	return "default"
}

// bounded cuts a count down to the most that Weir takes.
func bounded(tokens int64) int64 { return min(tokens, math.MaxInt32) }

// rewrite returns the body to pass on for the model that was granted.
func (c *call) rewrite(model string) []byte {
	if model == c.model && !c.hideUsage {
		return c.body
	}
	c.fields.set("model", quote(model))
	return c.fields.encode()
}

// A fieldReader reads fields strictly, since upstreams coerce types in different ways. It keeps the
// first error, in the outermost reader.
type fieldReader struct {
	fields object
	parent *fieldReader
	path   string
	err    error
}

func (r *fieldReader) fail(name, problem string) {
	if r.parent != nil {
		r.parent.fail(r.path+"."+name, problem)
	} else if r.err == nil {
		r.err = badRequest(name, name+" "+problem+".")
	}
}

// checkNames refuses a repeated field, and one that a lenient parser would take for a known one.
func (r *fieldReader) checkNames(known []string) {
	seen := make(map[string]bool, len(r.fields))
	for _, m := range r.fields {
		if seen[m.name] {
			r.fail(fmt.Sprintf("%.64s", m.name), "is given twice")
		}
		seen[m.name] = true
		if slices.Contains(known, m.name) {
			continue
		}
		loose := loosen(m.name)
		for _, name := range known {
			if strings.EqualFold(loose, loosen(name)) {
				r.fail(fmt.Sprintf("%.64s", m.name), "must be written "+name)
			}
		}
	}
}

var separators = strings.NewReplacer("_", "", "-", "", " ", "")

// loosen drops what some parsers ignore in a name: separators, and all from a NUL on.
func loosen(name string) string {
	name, _, _ = strings.Cut(name, "\x00")
	return separators.Replace(name)
}

// child returns the reader of a nested object, which is empty if the field is absent.
func (r *fieldReader) child(name string, known ...string) *fieldReader {
	child := &fieldReader{parent: r, path: name}
	if value := r.fields.get(name); value != nil {
		var err error
		if child.fields, err = parseObject(value); err != nil {
			r.fail(name, "must be an object of at most "+strconv.Itoa(maxMembers)+" fields")
		}
		child.checkNames(known)
	}
	return child
}

func (r *fieldReader) text(name string) string {
	value := r.fields.get(name)
	if value == nil {
		return ""
	}
	text, err := jsontext.AppendUnquote(nil, value)
	if err != nil {
		r.fail(name, "must be a string of valid Unicode")
	}
	return string(text)
}

func (r *fieldReader) tier() string {
	asked := r.text("service_tier")
	if len(asked) > 64 {
		r.fail("service_tier", "must be at most 64 bytes long")
	}
	if r.fields.text("speed") == tier.Fast {
		return tier.Fast
	}
	return tier.Name(asked)
}

func (r *fieldReader) flag(name string) bool {
	value := r.fields.get(name)
	if value != nil && value.Kind() != 't' && value.Kind() != 'f' {
		r.fail(name, "must be true or false")
	}
	return value.Kind() == 't'
}

func (r *fieldReader) count(name string) int64 {
	value := r.fields.get(name)
	if value == nil {
		return 0
	}
	number, err := strconv.ParseFloat(string(value), 64)
	if err != nil || number < 0 || number > math.MaxInt32 || number != math.Trunc(number) {
		r.fail(name, "must be a whole number from 0 to 2147483647")
		return 0
	}
	return int64(number)
}
