package exchange

import (
	"cmp"
	"slices"

	"github.com/go-json-experiment/json/jsontext"
)

// Upstream says how a model's server wants a request written. The zero value suits most.
type Upstream struct {
	// Model is the server's name for the model. The default is the slug that was granted.
	Model string
	// NoStreamOptions makes [Exchange.Attach] leave out stream_options, which the server refuses.
	NoStreamOptions bool
}

// Body returns the request to send upstream. It may be called again, for another attempt.
func (x *Exchange) Body(upstream Upstream) []byte {
	return x.request.rewrite(cmp.Or(upstream.Model, x.Admission.GetModel()))
}

// rewrite returns the body with the given model. It is the customer's own bytes if nothing changes.
func (c *Request) rewrite(model string) []byte {
	if model == c.fields.text("model") && !c.hideUsage && !c.edited {
		return c.body
	}
	fields := slices.Clone(c.fields)
	fields.set("model", quote(model))
	if c.hideUsage {
		options, _ := parseObject(fields.get("stream_options"))
		options.set("include_usage", jsontext.Value("true"))
		fields.set("stream_options", options.encode())
	}
	return fields.encode()
}
