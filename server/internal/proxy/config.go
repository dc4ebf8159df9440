package proxy

import (
	"errors"
	"fmt"
	"net/url"
	"regexp"
	"strings"
)

// Config holds the proxy's flags as the operator wrote them.
type Config struct {
	// Upstream is the base URL for every model that has no upstream of its own.
	Upstream       string
	UpstreamAPIKey string
	// ModelUpstreams and ModelUpstreamAPIKeys hold SLUG=URL and SLUG=KEY pairs.
	ModelUpstreams       []string
	ModelUpstreamAPIKeys []string
	// TrustedProxies holds addresses and CIDR ranges.
	TrustedProxies []string
	// Workspace is the name or id of the workspace whose keys are accepted.
	Workspace string
}

// Enabled reports whether any upstream is set.
func (c Config) Enabled() bool { return c.Upstream != "" || len(c.ModelUpstreams) > 0 }

// An upstream is a model server.
type upstream struct {
	// base ends in the API's version, such as /v1.
	base   *url.URL
	apiKey string
}

// upstreams maps a slug to its upstream. The empty slug holds the default one.
type upstreams map[string]*upstream

// No error below repeats a URL or a key, since either may hold a secret.
func (c Config) upstreams() (upstreams, error) {
	all := upstreams{}
	if c.Upstream != "" {
		base, err := parseBase(c.Upstream)
		if err != nil {
			return nil, fmt.Errorf("--upstream %w", err)
		}
		all[""] = &upstream{base: base, apiKey: strings.TrimSpace(c.UpstreamAPIKey)}
	} else if c.UpstreamAPIKey != "" {
		return nil, errors.New("--upstream-api-key needs --upstream; a model's own upstream takes --model-upstream-api-key")
	}
	for i, pair := range c.ModelUpstreams {
		slug, address, ok := strings.Cut(pair, "=")
		if !ok || slug == "" || all[slug] != nil {
			return nil, fmt.Errorf("--model-upstream number %d must be SLUG=URL, with each slug once", i+1)
		}
		base, err := parseBase(address)
		if err != nil {
			return nil, fmt.Errorf("--model-upstream number %d %w", i+1, err)
		}
		all[slug] = &upstream{base: base}
	}
	for i, pair := range c.ModelUpstreamAPIKeys {
		slug, key, ok := strings.Cut(pair, "=")
		if !ok || slug == "" || all[slug] == nil {
			return nil, fmt.Errorf("--model-upstream-api-key number %d must be SLUG=KEY, for a slug that has a --model-upstream", i+1)
		}
		all[slug].apiKey = strings.TrimSpace(key)
	}
	return all, nil
}

var versionSegment = regexp.MustCompile(`/v\d[^/]*(/|$)`)

// parseBase reads a base URL in the style of either vendor: OpenAI's ends in /v1, and Anthropic's does not.
func parseBase(text string) (*url.URL, error) {
	base, err := url.Parse(text)
	if err != nil || base.Host == "" || (base.Scheme != "http" && base.Scheme != "https") || base.User != nil {
		return nil, errors.New("must be an http or https URL without a user or password")
	}
	base.Path, base.RawPath = strings.TrimRight(base.Path, "/"), ""
	if !versionSegment.MatchString(base.Path) {
		base.Path += "/v1"
	}
	return base, nil
}
