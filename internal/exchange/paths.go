package exchange

import (
	"net/http"
	"net/url"
	"strings"
)

// ModelsPath is the path of the list of models.
const ModelsPath = "/v1/models"

// deploymentPaths are the APIs that Azure OpenAI serves under a deployment. The longer of two that end
// alike comes first.
var deploymentPaths = []string{"/chat/completions", "/completions", "/embeddings"}

// A Target is what a request's path asks for.
type Target struct {
	// Path is the path in its /v1 form.
	Path string
	// Route is nil for the list of models, and for one model's entry in it.
	Route *Route
	// Model is the slug in the path, if it has one. It wins over the body's, as it does at Azure.
	Model string
}

// Method returns the one HTTP method that the target takes.
func (t Target) Method() string {
	if t.Route == nil {
		return http.MethodGet
	}
	return http.MethodPost
}

// Resolve reads a path as it was sent, without its query, and reports whether it is served. It takes
// OpenAI's and Anthropic's paths, and Azure OpenAI's, whose deployment is the slug.
func Resolve(escapedPath string) (Target, bool) {
	path := escapedPath
	if rest, ok := strings.CutPrefix(path, "/openai/deployments/"); ok {
		for _, api := range deploymentPaths {
			if deployment, ok := strings.CutSuffix(rest, api); ok {
				return Target{Path: "/v1" + api, Route: RouteOf("/v1" + api)}.naming(deployment)
			}
		}
		return Target{}, false
	}
	if rest, ok := strings.CutPrefix(path, "/openai/"); ok {
		path = "/v1/" + strings.TrimPrefix(rest, "v1/")
	}
	if slug, ok := strings.CutPrefix(path, ModelsPath+"/"); ok {
		return Target{Path: ModelsPath}.naming(slug)
	}
	route := RouteOf(path)
	return Target{Path: path, Route: route}, route != nil || path == ModelsPath
}

func (t Target) naming(escapedSlug string) (_ Target, ok bool) {
	slug, err := url.PathUnescape(escapedSlug)
	t.Model = slug
	return t, err == nil && slug != ""
}
