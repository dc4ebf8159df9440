package catalog

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
	"time"

	"google.golang.org/protobuf/proto"

	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
	"github.com/weir-limits/weir/server/internal/base/fault"
	"github.com/weir-limits/weir/server/internal/core/auth"
)

const (
	maxOAuthScopes        = 20
	defaultSessionMinutes = 480
	maxSessionMinutes     = 1440
)

// signInState is what a provider's document keeps out of its spec, and so out of replies, exports and the audit log.
type signInState struct {
	ClientSecret string `json:"client_secret,omitempty"`
	// SignInVersion is that of the last change to how people sign in. A session lasts only while it stays.
	SignInVersion int64 `json:"sign_in_version,omitempty"`
}

// SignInProvider returns an identity provider that people can sign in through.
func (s *Snapshot) SignInProvider(workspace, name string) (*Provider, error) {
	if w := s.Workspace(workspace); w != nil && w.err != nil {
		return nil, w.err
	} else if w != nil {
		if p, err := w.Provider(name); err == nil && p.Spec.SignIn != nil {
			return p, nil
		}
	}
	return nil, fault.Missing("", "way to sign in")
}

// SessionLife is how long a person stays signed in.
func (p *Provider) SessionLife() time.Duration {
	return time.Duration(cmp.Or(p.Spec.SignIn.GetSessionMinutes(), defaultSessionMinutes)) * time.Minute
}

// RuleFor returns the index of the first sign-in rule that has one of the values of a groups claim, or -1.
func (p *Provider) RuleFor(values []string) int {
	has := make(map[string]bool, len(values))
	for _, value := range values {
		has[value] = true
	}
	return slices.IndexFunc(p.Spec.SignIn.GetRules(), func(rule *weirv1.SignInRule) bool { return has[rule.Value] })
}

// Person returns the principal that a provider's rule makes of someone, or nil if it refuses them.
func (w *Workspace) Person(p *Provider, rule int, name string) *auth.Principal {
	rules := p.Spec.SignIn.GetRules()
	if rule < 0 || rule >= len(rules) {
		return nil
	}
	person := &auth.Principal{Workspace: w.ID, Actor: auth.PersonPrefix + name, Group: rules[rule].GetGroup()}
	for _, scope := range rules[rule].Scopes {
		person.Scopes |= auth.ParseScope(scope) & auth.GroupScopes
	}
	if _, err := w.Group(person.Group); person.Scopes == 0 || person.Group != "" && err != nil {
		return nil
	}
	return person
}

// showSignIn completes a copy of a provider's sign-in, which may be nil. name returns nil for a deleted group.
func showSignIn(shown *weirv1.SignIn, p *Provider, name func(id string) *string) {
	if p.ClientSecret != "" && shown != nil {
		shown.HasClientSecret = new(true)
	}
	for _, rule := range shown.GetRules() {
		if rule.Group == nil {
			continue
		}
		// If this is written back, it must not become a rule for the whole workspace.
		if rule.Group = name(*rule.Group); rule.Group == nil {
			rule.Scopes, rule.Refuse = nil, new(true)
		}
	}
}

// resolveSignIn checks a provider's sign-in, gives it its stored form, and returns the state to keep beside it.
func (tx *Tx) resolveSignIn(spec *weirv1.IdentityProvider, idOf func(string) string) (st signInState, _ error) {
	next := spec.SignIn
	if next == nil {
		return st, nil
	}
	next.NameClaim = orUnset(next.NameClaim)
	if err := fault.First(checkSignIn(next), resolveRules(next.Rules, idOf)); err != nil {
		return st, fault.Under("sign_in", err)
	}
	if strings.Trim(spec.Name, ".") == "" {
		return st, fault.Field("name", "must not be dots alone, since it is part of the redirect URI")
	}
	old, _ := tx.providers.Get(spec.Name)
	// The secret is sent to whatever the issuer names, so it must not follow the provider to another.
	sameClient := old != nil && old.Spec.Issuer == spec.Issuer && old.Spec.SignIn.GetClientId() == next.ClientId
	if st.ClientSecret = next.GetClientSecret(); next.ClientSecret == nil && sameClient {
		st.ClientSecret = old.ClientSecret
	}
	next.ClientSecret, next.HasClientSecret, st.SignInVersion = nil, nil, tx.stamp.Version
	if sameClient && old.ClientSecret == st.ClientSecret && tx.signsInAlike(old.Spec.SignIn, next) &&
		old.Spec.GetGroupsClaim() == spec.GetGroupsClaim() && old.Spec.GetJwksUrl() == spec.GetJwksUrl() {
		st.SignInVersion = old.SignInVersion
	}
	return st, nil
}

// signsInAlike reports whether next is old, perhaps with the rules of deleted groups as showSignIn has them.
func (tx *Tx) signsInAlike(old, next *weirv1.SignIn) bool {
	shown := proto.CloneOf(old)
	showSignIn(shown, &Provider{}, func(id string) *string {
		if _, err := tx.Group(id); err != nil {
			return nil
		}
		return &id
	})
	return proto.Equal(shown, next)
}

func checkSignIn(spec *weirv1.SignIn) error {
	err := fault.First(fault.RequiredText("client_id", spec.ClientId), fault.Text("client_secret", spec.GetClientSecret()), fault.Text("name_claim", spec.GetNameClaim()))
	if spec.SessionMinutes != nil {
		err = fault.First(err, fault.Range("session_minutes", *spec.SessionMinutes, 1, maxSessionMinutes))
	}
	if len(spec.OauthScopes) > maxOAuthScopes {
		return fault.Field("oauth_scopes", "must have at most %d entries", maxOAuthScopes)
	}
	for i, scope := range spec.OauthScopes {
		path := fmt.Sprintf("oauth_scopes[%d]", i)
		if err = fault.First(err, fault.RequiredText(path, scope)); err == nil && strings.Contains(scope, " ") {
			return fault.Field(path, "must be one scope, without spaces")
		}
	}
	return err
}

func resolveRules(rules []*weirv1.SignInRule, idOf func(string) string) error {
	if len(rules) == 0 || len(rules) > maxMappings {
		return fault.Field("rules", "must have from 1 to %d entries", maxMappings)
	}
	seen := map[string]bool{}
	for i, rule := range rules {
		path := fmt.Sprintf("rules[%d]", i)
		if seen[rule.GetValue()] {
			return fault.Field(path+".value", "repeats %q", rule.Value)
		}
		if err := resolveRule(rule, idOf); err != nil {
			return fault.Under(path, err)
		}
		seen[rule.Value] = true
	}
	return nil
}

func resolveRule(rule *weirv1.SignInRule, idOf func(string) string) error {
	switch err := fault.RequiredText("value", rule.GetValue()); {
	case err != nil:
		return err
	case rule.GetRefuse() && (len(rule.Scopes) > 0 || rule.Group != nil):
		return fault.Field("refuse", "cannot be given together with scopes or a group")
	case rule.GetRefuse():
		return nil
	case len(rule.Scopes) == 0 || len(rule.Scopes) > 2 || slices.ContainsFunc(rule.Scopes, func(name string) bool { return auth.ParseScope(name)&auth.GroupScopes == 0 }):
		return fault.Field("scopes", "must be manage, read or both")
	}
	if rule.Refuse = nil; rule.Group != nil {
		if rule.Group = new(idOf(*rule.Group)); *rule.Group == "" {
			return fault.Field("group", "must name a group that exists; leave it out for the whole workspace")
		}
	}
	return nil
}
