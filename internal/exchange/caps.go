package exchange

import (
	"slices"
	"strconv"

	"github.com/go-json-experiment/json/jsontext"

	"github.com/weir-limits/weir/internal/bounds"
)

const (
	maxTokens           = "max_tokens"
	maxCompletionTokens = "max_completion_tokens"
)

// capFields are the fields that can bound the output. Some upstreams obey a field that belongs to another API, so
// the largest value counts.
var capFields = []string{maxCompletionTokens, maxTokens, "max_output_tokens"}

// costFields are read for what they may cost, beside the caps.
var costFields = []string{
	"speed", "tools", "max_tool_calls", "web_search_options", "prediction", "thinking_budget", "modalities", "reasoning",
	"context_management", "prompt_cache_options",
}

func (r *Route) anthropic() bool { return r == routes[MessagesPath] }

func (r *Route) responses() bool { return r == routes["/v1/responses"] }

// An outputPlan is how much output a request asks for.
type outputPlan struct {
	// limit is the customer's cap on one answer, or 0.
	limit int64
	// answers is how many times the model may write up to the cap.
	answers int64
	// beyond is output that is billed although the cap does not bound it.
	beyond int64
	// promptOnly says that the request has a cap of 0 on a path where that asks for no output, as to fill
	// a cache or to score a prompt.
	promptOnly bool
}

// readCost reads the fields that decide how much a request may use, and at what price.
func (c *Request) readCost(r *fieldReader) {
	r.refuseOverrides()
	c.tier = r.tier()
	if !c.route.generates() {
		return
	}
	c.signs = scanSigns(r.fields)
	if !c.route.uncappable {
		// A compaction runs no tool.
		c.tools = readTools(r, c.route, c.signs.listsTools)
	}
	c.readOutput(r)
}

func (c *Request) readOutput(r *fieldReader) {
	plan := &c.output
	for _, name := range capFields {
		plan.limit = max(plan.limit, r.count(name))
	}
	if c.route.uncappable {
		plan.limit = 0
	}
	plan.promptOnly = slices.Equal(c.route.caps, []string{maxTokens}) && plan.limit == 0 && r.fields.get(maxTokens) != nil
	plan.answers = clampTokens(max(r.count("n"), r.count("best_of"), 1) * countPrompts(r.fields.get("prompt")))
	if c.signs.compacts {
		// The summary is written under a cap of its own, before the answer.
		plan.answers = clampTokens(2 * plan.answers)
	}
	if plan.limit == 0 && plan.answers > bounds.MaxChoices {
		r.fail("n", "times the number of prompts must be at most "+strconv.Itoa(bounds.MaxChoices)+" in a request without an output cap")
	}
	// OpenAI bills the part of a prediction that it rejects, and Qwen's max_tokens leaves out its thinking.
	var prediction inputTally
	prediction.addParts(r.fields.get("prediction"), 0)
	thinking, _ := strconv.ParseFloat(string(r.fields.get("thinking_budget")), 64)
	plan.beyond = clampTokens(clampTokens(prediction.total()+int64(min(max(thinking, 0), 1<<31))) * plan.answers)
	if plan.limit > 0 {
		c.estimate.OutputTokens = clampTokens(plan.limit*plan.answers + plan.beyond)
	}
}

// countPrompts returns how many completions a prompt field asks for: a list holds several, unless it
// is one list of token ids.
func countPrompts(prompt jsontext.Value) int64 {
	var prompts int64
	for item := range items(prompt) {
		if item.Kind() != '0' {
			prompts++
		}
	}
	return max(prompts, 1)
}

// writeCap makes the request say its cap in the fields that the upstream obeys.
func (x *Exchange) writeCap() {
	c, limit := x.request, max(x.request.output.limit, x.fitted)
	if limit == 0 || len(c.route.caps) == 0 {
		return
	}
	if c.output.promptOnly {
		// Other servers take a zero for no cap.
		limit = 1
	}
	for _, name := range capFields {
		if value := c.fields.get(name); value != nil && (x.fitted > 0 || isZero(value)) {
			c.edit(name, number(limit))
		}
	}
	names := c.route.caps
	if len(names) > 1 {
		if x.fitted == 0 && !x.namedCap && c.fields.get(maxTokens) != nil {
			// The customer's max_tokens is enough: a server that does not obey that field refuses the request.
			return
		}
		x.namedCap = true
		if x.capField != "" {
			names = []string{x.capField}
		}
	}
	for _, name := range c.route.caps {
		if !slices.Contains(names, name) {
			c.edit(name, nil)
		} else if c.fields.get(name) == nil {
			c.edit(name, number(limit))
		}
	}
}

// edit changes a field of the body that goes upstream. A nil value removes it.
func (c *Request) edit(name string, value jsontext.Value) {
	if value != nil {
		c.fields.set(name, value)
	} else if i := c.fields.index(name); i >= 0 {
		c.fields = slices.Delete(c.fields, i, i+1)
	} else {
		return
	}
	c.edited = true
}
