package exchange

import "github.com/go-json-experiment/json/jsontext"

// readCost reads the fields that decide how much output a request may get, and at what price.
func (c *Request) readCost(r *fieldReader) {
	for _, name := range overrideFields {
		if r.fields.get(name) != nil {
			r.fail(name, "is not supported, because it overrides the model or the output cap")
		}
	}
	if r.flag("background") {
		r.fail("background", "is not supported, because its usage cannot be metered")
	}
	c.tier = r.tier()
	var limit int64
	for _, name := range c.route.caps {
		limit = max(limit, r.count(name))
	}
	choices := max(r.count("n"), r.count("best_of"), 1)
	c.estimate.OutputTokens = bounded(bounded(limit*choices) * countPrompts(r.fields.get("prompt")))
}

// countPrompts returns how many completions a prompt field asks for: a list holds several, unless it
// is one list of token ids.
func countPrompts(prompt jsontext.Value) int64 {
	var prompts int64
	if prompt.Kind() == '[' {
		_ = decode(prompt, func(d *jsontext.Decoder) error {
			_, err := d.ReadToken()
			for err == nil && (d.PeekKind() == '"' || d.PeekKind() == '[') {
				prompts++
				err = d.SkipValue()
			}
			return err
		})
	}
	return max(prompts, 1)
}
