package cli

import (
	"context"
	"fmt"

	"github.com/spf13/cobra"

	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
)

func newWorkspaces(c *client) *cobra.Command {
	listing := c.run(c.listWorkspaces)
	command := &cobra.Command{
		Use: "workspaces", Aliases: []string{"workspace"}, Short: "Create and list workspaces", Args: cobra.NoArgs, RunE: listing,
		Long: "Create and list workspaces. Both need the operator's token, which the server has as WEIR_ADMIN_TOKEN.",
	}
	command.AddCommand(
		&cobra.Command{Use: "list", Short: "List the workspaces, oldest first", Args: cobra.NoArgs, RunE: listing},
		&cobra.Command{Use: "get", Short: "Show the workspace that your token belongs to", Args: cobra.NoArgs, RunE: c.run(c.getWorkspace)},
		&cobra.Command{
			Use: "create NAME", Short: "Create a workspace, and show its first token once", Args: cobra.ExactArgs(1), RunE: c.run(c.createWorkspace),
			Example: "  STAGING_TOKEN=$(weir workspaces create staging)",
		})
	return command
}

func (c *client) listWorkspaces(ctx context.Context, _ []string) error {
	request := &weirv1.ListWorkspacesRequest{Limit: new(int32(pageSize))}
	workspaces, err := everyPage(ctx, c.workspaces.ListWorkspaces, request, &request.Cursor)
	if err != nil {
		return err
	}
	return list(&c.printer, workspaces, "There are no workspaces.", "ID,NAME,CREATED", func(w *weirv1.Workspace) []string {
		return []string{w.Id, w.Name, when(w.CreatedAt)}
	})
}

func (c *client) getWorkspace(ctx context.Context, _ []string) error {
	reply, err := c.workspaces.GetWorkspace(ctx, &weirv1.GetWorkspaceRequest{})
	if err != nil {
		return err
	}
	w := reply.Workspace
	if c.json {
		return c.writeJSON(wire(w))
	}
	return c.table([]string{"ID", w.Id}, []string{"Name", w.Name}, []string{"Created", when(w.CreatedAt)})
}

func (c *client) createWorkspace(ctx context.Context, args []string) error {
	reply, err := c.workspaces.CreateWorkspace(ctx, &weirv1.CreateWorkspaceRequest{Name: args[0]})
	if err != nil {
		return err
	}
	return c.secret(reply, reply.Token, fmt.Sprintf("Created the workspace %s, and a token for it with every scope.", reply.Id))
}
