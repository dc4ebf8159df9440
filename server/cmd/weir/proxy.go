package main

import (
	"github.com/spf13/pflag"

	"github.com/weir-limits/weir/server/internal/edge/proxy"
)

func addProxyFlags(flags *pflag.FlagSet, config *proxy.Config) {
	flags.StringVar(&config.Upstream, "upstream", "", "base URL of a model server, to proxy OpenAI and Anthropic requests to")
	flags.StringVar(&config.UpstreamAPIKey, "upstream-api-key", "", "the key that --upstream takes")
	flags.StringSliceVar(&config.ModelUpstreams, "model-upstream", nil, "SLUG=URL, an upstream for one model")
	flags.StringSliceVar(&config.ModelUpstreamAPIKeys, "model-upstream-api-key", nil, "SLUG=KEY, the key that a --model-upstream takes")
	flags.StringSliceVar(&config.ModelUpstreamNames, "model-upstream-name", nil, "SLUG=NAME, the name by which its upstream knows a model")
	flags.BoolVar(&config.StrictFields, "strict-fields", false, "refuse a proxied request with a field or a kind of tool that Weir does not know")
	flags.StringVar(&config.EndUserHeader, "end-user-header", "", "a request header that names the end user, such as X-OpenWebUI-User-Id")
	flags.StringSliceVar(&config.CORSOrigins, "cors-origin", nil, "an origin whose pages may call the proxy from a browser, or *; repeatable")
	flags.StringSliceVar(&config.TrustedProxies, "trusted-proxies", nil, "addresses or CIDR ranges whose X-Forwarded-For the proxy believes")
	flags.StringVar(&config.Workspace, "proxy-workspace", config.Workspace, "name or id of the workspace whose keys the proxy accepts")
}
