package cli

import (
	"cmp"
	"context"
	"fmt"
	"strconv"
	"strings"

	"connectrpc.com/connect"
	"github.com/spf13/cobra"

	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
	"github.com/weir-limits/weir/server/internal/core/catalog"
)

func newProviders(c *client) *cobra.Command {
	listing := c.run(c.listProviders)
	command := &cobra.Command{
		Use: "providers", Aliases: []string{"provider"}, Short: "Name the OpenID providers whose JWTs work in place of keys", Args: cobra.NoArgs, RunE: listing,
	}
	command.AddCommand(
		&cobra.Command{Use: "list", Short: "List the identity providers", Args: cobra.NoArgs, RunE: listing},
		&cobra.Command{Use: "get NAME", Short: "Show a provider and its mappings", Args: cobra.ExactArgs(1), RunE: c.run(c.getProvider)},
		&cobra.Command{Use: "delete NAME", Short: "Remove a provider, so that its tokens stop working", Args: cobra.ExactArgs(1), RunE: c.run(c.deleteProvider)},
		newProviderSet(c))
	return command
}

func (c *client) listProviders(ctx context.Context, _ []string) error {
	request := &weirv1.ListIdentityProvidersRequest{Limit: new(int32(pageSize))}
	providers, err := everyPage(ctx, c.providers.ListIdentityProviders, request, &request.Cursor)
	if err != nil {
		return err
	}
	return list(&c.printer, providers, "There are no identity providers. Add one with 'weir providers set NAME'.", "NAME,ISSUER,AUDIENCES,MAPPINGS", func(p *weirv1.IdentityProvider) []string {
		return []string{p.Name, p.Issuer, strings.Join(p.Audiences, ","), strconv.Itoa(len(p.Mappings))}
	})
}

func (c *client) getProvider(ctx context.Context, args []string) error {
	reply, err := c.providers.GetIdentityProvider(ctx, &weirv1.GetIdentityProviderRequest{Name: args[0]})
	if err != nil {
		return err
	}
	return c.showProvider(ctx, reply.IdentityProvider)
}

func (c *client) showProvider(ctx context.Context, p *weirv1.IdentityProvider) error {
	if c.json {
		return c.writeJSON(wire(p))
	}
	ids, err := c.groupNames(ctx)
	if err != nil {
		return err
	}
	rows := [][]string{{"VALUE", "GROUP"}}
	for _, mapping := range p.Mappings {
		rows = append(rows, []string{mapping.Value, cmp.Or(ids[mapping.GetGroup()], "(refused)")})
	}
	rows = append(rows, []string{"(anyone else)", cmp.Or(ids[p.GetDefaultGroup()], "(refused)")})
	return cmp.Or(c.table(
		[]string{"Provider", p.Name}, []string{"Issuer", p.Issuer}, []string{"Audiences", strings.Join(p.Audiences, ", ")},
		[]string{"Keys", cmp.Or(p.GetJwksUrl(), "by discovery")},
		[]string{"User claim", cmp.Or(p.GetUserClaim(), catalog.DefaultUserClaim)}, []string{"Groups claim", cmp.Or(p.GetGroupsClaim(), catalog.DefaultGroupsClaim)},
	), c.lines(""), c.table(rows...))
}

func newProviderSet(c *client) *cobra.Command {
	var audiences, mappings []string
	command := &cobra.Command{
		Use: "set NAME", Short: "Add a provider, or change the settings that are given", Args: cobra.ExactArgs(1),
		Example: "  weir providers set corp --issuer https://id.example.com --audience weir --map /eng/ml=ml --map /eng=eng --default-group staff",
	}
	command.RunE = c.run(func(ctx context.Context, args []string) error {
		found, err := c.providers.GetIdentityProvider(ctx, &weirv1.GetIdentityProviderRequest{Name: args[0]})
		if err != nil && connect.CodeOf(err) != connect.CodeNotFound {
			return err
		}
		request := catalog.RequestToPut(found.GetIdentityProvider())
		request.Name, request.Issuer = args[0], *cmp.Or(ifGiven(command, "issuer"), &request.Issuer)
		for flag, field := range map[string]**string{
			"user-claim": &request.UserClaim, "groups-claim": &request.GroupsClaim, "default-group": &request.DefaultGroup, "jwks-url": &request.JwksUrl,
		} {
			*field = cmp.Or(ifGiven(command, flag), *field)
		}
		if audiences != nil {
			request.Audiences = audiences
		}
		if mappings != nil {
			if request.Mappings, err = parseMappings(mappings); err != nil {
				return err
			}
		}
		reply, err := c.providers.PutIdentityProvider(ctx, request)
		if err != nil {
			return err
		}
		return c.showProvider(ctx, reply.IdentityProvider)
	})
	flags := command.Flags()
	flags.String("issuer", "", `the URL in the tokens' "iss"`)
	flags.StringArrayVar(&audiences, "audience", nil, `a value of the tokens' "aud"; may be repeated`)
	flags.String("user-claim", "", "the claim that holds the user's id; the default is "+catalog.DefaultUserClaim)
	flags.String("groups-claim", "", "the claim whose values are mapped; the default is "+catalog.DefaultGroupsClaim)
	flags.StringArrayVar(&mappings, "map", nil, `VALUE=GROUP, or VALUE= to refuse; may be repeated, and the first match wins; replaces all mappings, and "" leaves none`)
	flags.String("default-group", "", "the group of a token that matches no mapping; if it is empty, such a token is refused")
	flags.String("jwks-url", "", "where the signing keys are, for a provider without a discovery document")
	return command
}

// parseMappings parts each at its last "=", since a directory's values often hold some, as in "CN=ml,OU=eng".
func parseMappings(texts []string) (mappings []*weirv1.GroupMapping, _ error) {
	for _, text := range texts {
		switch at := strings.LastIndex(text, "="); {
		case text == "":
		case at < 0:
			return nil, fail(exitUsage, "--map %q must be VALUE=GROUP, or VALUE= to refuse.", text)
		default:
			mappings = append(mappings, &weirv1.GroupMapping{Value: text[:at], Group: new(text[at+1:]), Refuse: new(at == len(text)-1)})
		}
	}
	return mappings, nil
}

func (c *client) deleteProvider(ctx context.Context, args []string) error {
	reply, err := c.providers.DeleteIdentityProvider(ctx, &weirv1.DeleteIdentityProviderRequest{Name: args[0]})
	if err != nil {
		return err
	}
	return c.result(reply.IdentityProvider, fmt.Sprintf("Deleted the identity provider %s.", args[0]))
}
