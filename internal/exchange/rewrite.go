package exchange

import (
	"net"
	"slices"

	"github.com/go-json-experiment/json/jsontext"
)

// Upstream says how a model's server wants a request written. The zero value suits most.
type Upstream struct {
	// NameOf gives the server's name for a slug. By default that is the slug.
	NameOf func(slug string) string
	// NoStreamOptions leaves out stream_options, which the server refuses.
	NoStreamOptions bool
}

func (u Upstream) nameOf(slug string) string {
	if u.NameOf == nil {
		return slug
	}
	return u.NameOf(slug)
}

// Body returns the request to send upstream, in pieces that point into the customer's, so that a large
// one is never copied. It may be called again, for another attempt.
func (x *Exchange) Body(upstream Upstream) net.Buffers {
	return x.request.rewrite(x.Admission.GetModel(), upstream)
}

// rewrite returns the body for the slug that was granted. It is the customer's own bytes if nothing changes.
func (c *Request) rewrite(slug string, upstream Upstream) net.Buffers {
	fields, edited := slices.Clone(c.fields), c.edited
	if name := upstream.nameOf(slug); name != fields.text("model") {
		fields.set("model", quote(name))
		edited = true
	}
	for _, model := range c.tools.toolModels {
		if upstream.nameOf(model.granted()) != model.granted() {
			fields.set("tools", editItem(fields.get("tools"), model.index, func(value jsontext.Value) jsontext.Value {
				tool, _ := parseObject(value)
				tool.set("model", quote(upstream.nameOf(model.granted())))
				return tool.encode()
			}))
			edited = true
		}
	}
	switch {
	case upstream.NoStreamOptions:
		fields = slices.DeleteFunc(fields, func(m member) bool { return m.name == "stream_options" })
	case c.hideUsage:
		options, _ := parseObject(fields.get("stream_options"))
		options.set("include_usage", jsontext.Value("true"))
		fields.set("stream_options", options.encode())
	case !edited:
		return net.Buffers{c.body}
	}
	return fields.pieces()
}

// granted returns the slug that serves the tool. A request that is only counted has admitted none.
func (s *toolModel) granted() string {
	if s.guard == nil {
		return s.slug
	}
	return s.guard.GetModel()
}
