package catalog

import (
	"fmt"
	"iter"
	"net/url"
	"strings"

	"google.golang.org/protobuf/proto"

	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
	"github.com/weir-limits/weir/server/internal/base/fault"
	"github.com/weir-limits/weir/server/internal/core/policy"
)

// The claims that are read unless a provider names others.
const (
	DefaultUserClaim   = "sub"
	DefaultGroupsClaim = "groups"
)

const (
	maxProviders = 50
	maxAudiences = 20
	maxMappings  = 2000
)

// Provider is an identity provider. Its spec names groups by their ids, and may name deleted ones.
type Provider struct {
	Spec *weirv1.IdentityProvider
	// ranks has the index in the mappings of each value.
	ranks map[string]int
	state
}

func (w *Workspace) setProvider(spec *weirv1.IdentityProvider, st state) error {
	p := &Provider{spec, make(map[string]int, len(spec.Mappings)), st}
	for i, mapping := range spec.Mappings {
		p.ranks[mapping.GetValue()] = i
	}
	setOrDelete(&w.providers, spec.Name, p, st.live())
	w.ProvidersVersion = max(w.ProvidersVersion, w.Version)
	return nil
}

// GroupFor returns the id of the group that some values of the groups claim lead to, or "" for a refusal.
func (p *Provider) GroupFor(values []string) string {
	first := len(p.Spec.Mappings)
	for _, value := range values {
		if rank, ok := p.ranks[value]; ok {
			first = min(first, rank)
		}
	}
	if first == len(p.Spec.Mappings) {
		return p.Spec.GetDefaultGroup()
	}
	return p.Spec.Mappings[first].GetGroup()
}

// Provider returns an identity provider.
func (w *Workspace) Provider(name string) (*Provider, error) {
	if p, ok := w.providers.Get(name); ok {
		return p, nil
	}
	return nil, fault.Missing("name", "identity provider")
}

// HasProviders reports whether the workspace has any identity provider.
func (w *Workspace) HasProviders() bool { return w.providers.Len() > 0 }

// Providers yields the identity providers, by name.
func (w *Workspace) Providers() iter.Seq[*Provider] { return valuesWithPrefix(&w.providers, "") }

// ListProviders returns a page of Providers, as ShowProvider shows them.
func (w *Workspace) ListProviders(page Page) ([]*weirv1.IdentityProvider, *weirv1.Pagination) {
	return paged(&w.providers, "", page, func(p *Provider) *weirv1.IdentityProvider { return w.ShowProvider(p, (*Group).ID) })
}

// ShowProvider returns a copy of a provider's spec, with groups under the names that nameOf gives them. A
// deleted group is shown as the refusal that it has become.
func (w *Workspace) ShowProvider(p *Provider, nameOf func(*Group) string) *weirv1.IdentityProvider {
	name := func(id string) *string {
		if g, err := w.Group(id); err == nil {
			return new(nameOf(g))
		}
		return nil
	}
	shown := proto.CloneOf(p.Spec)
	shown.DefaultGroup = name(shown.GetDefaultGroup())
	for _, mapping := range shown.Mappings {
		if mapping.Group = name(mapping.GetGroup()); mapping.Group == nil {
			mapping.Refuse = new(true)
		}
	}
	showSignIn(shown.SignIn, p, name)
	return shown
}

// RequestToPut returns the request that would leave a provider as it is shown. shown may be nil.
func RequestToPut(shown *weirv1.IdentityProvider) *weirv1.PutIdentityProviderRequest {
	request := &weirv1.PutIdentityProviderRequest{}
	into := request.ProtoReflect()
	for field, value := range proto.CloneOf(shown).ProtoReflect().Range {
		if same := into.Descriptor().Fields().ByName(field.Name()); same != nil {
			into.Set(same, value)
		}
	}
	return request
}

