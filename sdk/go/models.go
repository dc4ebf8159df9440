package weir

import (
	"context"
	"slices"
	"strings"
	"unicode/utf8"

	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
)

// Access is what a customer's key may call.
type Access struct {
	// Models has the slugs that the key may call, among those that the configuration names.
	Models []string
	// AnyModel says that the key may call every other slug too.
	AnyModel bool
	// Families has the patterns, such as "gpt-4o*", of which the key may call every model.
	Families []string
}

// Allows reports whether the key may call a slug.
func (a Access) Allows(slug string) bool {
	return a.AnyModel || slices.Contains(a.Models, slug) ||
		slices.ContainsFunc(a.Families, func(pattern string) bool { return strings.HasPrefix(slug, strings.TrimSuffix(pattern, "*")) })
}

// AllowedModels lists the slugs that a customer's key may call. A bad key gives a [*DeniedError].
func (c *Client) AllowedModels(ctx context.Context, apiKey string) ([]string, error) {
	access, err := c.Access(ctx, apiKey)
	return access.Models, err
}

// Access returns what a customer's key may call. A bad key gives a [*DeniedError].
func (c *Client) Access(ctx context.Context, apiKey string) (Access, error) {
	return c.access(ctx, &weirv1.ListAllowedModelsRequest{ApiKey: apiKey})
}

// Screen gives a [*DeniedError] if no request with this key could be admitted or queued now, whatever
// its model, size and end user. It takes nothing, and is worth calling before a large body is read.
// clientIP may be empty.
func (c *Client) Screen(ctx context.Context, apiKey, clientIP string) error {
	_, err := c.access(ctx, &weirv1.ListAllowedModelsRequest{ApiKey: apiKey, ClientIp: clientIP, CheckLimits: true})
	return err
}

// GroupAccess is [Client.Access] for a caller who is named as by [Request.Group] and [Request.UserID].
func (c *Client) GroupAccess(ctx context.Context, group, userID string) (Access, error) {
	return c.access(ctx, &weirv1.ListAllowedModelsRequest{Group: group, UserId: userID})
}

// ScreenGroup is [Client.Screen] for a caller who is named as by [Request.Group] and [Request.UserID].
func (c *Client) ScreenGroup(ctx context.Context, group, userID, clientIP string) error {
	_, err := c.access(ctx, &weirv1.ListAllowedModelsRequest{Group: group, UserId: userID, ClientIp: clientIP, CheckLimits: true})
	return err
}

func (c *Client) access(ctx context.Context, request *weirv1.ListAllowedModelsRequest) (Access, error) {
	for _, field := range [...]struct{ name, value string }{
		{"api_key", request.ApiKey}, {"group", request.Group}, {"user_id", request.UserId}, {"client_ip", request.ClientIp},
	} {
		if !utf8.ValidString(field.value) {
			return Access{}, invalid(field.name, "must be valid UTF-8")
		}
	}
	response, err := retry(ctx, &c.config, func() (*weirv1.ListAllowedModelsResponse, error) {
		ctx, cancel := context.WithTimeout(ctx, c.config.Timeout)
		defer cancel()
		response, err := c.rpc.ListAllowedModels(ctx, request)
		return response, fromRPC(err)
	})
	if denial := response.GetDenial(); denial != nil {
		return Access{}, &DeniedError{Denial: denial}
	}
	return Access{Models: response.GetModels(), AnyModel: response.GetAnyModel(), Families: response.GetFamilies()}, err
}
