package cli

import (
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/spf13/cobra"
	"google.golang.org/protobuf/types/known/fieldmaskpb"

	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
)

// groupFlags are what creating and updating a group have in common.
type groupFlags struct {
	policyFlags
	slugs []string
}

func (f *groupFlags) addFlags(command *cobra.Command, existing bool) {
	flags := command.Flags()
	flags.String("name", "", "a name for people")
	flags.String("layer", "", `what denials call the group, such as "team"`)
	flags.StringSliceVar(&f.slugs, "model", nil, `all the models that its keys may call, or "*" for any; may be repeated`)
	f.policyFlags.addFlags(command, existing)
}

// models lists the flag's slugs. One that was listed before keeps its limits.
func (f *groupFlags) models(before []*weirv1.ModelConfig) (models []*weirv1.ModelConfig) {
	for _, slug := range f.slugs {
		model := &weirv1.ModelConfig{Slug: slug}
		if i := slices.IndexFunc(before, func(m *weirv1.ModelConfig) bool { return m.Slug == slug }); i >= 0 {
			model = before[i]
		}
		models = append(models, model)
	}
	return models
}

func newGroupCreate(c *client) *cobra.Command {
	var flags groupFlags
	var parent, mode string
	command := &cobra.Command{
		Use: "create EXTERNAL_ID --model SLUG", Short: "Create a group", Args: cobra.ExactArgs(1),
		Example: "  weir groups create acme --mode cascading --model acme/chat --set rpm=600 --set monthly_budget_usd=4000",
	}
	command.RunE = c.run(func(ctx context.Context, args []string) (err error) {
		known, ok := weirv1.LimitEnforcement_value["LIMIT_ENFORCEMENT_"+strings.ToUpper(mode)]
		if !ok && mode != "" {
			return fail(exitUsage, "--mode must be independent or cascading.")
		}
		request := &weirv1.CreateGroupRequest{
			Metadata:  &weirv1.GroupMetadata{ExternalEntityId: args[0], Name: ifGiven(command, "name"), Layer: ifGiven(command, "layer")},
			Hierarchy: &weirv1.GroupHierarchy{LimitEnforcement: weirv1.LimitEnforcement(known)},
			Models:    flags.models(nil),
		}
		if request.Policy, err = flags.edit(nil); err != nil {
			return err
		}
		if command.Flags().Changed("parent") {
			above, err := c.group(ctx, parent)
			if err != nil {
				return err
			}
			request.Hierarchy.ParentGroupId = &above.Id
		}
		reply, err := c.groups.CreateGroup(ctx, request)
		if err != nil {
			return flags.reword(err)
		}
		return c.showGroup(ctx, reply.Group)
	})
	flags.addFlags(command, false)
	command.Flags().StringVar(&parent, "parent", "", "the group to put it under")
	command.Flags().StringVar(&mode, "mode", "", "independent or cascading; the default is the parent's, or independent")
	oneOf(command, "mode", "independent", "cascading")
	_ = command.MarkFlagRequired("model")
	return command
}

// maskOf names the fields whose flags were given. fields alternates flags and fields.
func maskOf(command *cobra.Command, policy *policyFlags, fields ...string) (*fieldmaskpb.FieldMask, error) {
	mask := &fieldmaskpb.FieldMask{}
	for pair := range slices.Chunk(fields, 2) {
		if command.Flags().Changed(pair[0]) {
			mask.Paths = append(mask.Paths, pair[1])
		}
	}
	if policy.given() {
		mask.Paths = append(mask.Paths, "policy")
	}
	if len(mask.Paths) == 0 {
		return nil, fail(exitUsage, "Nothing to change. See '%s --help'.", command.CommandPath())
	}
	return mask, nil
}

func newGroupUpdate(c *client) *cobra.Command {
	var flags groupFlags
	command := &cobra.Command{
		Use: "update GROUP", Short: "Change a group, and keep what is not named", Args: cobra.ExactArgs(1), ValidArgsFunction: c.completeGroup,
		Example: "  weir groups update acme --set tpm=2M --set on_exceed=queue --unset rpm",
	}
	command.RunE = c.run(func(ctx context.Context, args []string) error {
		mask, err := maskOf(command, &flags.policyFlags, "name", "metadata.name", "layer", "metadata.layer", "model", "models")
		if err != nil {
			return err
		}
		group, err := c.group(ctx, args[0])
		if err != nil {
			return err
		}
		request := &weirv1.UpdateGroupRequest{
			GroupId: group.Id, UpdateMask: mask, Models: flags.models(group.Models),
			Metadata: &weirv1.GroupMetadata{Name: ifGiven(command, "name"), Layer: ifGiven(command, "layer")},
		}
		if request.Policy, err = flags.edit(group.Policy); err != nil {
			return err
		}
		reply, err := c.groups.UpdateGroup(ctx, request)
		if err != nil {
			return flags.reword(err)
		}
		return c.showGroup(ctx, reply.Group)
	})
	flags.addFlags(command, true)
	return command
}

func newGroupDelete(c *client) *cobra.Command {
	var force bool
	command := &cobra.Command{
		Use: "delete GROUP", Short: "Delete a group", Args: cobra.ExactArgs(1), ValidArgsFunction: c.completeGroup,
		RunE: c.run(func(ctx context.Context, args []string) error {
			group, err := c.group(ctx, args[0])
			if err == nil && !force {
				err = c.checkEmpty(ctx, group)
			}
			if err != nil {
				return err
			}
			reply, err := c.groups.DeleteGroup(ctx, &weirv1.DeleteGroupRequest{GroupId: group.Id})
			if err != nil {
				return err
			}
			return c.result(reply, fmt.Sprintf("Deleted the group %s.", externalID(group)))
		}),
	}
	command.Flags().BoolVar(&force, "force", false, "also delete the groups under it, and revoke all of their keys for good")
	return command
}

func (c *client) checkEmpty(ctx context.Context, group *weirv1.Group) error {
	children, err := c.groups.ListGroups(ctx, &weirv1.ListGroupsRequest{ParentGroupId: group.Id, Limit: new(int32(1))})
	if err != nil {
		return err
	}
	keys, err := c.keys.ListKeys(ctx, &weirv1.ListKeysRequest{GroupId: group.Id, Limit: new(int32(1))})
	if err == nil && len(children.Items)+len(keys.Items) > 0 {
		return fail(exitRefused, "The group %s has groups or keys under it. --force deletes those groups too, and revokes the keys for good.", externalID(group))
	}
	return err
}
