package identity

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"maps"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"sync"
	"time"

	"golang.org/x/oauth2"

	"github.com/weir-limits/weir/server/internal/base/fault"
	"github.com/weir-limits/weir/server/internal/base/outbound"
	"github.com/weir-limits/weir/server/internal/core/catalog"
)

const (
	// signInsAtOnce bounds the calls to one issuer that strangers can cause, since anyone may begin to sign in.
	signInsAtOnce = 16
	// maxName is the most bytes in a person's name, which leaves room for its prefix in the audit log.
	maxName = 240
)

// SignIns runs OpenID's code flow for the console. It keeps nothing between the two halves of a sign-in.
type SignIns struct {
	// Client should come from outbound.NewClient.
	Client *http.Client
	Now    func() time.Time
	// turns has a channel for each issuer.
	turns sync.Map
}

// An Attempt is the secrets of one sign-in, which its browser must bring back.
type Attempt struct {
	State, Nonce, Verifier, RedirectURI string
}

// A Person is someone whom a provider has vouched for.
type Person struct {
	Name string
	// Values is what their groups claim holds.
	Values []string
}

// SignInPath is the console's page at which a provider's sign-in begins.
func SignInPath(workspace, provider string) string {
	return "/sign-in/" + url.PathEscape(workspace) + "/" + url.PathEscape(provider)
}

// CallbackPath is the path of a provider's redirect URI. Each provider has its own, so that a malicious one cannot
// trick Weir into sending it another provider's code.
func CallbackPath(workspace, provider string) string {
	return SignInPath(workspace, provider) + "/callback"
}

// Begin returns a new attempt, and the provider's page that its browser must go to.
func (s *SignIns) Begin(ctx context.Context, provider *catalog.Provider, redirectURI string) (a Attempt, page string, err error) {
	a = Attempt{rand.Text(), rand.Text(), oauth2.GenerateVerifier(), redirectURI}
	err = s.with(ctx, provider, a, func(_ *Metadata, client *oauth2.Config) error {
		page = client.AuthCodeURL(a.State, oauth2.S256ChallengeOption(a.Verifier), oauth2.SetAuthURLParam("nonce", a.Nonce))
		return nil
	})
	return a, page, err
}

// Finish trades the code that an attempt's browser has brought back for the person. Its errors may be shown and logged.
func (s *SignIns) Finish(ctx context.Context, provider *catalog.Provider, a Attempt, code string) (person Person, err error) {
	ctx = context.WithValue(ctx, oauth2.HTTPClient, s.Client)
	err = s.with(ctx, provider, a, func(metadata *Metadata, client *oauth2.Config) error {
		tokens, err := client.Exchange(ctx, code, oauth2.VerifierOption(a.Verifier))
		if err != nil {
			return exchangeProblem(err)
		}
		idToken, _ := tokens.Extra("id_token").(string)
		claims, err := s.verify(ctx, provider, metadata, idToken, a.Nonce)
		if err != nil {
			return err
		}
		groups, name := cmp.Or(provider.Spec.GetGroupsClaim(), catalog.DefaultGroupsClaim), cmp.Or(provider.Spec.SignIn.GetNameClaim(), "email")
		// Many providers keep all but "sub" out of the ID token.
		if (claims.At(groups) == nil || claims.At(name) == nil) && metadata.UserInfoEndpoint != "" {
			if claims, err = s.withUserInfo(ctx, metadata, tokens, claims); err != nil {
				return err
			}
		}
		person = Person{claims.Text(name), claims.Values(groups)}
		unverified := name == "email" && (claims["email_verified"] == false || claims["email_verified"] == "false")
		if unverified || !isName(person.Name) {
			person.Name = claims.Text("sub")
		}
		if !isName(person.Name) {
			return refusal("The provider gave no name of at most 240 bytes.")
		}
		return nil
	})
	return person, err
}

func isName(text string) bool { return len(text) <= maxName && fault.RequiredText("", text) == nil }

