package exchange

// MessagesPath is the path of Anthropic's API.
const MessagesPath = "/v1/messages"

// A Route is one of the APIs that can be metered.
type Route struct {
	// caps are the fields that bound the output. Upstreams differ on which wins, so the largest counts.
	caps []string
	// usageOnRequest says that a stream reports usage only under stream_options.include_usage.
	usageOnRequest bool
}

func (r *Route) generates() bool { return len(r.caps) > 0 }

var routes = map[string]*Route{
	"/v1/chat/completions": {caps: []string{"max_completion_tokens", "max_tokens"}, usageOnRequest: true},
	"/v1/completions":      {caps: []string{"max_tokens"}, usageOnRequest: true},
	"/v1/embeddings":       {},
	"/v1/responses":        {caps: []string{"max_output_tokens"}},
	MessagesPath:           {caps: []string{"max_tokens"}},
}

// RouteOf returns the API that a path belongs to, or nil if the path cannot be metered.
func RouteOf(path string) *Route { return routes[path] }
