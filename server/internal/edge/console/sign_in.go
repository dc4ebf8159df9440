package console

import (
	"cmp"
	"slices"
	"strings"

	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
	rpc "github.com/weir-limits/weir/gen/weir/v1/weirv1connect"
	"github.com/weir-limits/weir/server/internal/core/catalog"
)

const signInFormPath = "/provider/sign-in"

// signInView is how people sign in through a provider.
type signInView struct {
	RedirectURI string
	Rules       []signInRuleRow
}

// signInRuleRow has no scopes for a refusal.
type signInRuleRow struct {
	Value, Scopes string
	Group         link
}

func (v *visit) signInView(p *weirv1.IdentityProvider) signInView {
	view := signInView{RedirectURI: v.redirectURI(v.workspace.ID, p.Name)}
	for _, rule := range p.SignIn.GetRules() {
		view.Rules = append(view.Rules, signInRuleRow{rule.Value, strings.Join(rule.Scopes, ", "), v.groupLink(rule.GetGroup())})
	}
	return view
}

// editSignIn changes a provider's sign-in, or makes a provider that has nothing else.
func editSignIn(v *visit) error {
	name := v.query("id")
	find := func(name string) (*weirv1.IdentityProvider, error) { return orNone(v.provider(name)) }
	shown, err := find(name)
	if err != nil {
		return err
	}
	stored := catalog.RequestToPut(shown)
	hadOne := stored.SignIn != nil
	if !hadOne {
		stored.SignIn = &weirv1.SignIn{Rules: []*weirv1.SignInRule{{}}}
	}
	// One menu holds a rule's scopes, and a blank there is a refusal.
	for _, rule := range stored.SignIn.Rules {
		rule.Scopes, rule.Group, rule.Refuse = []string{strings.Join(slices.Sorted(slices.Values(rule.Scopes)), " ")}, v.externalID(rule.Group), nil
	}
	e := v.recordEditor("sign-in-form", "console sign-in", providersTrail, link{name, "/providers"})
	e.Note = "Register Weir with the provider under the redirect URI " + v.redirectURI(v.workspace.ID, cmp.Or(name, "NAME")) + ". A change here signs out everyone who came in this way."
	return edit(v, e, stored, func(request *weirv1.PutIdentityProviderRequest) error {
		request.Name, request.SignIn = cmp.Or(name, request.Name), cmp.Or(request.SignIn, &weirv1.SignIn{})
		for _, rule := range request.SignIn.Rules {
			if rule.Scopes = strings.Fields(strings.Join(rule.Scopes, " ")); len(rule.Scopes) == 0 {
				rule.Group, rule.Refuse = nil, new(true)
			}
		}
		// The secret's input is not part of the form, so no page ever sends it back.
		if secret := strings.TrimSpace(v.inputs["_client_secret"]); secret != "" {
			request.SignIn.ClientSecret = &secret
		}
		if hadOne && request.SignIn.ClientId == "" {
			request.SignIn = nil
		}
		err := checkNew(e.Creating, "name", request.Name, find)
		if err == nil {
			_, err = call[*weirv1.PutIdentityProviderResponse](v, rpc.IdentityProviderServicePutIdentityProviderProcedure, request)
		}
		return v.done(err, "saved", "/providers")
	})
}
