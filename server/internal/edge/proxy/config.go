package proxy

import (
	"cmp"
	"errors"
	"fmt"
	"net/http"
	"regexp"
	"slices"
	"strings"

	"github.com/weir-limits/weir/internal/exchange"
)

// Config holds the proxy's flags as the operator wrote them.
type Config struct {
	// Upstream is the base URL for every model that has no upstream of its own.
	Upstream       string
	UpstreamAPIKey string
	// ModelUpstreams and ModelUpstreamAPIKeys hold SLUG=URL and SLUG=KEY pairs.
	ModelUpstreams       []string
	ModelUpstreamAPIKeys []string
	// ModelUpstreamNames holds SLUG=NAME pairs, for the slugs that their upstream knows by another name.
	ModelUpstreamNames []string
	// EndUserHeader names a header that holds the end user.
	EndUserHeader string
	// StrictFields refuses the fields that Weir does not know.
	StrictFields bool
	// CORSOrigins holds the origins whose pages may call the proxy, or "*".
	CORSOrigins []string
	// TrustedProxies holds addresses and CIDR ranges.
	TrustedProxies []string
	// Workspace is the name or id of the workspace whose keys are accepted.
	Workspace string
}

// Enabled reports whether any upstream is set.
func (c Config) Enabled() bool { return c.Upstream != "" || len(c.ModelUpstreams) > 0 }

// upstreams maps a slug to its upstream. The empty slug holds the default one.
type upstreams map[string]*upstream

// of returns the upstream of a slug, or nil.
func (all upstreams) of(slug string) *upstream { return cmp.Or(all[slug], all[""]) }

// No error below repeats a URL or a key, since either may hold a secret.
func (c Config) upstreams() (upstreams, error) {
	all := upstreams{}
	if c.Upstream != "" {
		target, err := parseUpstream(c.Upstream)
		if err != nil {
			return nil, fmt.Errorf("--upstream %w", err)
		}
		all[""], target.apiKey = target, strings.TrimSpace(c.UpstreamAPIKey)
	} else if c.UpstreamAPIKey != "" {
		return nil, errors.New("--upstream-api-key needs --upstream; a model's own upstream takes --model-upstream-api-key")
	}
	for i, pair := range c.ModelUpstreams {
		slug, address, ok := strings.Cut(pair, "=")
		if !ok || slug == "" || all[slug] != nil {
			return nil, fmt.Errorf("--model-upstream number %d must be SLUG=URL, with each slug once", i+1)
		}
		target, err := parseUpstream(address)
		if err != nil {
			return nil, fmt.Errorf("--model-upstream number %d %w", i+1, err)
		}
		all[slug] = target
	}
	for i, pair := range c.ModelUpstreamAPIKeys {
		slug, key, ok := strings.Cut(pair, "=")
		if !ok || slug == "" || all[slug] == nil {
			return nil, fmt.Errorf("--model-upstream-api-key number %d must be SLUG=KEY, for a slug that has a --model-upstream", i+1)
		}
		all[slug].apiKey = strings.TrimSpace(key)
	}
	for i, pair := range c.ModelUpstreamNames {
		slug, name, _ := strings.Cut(pair, "=")
		target := all.of(slug)
		if slug == "" || name == "" || target == nil || target.names[slug] != "" {
			return nil, fmt.Errorf("--model-upstream-name number %d must be SLUG=NAME, with each slug once, for a slug that has an upstream", i+1)
		}
		target.names[slug] = name
	}
	return all, nil
}

var (
	headerName = regexp.MustCompile(`^[A-Za-z0-9_-]{1,128}$`)
	origin     = regexp.MustCompile(`^(\*|[a-zA-Z][a-zA-Z0-9+.-]*://[^/?#*@\s]{1,260})$`)
)

// check refuses the flags that are not about upstreams, if they could never work or would show a secret.
func (c Config) check() error {
	if name := http.CanonicalHeaderKey(c.EndUserHeader); name != "" && (!headerName.MatchString(name) || name == "Cookie" || slices.Contains(exchange.KeyHeaders, name)) {
		return errors.New("--end-user-header must be the name of a header, and not of one that holds a key or a cookie")
	}
	for i, text := range c.CORSOrigins {
		if !origin.MatchString(text) {
			return fmt.Errorf("--cors-origin number %d must be * or an origin such as https://app.example.com, with no path", i+1)
		}
	}
	return nil
}
