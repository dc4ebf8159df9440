package identity

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strings"

	"github.com/weir-limits/weir/server/internal/base/outbound"
)

// maxDocument is the most bytes in a discovery document or a key set.
const maxDocument = 1 << 20

// Metadata is what a provider's discovery document says.
type Metadata struct {
	Issuer                string   `json:"issuer"`
	KeysURL               string   `json:"jwks_uri"`
	AuthorizationEndpoint string   `json:"authorization_endpoint"`
	TokenEndpoint         string   `json:"token_endpoint"`
	UserInfoEndpoint      string   `json:"userinfo_endpoint"`
	TokenAuthMethods      []string `json:"token_endpoint_auth_methods_supported"`
}

// A Problem is a sentence on why a provider could not be read. It quotes nothing that the provider sent.
type Problem string

func (p Problem) Error() string { return string(p) }

// Discover reads an issuer's discovery document. client should come from outbound.NewClient.
func Discover(ctx context.Context, client *http.Client, issuer string) (*Metadata, error) {
	var found Metadata
	switch err := get(ctx, client, strings.TrimSuffix(issuer, "/")+"/.well-known/openid-configuration", "discovery document", &found); {
	case err != nil:
		return nil, err
	case strings.TrimSuffix(found.Issuer, "/") != strings.TrimSuffix(issuer, "/"):
		return nil, Problem("The provider's discovery document names another issuer.")
	case found.KeysURL == "":
		return nil, Problem("The provider's discovery document has no jwks_uri.")
	}
	return &found, nil
}

func get(ctx context.Context, client *http.Client, url, what string, into any) error {
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, url, nil)
	if err != nil {
		return Problem("The URL of the provider's " + what + " is not valid.")
	}
	request.Header.Set("Accept", "application/json")
	request.Header.Set("User-Agent", "Weir")
	response, err := client.Do(request)
	if err != nil {
		return Problem(outbound.Explain("provider", err))
	}
	defer response.Body.Close()
	if response.StatusCode != http.StatusOK {
		return Problem(fmt.Sprintf("The provider answered %d when asked for its %s.", response.StatusCode, what))
	}
	body, err := io.ReadAll(http.MaxBytesReader(nil, response.Body, maxDocument))
	if _, tooLarge := errors.AsType[*http.MaxBytesError](err); tooLarge {
		return Problem("The provider's " + what + " is larger than 1 MiB.")
	} else if err != nil {
		return Problem(outbound.Explain("provider", err))
	}
	if json.Unmarshal(body, into) != nil {
		return Problem("The provider's " + what + " is not the JSON that OpenID defines.")
	}
	return nil
}
