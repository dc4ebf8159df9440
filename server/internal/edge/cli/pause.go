package cli

import (
	"context"
	"fmt"
	"slices"

	"github.com/spf13/cobra"
	"google.golang.org/protobuf/proto"

	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
)

// pausable is something that the commands pause and resume work on.
type pausable struct {
	// args are as in a usage line, and noun is what they name.
	args, noun string
	count      int
	complete   cobra.CompletionFunc
	// set makes the call, and returns its result and the thing's name for people.
	set func(ctx context.Context, args []string, disabled *bool) (proto.Message, string, error)
}

func (p pausable) commands(c *client) []*cobra.Command {
	command := func(verb, short, done string, disabled bool) *cobra.Command {
		return &cobra.Command{
			Use: verb + " " + p.args, Short: short, Args: cobra.ExactArgs(p.count), ValidArgsFunction: p.complete,
			RunE: c.run(func(ctx context.Context, args []string) error {
				result, name, err := p.set(ctx, args, &disabled)
				if err != nil {
					return err
				}
				return c.result(result, fmt.Sprintf("%s %s.", done, name))
			}),
		}
	}
	return []*cobra.Command{
		command("pause", "Refuse the requests of "+p.noun, "Paused", true),
		command("resume", "End the pause of "+p.noun, "Resumed", false),
	}
}

func groupPauses(c *client) []*cobra.Command {
	return pausable{"GROUP", "a group and its subtree", 1, c.completeGroup, func(ctx context.Context, args []string, disabled *bool) (proto.Message, string, error) {
		group, err := c.group(ctx, args[0])
		if err != nil {
			return nil, "", err
		}
		reply, err := c.groups.UpdateGroup(ctx, &weirv1.UpdateGroupRequest{GroupId: group.Id, Disabled: disabled})
		return reply.GetGroup(), "the group " + externalID(group), err
	}}.commands(c)
}

func keyPauses(c *client) []*cobra.Command {
	return pausable{"KEY", "a key", 1, nil, func(ctx context.Context, args []string, disabled *bool) (proto.Message, string, error) {
		key, err := c.key(ctx, args[0])
		if err != nil {
			return nil, "", err
		}
		reply, err := c.keys.UpdateKey(ctx, &weirv1.UpdateKeyRequest{GroupId: key.GroupId, Prefix: key.Prefix, Disabled: disabled})
		return reply.GetKey(), "the key " + key.Prefix, err
	}}.commands(c)
}

func newUsers(c *client) *cobra.Command {
	command := &cobra.Command{Use: "users", Aliases: []string{"user"}, Short: "Pause and resume the owners of keys", Args: cobra.NoArgs, RunE: showHelp}
	command.AddCommand(pausable{"USER", "all keys of a user", 1, nil, func(ctx context.Context, args []string, disabled *bool) (proto.Message, string, error) {
		reply, err := c.users.UpdateUser(ctx, &weirv1.UpdateUserRequest{UserId: args[0], Disabled: disabled})
		return reply.GetUser(), "the user " + args[0], err
	}}.commands(c)...)
	return command
}

func newEndUsers(c *client) *cobra.Command {
	command := &cobra.Command{Use: "end-users", Aliases: []string{"end-user"}, Short: "Pause and resume end users", Args: cobra.NoArgs, RunE: showHelp}
	set := func(ctx context.Context, args []string, disabled *bool) (proto.Message, string, error) {
		group, err := c.group(ctx, args[0])
		if err != nil {
			return nil, "", err
		}
		reply, err := c.endUsers.UpdateEndUser(ctx, &weirv1.UpdateEndUserRequest{GroupId: group.Id, EndUser: args[1], Disabled: disabled})
		return reply.GetEndUser(), fmt.Sprintf("the end user %s in %s", args[1], externalID(group)), err
	}
	command.AddCommand(pausable{"GROUP END_USER", "an end user in a group and its subtree", 2, c.completeGroup, set}.commands(c)...)
	return command
}

// ifPaused marks a name in a table.
func ifPaused(disabled bool) string {
	if disabled {
		return " (paused)"
	}
	return ""
}

// pauses says, a sentence each, what is paused on a key's request for an end user.
func (k *foundKey) pauses(endUser string) (found []string) {
	if k.GetDisabled() {
		found = append(found, "The key is paused.")
	}
	if slices.ContainsFunc(k.config.Users, func(u *weirv1.User) bool { return u.UserId == k.GetUserId() && u.GetDisabled() }) {
		found = append(found, fmt.Sprintf("The user %s is paused.", k.GetUserId()))
	}
	// An export has parents first, so going backward meets the key's group and then each ancestor.
	next := externalID(k.group)
	for _, group := range slices.Backward(k.config.Groups) {
		if group.ExternalEntityId != next {
			continue
		}
		if group.GetDisabled() {
			found = append(found, fmt.Sprintf("The group %s is paused.", next))
		}
		if slices.ContainsFunc(group.EndUsers, func(e *weirv1.ConfigEndUser) bool { return e.EndUser == endUser && e.GetDisabled() }) {
			found = append(found, fmt.Sprintf("The end user is paused in the group %s.", next))
		}
		next = group.GetParent()
	}
	return found
}
