// Package identity turns the JWTs of a workspace's OpenID providers into callers. It owns discovery, the
// providers' signing keys, verification, and the reading of claims.
package identity

import (
	"cmp"
	"encoding/json"
	"math"
	"slices"
	"strconv"

	"github.com/weir-limits/weir/server/internal/base/fault"
	"github.com/weir-limits/weir/server/internal/core/catalog"
)

// Claims is the payload of a token, as encoding/json or structpb decodes it.
type Claims map[string]any

// At returns the claim at a path, or nil. A dot leads into a nested object, unless it is part of a name, as in
// "https://example.com/groups". The longest name that exists wins.
func (c Claims) At(path string) any {
	if value, ok := c[path]; ok {
		return value
	}
	for end := len(path) - 1; end > 0; end-- {
		if path[end] != '.' {
			continue
		}
		if inner, ok := c[path[:end]].(map[string]any); ok {
			if value := Claims(inner).At(path[end+1:]); value != nil {
				return value
			}
		}
	}
	return nil
}

// Text returns the string or the whole number at a path, or "".
func (c Claims) Text(path string) string { return textOf(c.At(path)) }

// Values returns the strings and whole numbers at a path, which may hold one or a list.
func (c Claims) Values(path string) (values []string) {
	for _, item := range itemsOf(c.At(path)) {
		if text := textOf(item); text != "" {
			values = append(values, text)
		}
	}
	return values
}

// itemsOf takes a single value for a list of one.
func itemsOf(value any) []any {
	if list, isList := value.([]any); isList {
		return list
	}
	return []any{value}
}

func textOf(value any) string {
	switch value := value.(type) {
	case string:
		return value
	case json.Number:
		return value.String()
	case float64:
		// A larger number may have been rounded to someone else's.
		if value == math.Trunc(value) && math.Abs(value) < 1<<53 {
			return strconv.FormatInt(int64(value), 10)
		}
	}
	return ""
}

// IsFor reports whether the token is meant for one of some audiences. Keycloak's and Cognito's access
// tokens have no "aud", and name their client instead.
func (c Claims) IsFor(audiences []string) bool {
	named := c.Values("aud")
	if c["aud"] == nil {
		named = []string{cmp.Or(c.Text("azp"), c.Text("client_id"))}
	}
	return slices.ContainsFunc(named, func(audience string) bool { return slices.Contains(audiences, audience) })
}

// refusal is the answer to a bad token. No message quotes any part of one.
func refusal(message string) *fault.Error {
	return &fault.Error{Kind: fault.Unauthenticated, Code: "invalid_api_key", Param: "api_key", Message: message}
}

var (
	errIssuer   = refusal("The token's issuer is not one of the workspace's identity providers.")
	errAudience = refusal("The token is for another audience.")
	errNoUser   = refusal("The token's user claim is missing, or is not text of at most 255 characters.")
	errNoGroup  = &fault.Error{Kind: fault.Forbidden, Code: "unknown_group", Param: "api_key", Message: "The token's groups do not give it access."}

	errHiddenGroups = &fault.Error{Kind: fault.Forbidden, Code: "unknown_group", Param: "api_key", Message: "The token does not list its groups as text."}
)

// CallerOf maps claims that something else has verified to a group and a user. It checks their issuer and
// audience, and not their times. Its error is a fault.Unauthenticated, or a fault.Forbidden for claims that
// lead to no group, and may be shown to the token's holder.
func CallerOf(w *catalog.Workspace, claims map[string]any) (catalog.Caller, error) {
	provider, err := providerOf(w, claims)
	if err != nil {
		return catalog.Caller{}, err
	}
	caller, err := callerBy(provider, claims)
	if err != nil {
		return catalog.Caller{}, err
	}
	return ifLive(w, caller)
}

// providerOf returns the first provider that accepts the claims' issuer and audience.
func providerOf(w *catalog.Workspace, claims Claims) (*catalog.Provider, error) {
	err, issuer := errIssuer, claims.Text("iss")
	for provider := range w.Providers() {
		if provider.Spec.Issuer != issuer {
			continue
		}
		if claims.IsFor(provider.Spec.Audiences) {
			return provider, nil
		}
		err = errAudience
	}
	return nil, err
}

// callerBy returns a caller whose group may be empty, or deleted.
func callerBy(provider *catalog.Provider, claims Claims) (catalog.Caller, error) {
	user := claims.Text(cmp.Or(provider.Spec.GetUserClaim(), catalog.DefaultUserClaim))
	if fault.RequiredText("user", user) != nil {
		return catalog.Caller{}, errNoUser
	}
	groups := cmp.Or(provider.Spec.GetGroupsClaim(), catalog.DefaultGroupsClaim)
	if len(provider.Spec.Mappings) > 0 && claims.hides(groups) {
		// The default group would let the person past a mapping that refuses them.
		return catalog.Caller{}, errHiddenGroups
	}
	return catalog.Caller{Group: provider.GroupFor(claims.Values(groups)), User: user}, nil
}

// hides reports whether a claim has values that cannot be read. They are then in objects, or the token only
// says where to fetch them, as Entra's does for a person in very many groups.
func (c Claims) hides(path string) bool {
	found := c.At(path)
	if found == nil {
		return c.At("_claim_names."+path) != nil || path == "groups" && c["hasgroups"] == true
	}
	return slices.ContainsFunc(itemsOf(found), func(item any) bool { _, isObject := item.(map[string]any); return isObject })
}

func ifLive(w *catalog.Workspace, caller catalog.Caller) (catalog.Caller, error) {
	if _, err := w.Group(caller.Group); err != nil {
		return catalog.Caller{}, errNoGroup
	}
	return caller, nil
}
