package console

import (
	"cmp"
	"strings"

	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
	rpc "github.com/weir-limits/weir/gen/weir/v1/weirv1connect"
	"github.com/weir-limits/weir/server/internal/core/catalog"
)

var providersTrail = []link{{"Identity providers", "/providers"}}

// providerCard is a provider with its defaults filled in and its groups named. A refusal has an empty link.
type providerCard struct {
	*weirv1.IdentityProvider
	Audience, User, Groups string
	Rows                   []mappingRow
	Default                link
	Console                signInView
}

type mappingRow struct {
	Value string
	Group link
}

func (v *visit) provider(name string) (*weirv1.IdentityProvider, error) {
	found, err := call[*weirv1.GetIdentityProviderResponse](v, rpc.IdentityProviderServiceGetIdentityProviderProcedure, &weirv1.GetIdentityProviderRequest{Name: name})
	return found.GetIdentityProvider(), err
}

func listProviders(v *visit) error {
	// One page holds as many as a workspace can have.
	found, err := call[*weirv1.ListIdentityProvidersResponse](v, rpc.IdentityProviderServiceListIdentityProvidersProcedure, &weirv1.ListIdentityProvidersRequest{})
	if err != nil {
		return err
	}
	var cards []providerCard
	for _, p := range found.Items {
		card := providerCard{
			IdentityProvider: p, Audience: strings.Join(p.Audiences, ", "), Default: v.groupLink(p.GetDefaultGroup()),
			User: cmp.Or(p.GetUserClaim(), catalog.DefaultUserClaim), Groups: cmp.Or(p.GetGroupsClaim(), catalog.DefaultGroupsClaim),
			Console: v.signInView(p),
		}
		for _, mapping := range p.Mappings {
			card.Rows = append(card.Rows, mappingRow{mapping.Value, v.groupLink(mapping.GetGroup())})
		}
		cards = append(cards, card)
	}
	return v.render(page{template: "providers", Title: "Identity providers", Section: "/providers", Data: cards})
}

func editProvider(v *visit) (err error) {
	name := v.query("id")
	var shown *weirv1.IdentityProvider
	if name != "" {
		if shown, err = v.provider(name); err != nil {
			return err
		}
	}
	// The form names groups by their external ids, and shows a refusal as a blank.
	stored := catalog.RequestToPut(shown)
	stored.DefaultGroup = v.externalID(stored.DefaultGroup)
	for _, mapping := range stored.Mappings {
		mapping.Group, mapping.Refuse = v.externalID(mapping.Group), nil
	}
	e := v.recordEditor("provider-form", "identity provider", providersTrail, link{name, "/providers"})
	return edit(v, e, stored, func(request *weirv1.PutIdentityProviderRequest) error {
		request.Name = cmp.Or(name, request.Name)
		for _, mapping := range request.Mappings {
			mapping.Refuse = new(mapping.GetGroup() == "")
		}
		err := checkNew(e.Creating, "name", request.Name, func(name string) (*weirv1.IdentityProvider, error) { return orNone(v.provider(name)) })
		if err == nil {
			_, err = call[*weirv1.PutIdentityProviderResponse](v, rpc.IdentityProviderServicePutIdentityProviderProcedure, request)
		}
		return v.done(err, "saved", "/providers")
	})
}

// externalID is typedGroup for a field that may be unset.
func (v *visit) externalID(id *string) *string {
	if id == nil {
		return nil
	}
	return new(v.typedGroup(*id))
}

func deleteProvider(v *visit) error {
	name := v.query("id")
	return confirm(v, confirmation{
		page: page{Title: "Remove " + name + "?", Section: "/providers", Crumbs: providersTrail}, Submit: "Remove provider", Back: "/providers",
		Warning: "Its tokens stop working at once. Groups, users and their usage are kept.",
	}, func() error {
		_, err := call[*weirv1.DeleteIdentityProviderResponse](v, rpc.IdentityProviderServiceDeleteIdentityProviderProcedure, &weirv1.DeleteIdentityProviderRequest{Name: name})
		return v.done(err, "deleted", "/providers")
	})
}
