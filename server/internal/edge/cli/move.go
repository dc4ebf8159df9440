package cli

import (
	"context"
	"fmt"

	"github.com/spf13/cobra"

	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
)

func newGroupMove(c *client) *cobra.Command {
	var root bool
	command := &cobra.Command{
		Use: "move GROUP {PARENT | --root}", Short: "Give a group another parent, with its subtree, keys and usage", Args: cobra.RangeArgs(1, 2), ValidArgsFunction: c.completeGroup,
		RunE: c.run(func(ctx context.Context, args []string) error {
			if root == (len(args) == 2) {
				return fail(exitUsage, "Name the new parent, or give --root.")
			}
			group, err := c.group(ctx, args[0])
			var parent *weirv1.Group
			if err == nil && !root {
				parent, err = c.group(ctx, args[1])
			}
			if err != nil {
				return err
			}
			reply, err := c.groups.MoveGroup(ctx, &weirv1.MoveGroupRequest{GroupId: group.Id, ParentGroupId: new(parent.GetId())})
			if err != nil {
				return err
			}
			return c.showGroup(ctx, reply.Group)
		}),
	}
	command.Flags().BoolVar(&root, "root", false, "make it the root of a tree of its own")
	return command
}

func newKeyMove(c *client) *cobra.Command {
	return &cobra.Command{
		Use: "move KEY GROUP", Short: "Put a key in another group, with its secret and usage", Args: cobra.ExactArgs(2),
		RunE: c.onKey(func(ctx context.Context, key *foundKey, rest []string) error {
			group, err := c.group(ctx, rest[0])
			if err != nil {
				return err
			}
			reply, err := c.keys.MoveKey(ctx, &weirv1.MoveKeyRequest{FromGroupId: key.GroupId, Prefix: key.Prefix, GroupId: group.Id})
			if err != nil {
				return err
			}
			return c.result(reply.Key, fmt.Sprintf("Moved the key %s from %s to %s.", key.Prefix, externalID(key.group), externalID(group)))
		}),
	}
}
