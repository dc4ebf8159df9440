package weir

import (
	"context"
	"unicode/utf8"

	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
)

// AllowedModels lists the slugs that a customer's key may call. A bad key gives a [*DeniedError].
func (c *Client) AllowedModels(ctx context.Context, apiKey string) ([]string, error) {
	if !utf8.ValidString(apiKey) {
		return nil, invalid("api_key", "must be valid UTF-8")
	}
	response, err := retry(ctx, &c.config, func() (*weirv1.ListAllowedModelsResponse, error) {
		ctx, cancel := context.WithTimeout(ctx, c.config.Timeout)
		defer cancel()
		response, err := c.rpc.ListAllowedModels(ctx, &weirv1.ListAllowedModelsRequest{ApiKey: apiKey})
		return response, fromRPC(err)
	})
	if denial := response.GetDenial(); denial != nil {
		return nil, &DeniedError{Denial: denial}
	}
	return response.GetModels(), err
}
