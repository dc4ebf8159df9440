package exchange

// MessagesPath is the path of Anthropic's API.
const MessagesPath = "/v1/messages"

// A Route is one of the APIs that can be metered.
type Route struct {
	// caps are the fields that bound the output. Upstreams differ on which wins, so the largest counts.
	caps []string
	// usageOnRequest says that a stream reports usage only under stream_options.include_usage.
	usageOnRequest bool
	// uncappable says that the API writes output, and has no field to bound it.
	uncappable bool
	// CountsOnly says that the API counts a prompt's tokens and runs no model, so it is not metered.
	CountsOnly bool
}

func (r *Route) generates() bool { return len(r.caps) > 0 || r.uncappable }

var routes = map[string]*Route{
	"/v1/chat/completions": {caps: []string{"max_completion_tokens", "max_tokens"}, usageOnRequest: true},
	"/v1/completions":      {caps: []string{"max_tokens"}, usageOnRequest: true},
	"/v1/embeddings":       {},
	"/v1/responses":        {caps: []string{"max_output_tokens"}},
	MessagesPath:           {caps: []string{"max_tokens"}},

	"/v1/responses/compact":        {uncappable: true},
	"/v1/responses/input_tokens":   {CountsOnly: true},
	MessagesPath + "/count_tokens": {CountsOnly: true},
}

// RouteOf returns the API that a path belongs to, or nil if the path cannot be metered.
func RouteOf(path string) *Route { return routes[path] }