// with fetches a provider's discovery document and runs work on it. Only signInsAtOnce such calls run for one
// issuer.
func (s *SignIns) with(ctx context.Context, provider *catalog.Provider, a Attempt, work func(*Metadata, *oauth2.Config) error) error {
	found, _ := s.turns.LoadOrStore(provider.Spec.Issuer, make(chan struct{}, signInsAtOnce))
	turns := found.(chan struct{})
	select {
	case turns <- struct{}{}:
		defer func() { <-turns }()
	default:
		return fault.ErrOverloaded
	}
	metadata, err := Discover(ctx, s.Client, provider.Spec.Issuer)
	if err == nil {
		scheme, _, _ := strings.Cut(provider.Spec.Issuer, ":")
		if page := metadata.AuthorizationEndpoint; metadata.TokenEndpoint == "" || !strings.HasPrefix(page, "https://") && !strings.HasPrefix(page, scheme+"://") {
			err = Problem("The provider's discovery document lacks a token_endpoint, or an authorization_endpoint with https.")
		} else {
			err = work(metadata, clientOf(provider, metadata, a))
		}
	}
	if problem, ok := errors.AsType[Problem](err); ok {
		return &fault.Error{Kind: fault.Unavailable, Code: ErrUnavailable.Code, Message: string(problem)}
	}
	return err
}

func clientOf(provider *catalog.Provider, metadata *Metadata, a Attempt) *oauth2.Config {
	scopes := provider.Spec.SignIn.OauthScopes
	if len(scopes) == 0 {
		scopes = []string{"profile", "email"}
	}
	client := &oauth2.Config{
		ClientID: provider.Spec.SignIn.ClientId, ClientSecret: provider.ClientSecret, RedirectURL: a.RedirectURI,
		Scopes:   append([]string{"openid"}, slices.DeleteFunc(slices.Clone(scopes), func(scope string) bool { return scope == "openid" })...),
		Endpoint: oauth2.Endpoint{AuthURL: metadata.AuthorizationEndpoint, TokenURL: metadata.TokenEndpoint, AuthStyle: oauth2.AuthStyleInHeader},
	}
	if methods := metadata.TokenAuthMethods; client.ClientSecret == "" || len(methods) > 0 && !slices.Contains(methods, "client_secret_basic") {
		client.Endpoint.AuthStyle = oauth2.AuthStyleInParams
	}
	return client
}

// exchangeProblem quotes nothing, since a provider's error may repeat the request with its secret.
func exchangeProblem(err error) error {
	switch refused, answered := errors.AsType[*oauth2.RetrieveError](err); {
	case !answered:
		return Problem(outbound.Explain("provider", err))
	case refused.ErrorCode == "invalid_grant":
		return refusal("The provider's code has expired or been used. Sign in again.")
	case refused.ErrorCode == "invalid_client" || refused.Response.StatusCode == http.StatusUnauthorized:
		return Problem("The provider does not accept Weir's client id and secret.")
	}
	return Problem("The provider would not give a token for its code.")
}

// verify returns the claims of an ID token that was made for this client and this attempt.
func (s *SignIns) verify(ctx context.Context, provider *catalog.Provider, metadata *Metadata, text, nonce string) (Claims, error) {
	t, err := parseToken(text)
	if err != nil {
		return nil, refusal("The provider gave no ID token that has an expiry and is signed with RSA, ECDSA or EdDSA.")
	}
	client, audiences, party := provider.Spec.SignIn.ClientId, t.claims.Values("aud"), t.claims.Text("azp")
	switch {
	case t.claims.Text("iss") != provider.Spec.Issuer:
		return nil, errIssuer
	case !slices.Contains(audiences, client) || party != client && (party != "" || len(audiences) > 1):
		return nil, errAudience
	case t.claims.Text("nonce") != nonce || t.claims.Text("sub") == "":
		return nil, refusal("The token is not for this sign-in.")
	}
	if err := t.checkTimes(s.Now().UnixMilli()); err != nil {
		return nil, err
	}
	keys, err := fetchKeys(ctx, s.Client, source{provider.Spec.Issuer, cmp.Or(provider.Spec.GetJwksUrl(), metadata.KeysURL)})
	if err != nil {
		return nil, err
	}
	if signed, _ := t.signedBy(keys.keys); !signed {
		return nil, errSignature
	}
	return t.claims, nil
}

// withUserInfo adds the claims that the ID token lacks.
func (s *SignIns) withUserInfo(ctx context.Context, metadata *Metadata, tokens *oauth2.Token, claims Claims) (Claims, error) {
	client := *s.Client
	client.Transport = &oauth2.Transport{Source: oauth2.StaticTokenSource(tokens), Base: client.Transport}
	var more Claims
	if err := get(ctx, &client, metadata.UserInfoEndpoint, "user info", &more); err != nil {
		return nil, err
	}
	if more.Text("sub") != claims.Text("sub") {
		return nil, refusal("The provider's user info is about someone else.")
	}
	maps.Copy(more, claims)
	return more, nil
}
