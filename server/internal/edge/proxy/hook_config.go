package proxy

import (
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/weir-limits/weir/internal/exchange"
)

// HookConfig holds the flags of the hook in Envoy, as the operator wrote them.
type HookConfig struct {
	// CapFields holds FIELD and SLUG=FIELD, for the field in which a chat request's cap is written.
	CapFields []string
	// NoStreamOptions holds the slugs whose upstream refuses stream_options.
	NoStreamOptions []string
	// KeepHeaders holds the headers that pass beside the proxy's, in both directions.
	KeepHeaders []string
	// UnseenInput is the least input that a hang-up is charged when its input cannot be estimated.
	UnseenInput int64
	// BodyTimeout is how long a request's body may take to arrive.
	BodyTimeout time.Duration
}

// HookDefaults returns the configuration with no flags.
func HookDefaults() HookConfig { return HookConfig{UnseenInput: 128_000, BodyTimeout: time.Minute} }

// bySlug holds a setting for slugs, and for families such as "gpt-*".
type bySlug map[string]string

// of returns the setting of a slug, or else of its longest family, or else "".
func (settings bySlug) of(slug string) string {
	if setting, ok := settings[slug]; ok {
		return setting
	}
	longest, found := -1, ""
	for pattern, setting := range settings {
		if prefix, ok := strings.CutSuffix(pattern, "*"); ok && len(prefix) > longest && strings.HasPrefix(slug, prefix) {
			longest, found = len(prefix), setting
		}
	}
	return found
}

// hookRules is a [HookConfig] that has been checked.
type hookRules struct {
	capFields, noStreamOptions   bySlug
	requestHeaders, replyHeaders []string
	unseenInput                  int64
}

// envoysHeaders are those that Envoy needs for its own routing and logs.
var envoysHeaders = []string{"X-Forwarded-Proto", "X-Request-Id"}

func (c HookConfig) rules() (hookRules, error) {
	rules := hookRules{capFields: bySlug{}, noStreamOptions: bySlug{}, unseenInput: c.UnseenInput}
	switch {
	case c.UnseenInput < 0 || c.UnseenInput > 100_000_000:
		return rules, errors.New("--envoy-unseen-input must be from 0 to 100000000")
	case c.BodyTimeout <= 0:
		return rules, errors.New("--envoy-body-timeout must be above zero")
	}
	for i, pair := range c.CapFields {
		slug, field, named := strings.Cut(pair, "=")
		if !named {
			slug, field = "*", pair
		}
		if slug == "" || rules.capFields[slug] != "" || !slices.Contains(exchange.CapFieldNames, field) {
			return rules, fmt.Errorf("--envoy-cap-field number %d must be FIELD or SLUG=FIELD, with each slug once, and FIELD must be %s", i+1, strings.Join(exchange.CapFieldNames, " or "))
		}
		rules.capFields[slug] = field
	}
	for _, slug := range c.NoStreamOptions {
		rules.noStreamOptions[slug] = slug
	}
	var kept []string
	for i, name := range c.KeepHeaders {
		if name = http.CanonicalHeaderKey(name); !headerName.MatchString(name) || slices.Contains(exchange.KeyHeaders, name) {
			return rules, fmt.Errorf("--envoy-keep-header number %d must be the name of a header, and not of one that holds a key", i+1)
		}
		kept = append(kept, name)
	}
	rules.requestHeaders, rules.replyHeaders = slices.Concat(requestHeaders, envoysHeaders, kept), slices.Concat(replyHeaders, kept)
	return rules, nil
}
