package proxy

import (
	"cmp"
	"errors"
	"net/http"
	"net/url"
	"regexp"
	"strings"
)

// An upstream is a model server.
type upstream struct {
	// base ends in the API's version, such as /v1, or in an Azure deployment.
	base   *url.URL
	apiKey string
	// deployment is the name of the Azure deployment that base ends in, if it does.
	deployment string
	// names has the server's names for the slugs that it knows by another.
	names map[string]string
}

var (
	versionSegment  = regexp.MustCompile(`/v\d[^/]*(/|$)`)
	azureDeployment = regexp.MustCompile(`/openai/deployments/([^/]+)$`)
)

// parseUpstream reads a base URL in the style of any vendor: OpenAI's ends in /v1, Anthropic's does
// not, and Azure's may end in a deployment.
func parseUpstream(text string) (*upstream, error) {
	base, err := url.Parse(text)
	if err != nil || base.Host == "" || (base.Scheme != "http" && base.Scheme != "https") || base.User != nil {
		return nil, errors.New("must be an http or https URL without a user or password")
	}
	base.Path, base.RawPath = strings.TrimRight(base.Path, "/"), ""
	u := &upstream{base: base, names: map[string]string{}}
	if found := azureDeployment.FindStringSubmatch(base.Path); found != nil {
		u.deployment = found[1]
	} else if !versionSegment.MatchString(base.Path) {
		base.Path += "/v1"
	}
	return u, nil
}

// nameOf returns the server's name for a slug.
func (u *upstream) nameOf(slug string) string { return cmp.Or(u.names[slug], u.deployment, slug) }

// urlOf returns where the server has the API of a path under /v1.
func (u *upstream) urlOf(path string) *url.URL {
	target := *u.base
	// Azure's Responses API is outside the deployments, and finds one by the body's model.
	if u.deployment != "" && strings.HasPrefix(path, "/v1/responses") {
		target.Path = strings.TrimSuffix(target.Path, "/deployments/"+u.deployment)
	}
	target.Path += strings.TrimPrefix(path, "/v1")
	return &target
}

// authorize adds the operator's key to a request, which may be for Anthropic's API.
func (u *upstream) authorize(header http.Header, anthropic bool) {
	switch {
	case u.apiKey == "":
	case u.deployment != "":
		header.Set("Api-Key", u.apiKey)
	case anthropic:
		header.Set("X-Api-Key", u.apiKey)
		fallthrough
	default:
		header.Set("Authorization", "Bearer "+u.apiKey)
	}
}
