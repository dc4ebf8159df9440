package cli

import (
	"context"
	"fmt"
	"strings"

	"github.com/spf13/cobra"

	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
)

func newTokens(c *client) *cobra.Command {
	listing := c.run(c.listTokens)
	command := &cobra.Command{Use: "tokens", Aliases: []string{"token"}, Short: "Mint, list and revoke workspace tokens", Args: cobra.NoArgs, RunE: listing}
	command.AddCommand(
		&cobra.Command{Use: "list", Short: "List the tokens, oldest first", Args: cobra.NoArgs, RunE: listing},
		&cobra.Command{Use: "revoke ID", Short: "End a token for good", Args: cobra.ExactArgs(1), RunE: c.run(c.revokeToken)},
		newTokenCreate(c))
	return command
}

func (c *client) listTokens(ctx context.Context, _ []string) error {
	request := &weirv1.ListTokensRequest{Limit: new(int32(pageSize))}
	tokens, err := everyPage(ctx, c.workspaces.ListTokens, request, &request.Cursor)
	if err != nil {
		return err
	}
	return list(&c.printer, tokens, "There are no tokens. Mint one with 'weir tokens create NAME --scope admit'.", "ID,NAME,SCOPES,CREATED,GROUP", func(token *weirv1.Token) []string {
		return []string{token.Id, token.Name, strings.Join(token.Scopes, ","), when(token.CreatedAt), token.GetGroupId()}
	})
}

func newTokenCreate(c *client) *cobra.Command {
	var scopes []string
	var group string
	command := &cobra.Command{
		Use: "create NAME --scope SCOPE", Short: "Mint a token, and show its secret once", Args: cobra.ExactArgs(1),
		Example: "  weir tokens create gateway --scope admit\n  weir tokens create lead --scope manage,read --group support",
		RunE: c.run(func(ctx context.Context, args []string) error {
			id, err := c.groupFlag(ctx, group)
			if err != nil {
				return err
			}
			request := &weirv1.CreateTokenRequest{Name: args[0], Scopes: scopes}
			if id != "" {
				request.GroupId = &id
			}
			reply, err := c.workspaces.CreateToken(ctx, request)
			if err != nil {
				return err
			}
			return c.secret(reply, reply.Token, fmt.Sprintf("Minted the token %s.", reply.Id))
		}),
	}
	command.Flags().StringSliceVar(&scopes, "scope", nil, "manage, admit, read or delegate; may be repeated")
	oneOf(command, "scope", "manage", "admit", "read", "delegate")
	command.Flags().StringVar(&group, "group", "", "confine the token to this group and those below it, by id or external id")
	_ = command.MarkFlagRequired("scope")
	return command
}

func (c *client) revokeToken(ctx context.Context, args []string) error {
	reply, err := c.workspaces.RevokeToken(ctx, &weirv1.RevokeTokenRequest{TokenId: args[0]})
	if err != nil {
		return err
	}
	return c.result(reply, fmt.Sprintf("Revoked the token %s.", reply.Id))
}