// PutProvider creates or replaces an identity provider, and gives spec its stored form. idOf returns the id
// of a group that the spec names, or "".
func (tx *Tx) PutProvider(spec *weirv1.IdentityProvider, idOf func(name string) string) error {
	spec.UserClaim, spec.GroupsClaim, spec.JwksUrl = orUnset(spec.UserClaim), orUnset(spec.GroupsClaim), orUnset(spec.JwksUrl)
	signIn, signInErr := tx.resolveSignIn(spec, idOf)
	err := fault.First(fault.RequiredText("name", spec.Name), checkIssuer(spec.Issuer), checkAudiences(spec.Audiences, spec.SignIn != nil),
		fault.Text("user_claim", spec.GetUserClaim()), fault.Text("groups_claim", spec.GetGroupsClaim()),
		checkProviderURL("jwks_url", spec.GetJwksUrl()), resolveMappings(spec, idOf), signInErr)
	if err != nil {
		return err
	}
	_, existed := tx.providers.Get(spec.Name)
	if !existed && tx.providers.Len() >= maxProviders {
		return fault.Field("name", "would be one too many, since a workspace has at most %d identity providers", maxProviders)
	}
	return tx.put(upsertAction(existed), providerKind, spec.Name, spec, state{signInState: signIn})
}

func checkIssuer(issuer string) error {
	if strings.ContainsAny(issuer, "?#") {
		return fault.Field("issuer", "must have no query and no fragment")
	}
	return fault.First(fault.RequiredText("issuer", issuer), checkProviderURL("issuer", issuer))
}

// checkProviderURL refuses a password too, since readers and the log see the URL.
func checkProviderURL(param, text string) error {
	if parsed, err := url.Parse(text); err == nil && parsed.User != nil {
		return fault.Field(param, "must have no user name or password")
	}
	return policy.CheckURL(param, text)
}

func checkAudiences(audiences []string, optional bool) (err error) {
	if len(audiences) == 0 && !optional || len(audiences) > maxAudiences {
		return fault.Field("audiences", "must have from 1 to %d entries", maxAudiences)
	}
	for i, audience := range audiences {
		err = fault.First(err, fault.RequiredText(fmt.Sprintf("audiences[%d]", i), audience))
	}
	return err
}

// resolveMappings checks a provider's mappings and its default, and replaces the names of groups with ids.
func resolveMappings(spec *weirv1.IdentityProvider, idOf func(string) string) (err error) {
	resolve := func(param string, name *string) (*string, error) {
		if orUnset(name) == nil {
			return nil, nil
		}
		if id := idOf(*name); id != "" {
			return &id, nil
		}
		return nil, fault.Field(param, "must name a group that exists")
	}
	if len(spec.Mappings) > maxMappings {
		return fault.Field("mappings", "must have at most %d entries", maxMappings)
	}
	seen := map[string]bool{}
	for i, mapping := range spec.Mappings {
		path := fmt.Sprintf("mappings[%d]", i)
		switch err := fault.RequiredText(path+".value", mapping.GetValue()); {
		case err != nil:
			return err
		case seen[mapping.Value]:
			return fault.Field(path+".value", "repeats %q", mapping.Value)
		case mapping.GetRefuse() == (mapping.GetGroup() != ""):
			return fault.Field(path, "must have either a group or refuse")
		}
		if mapping.Group, err = resolve(path+".group", mapping.Group); err != nil {
			return err
		}
		if seen[mapping.Value] = true; !mapping.GetRefuse() {
			mapping.Refuse = nil
		}
	}
	spec.DefaultGroup, err = resolve("default_group", spec.DefaultGroup)
	return err
}

// DeleteProvider removes an identity provider, and returns it.
func (tx *Tx) DeleteProvider(name string) (*Provider, error) {
	old, err := tx.Provider(name)
	if err != nil {
		return nil, err
	}
	return old, tx.put("delete", providerKind, name, old.Spec, tx.deleted(state{}))
}
