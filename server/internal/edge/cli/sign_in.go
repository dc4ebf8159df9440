package cli

import (
	"bufio"
	"context"
	"fmt"
	"io"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
	"github.com/weir-limits/weir/server/internal/core/catalog"
	"github.com/weir-limits/weir/server/internal/core/identity"
)

func newSignIn(c *client) *cobra.Command {
	command := &cobra.Command{
		Use: "sign-in", Short: "List the identity providers that people sign in to the console through", Args: cobra.NoArgs, RunE: c.run(c.listSignIns),
	}
	command.AddCommand(&cobra.Command{
		Use: "secret PROVIDER", Short: "Set a provider's client secret from standard input", Args: cobra.ExactArgs(1), RunE: c.run(c.setClientSecret),
		Example: "  weir sign-in secret corp < secret.txt",
	})
	return command
}

func (c *client) listSignIns(ctx context.Context, _ []string) error {
	workspace, err := c.workspaces.GetWorkspace(ctx, &weirv1.GetWorkspaceRequest{})
	if err != nil {
		return err
	}
	request := &weirv1.ListIdentityProvidersRequest{}
	providers, err := everyPage(ctx, c.providers.ListIdentityProviders, request, &request.Cursor)
	if err != nil {
		return err
	}
	providers = slices.DeleteFunc(providers, func(p *weirv1.IdentityProvider) bool { return p.SignIn == nil })
	return list(&c.printer, providers, "No identity provider has a sign_in.", "PROVIDER,CLIENT,SECRET,RULES,REDIRECT PATH", func(p *weirv1.IdentityProvider) []string {
		secret := "none"
		if p.SignIn.GetHasClientSecret() {
			secret = "set"
		}
		return []string{p.Name, p.SignIn.ClientId, secret, fmt.Sprint(len(p.SignIn.Rules)), identity.CallbackPath(workspace.Workspace.GetId(), p.Name)}
	})
}

func (c *client) setClientSecret(ctx context.Context, args []string) error {
	secret, _ := bufio.NewReader(io.LimitReader(c.command.InOrStdin(), 2048)).ReadString('\n')
	if secret = strings.TrimSpace(secret); secret == "" {
		return fail(exitUsage, "Give the secret on standard input.")
	}
	found, err := c.providers.GetIdentityProvider(ctx, &weirv1.GetIdentityProviderRequest{Name: args[0]})
	if err != nil {
		return err
	}
	p := found.IdentityProvider
	if p.GetSignIn() == nil {
		return fail(exitRefused, "The provider %q has no sign_in. Add one with 'weir apply'.", args[0])
	}
	p.SignIn.ClientSecret = &secret
	reply, err := c.providers.PutIdentityProvider(ctx, catalog.RequestToPut(p))
	if err != nil {
		return err
	}
	return c.result(reply.IdentityProvider, fmt.Sprintf("Set the client secret of %s.", p.Name))
}
