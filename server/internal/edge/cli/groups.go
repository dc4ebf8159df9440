package cli

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strings"

	"connectrpc.com/connect"
	"github.com/spf13/cobra"

	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
)

func newGroups(c *client) *cobra.Command {
	listing := c.run(c.listGroups)
	command := &cobra.Command{
		Use: "groups", Aliases: []string{"group"}, Short: "List, show and change groups", Args: cobra.NoArgs, RunE: listing,
		Long: "List, show and change groups. A GROUP is a group's id or its external id.",
	}
	command.AddCommand(
		&cobra.Command{Use: "list", Short: "List the groups, oldest first", Args: cobra.NoArgs, RunE: listing},
		&cobra.Command{Use: "tree [GROUP]", Short: "Draw the groups as a tree, with their own limits", Args: cobra.MaximumNArgs(1), ValidArgsFunction: c.completeGroup, RunE: c.run(c.drawTree)},
		&cobra.Command{Use: "get GROUP", Short: "Show a group, with each limit that applies and its source", Args: cobra.ExactArgs(1), ValidArgsFunction: c.completeGroup, RunE: c.run(c.getGroup)},
		newGroupCreate(c), newGroupUpdate(c), newGroupMove(c), newGroupDelete(c))
	command.AddCommand(groupPauses(c)...)
	return command
}

// group finds a group by its id, or else by its external id.
func (c *client) group(ctx context.Context, name string) (*weirv1.Group, error) {
	if strings.HasPrefix(name, "grp_") {
		if reply, err := c.groups.GetGroup(ctx, &weirv1.GetGroupRequest{GroupId: name}); connect.CodeOf(err) != connect.CodeNotFound {
			return reply.GetGroup(), err
		}
	}
	if name == "" {
		return nil, fail(exitUsage, "The group's id is empty.")
	}
	return c.groupByExternalID(ctx, name)
}

func (c *client) groupByExternalID(ctx context.Context, id string) (*weirv1.Group, error) {
	reply, err := c.groups.ListGroups(ctx, &weirv1.ListGroupsRequest{ExternalEntityId: id})
	if err != nil {
		return nil, err
	}
	if len(reply.Items) == 0 {
		return nil, fail(exitNotFound, "No group has the id or external id %q.", id)
	}
	return reply.Items[0], nil
}

func (c *client) allGroups(ctx context.Context) ([]*weirv1.Group, error) {
	request := &weirv1.ListGroupsRequest{Limit: new(int32(pageSize))}
	return everyPage(ctx, c.groups.ListGroups, request, &request.Cursor)
}

// lineage returns a group's ancestors from the root down, and then the group.
func (c *client) lineage(ctx context.Context, group *weirv1.Group) ([]*weirv1.Group, error) {
	groups := []*weirv1.Group{group}
	for groups[0].Hierarchy.GetParentGroupId() != "" {
		reply, err := c.groups.GetGroup(ctx, &weirv1.GetGroupRequest{GroupId: groups[0].Hierarchy.GetParentGroupId()})
		if err != nil {
			return nil, err
		}
		groups = slices.Insert(groups, 0, reply.Group)
	}
	return groups, nil
}

func externalID(group *weirv1.Group) string { return group.Metadata.ExternalEntityId }

// externalIDs maps groups' ids to their external ids.
func externalIDs(groups []*weirv1.Group) map[string]string {
	ids := map[string]string{}
	for _, group := range groups {
		ids[group.Id] = externalID(group)
	}
	return ids
}

// groupNames returns the external id of each live group, unless the output is JSON.
func (c *client) groupNames(ctx context.Context) (map[string]string, error) {
	if c.json {
		return nil, nil
	}
	groups, err := c.allGroups(ctx)
	return externalIDs(groups), err
}

func modeOf(group *weirv1.Group) string {
	return bare(group.Hierarchy.LimitEnforcement, "LIMIT_ENFORCEMENT_")
}

// pathOf writes a lineage as "org > team (cascading)".
func pathOf(lineage []*weirv1.Group) string {
	var ids []string
	for _, group := range lineage {
		ids = append(ids, externalID(group)+ifPaused(group.GetDisabled()))
	}
	return fmt.Sprintf("%s (%s)", strings.Join(ids, " > "), modeOf(lineage[0]))
}

func slugsOf(group *weirv1.Group) (slugs []string) {
	for _, model := range group.Models {
		slugs = append(slugs, model.Slug)
	}
	return slugs
}

func ownLimits(policy *weirv1.Policy, models []*weirv1.ModelConfig) string {
	parts := slices.Concat(summary("", policy.GetLimits()), summary("end user ", policy.GetEndUserLimits()), summary("ip ", policy.GetIpLimits()))
	for _, model := range models {
		parts = append(parts, summary(model.Slug+" ", slices.Concat(model.RateLimits, model.UsageLimits))...)
	}
	// A group may limit a thousand models, and "get" shows them all.
	const most = 6
	if len(parts) > most {
		parts = append(parts[:most], fmt.Sprintf("and %d more", len(parts)-most))
	}
	return strings.Join(parts, ", ")
}

func (c *client) listGroups(ctx context.Context, _ []string) error {
	groups, err := c.allGroups(ctx)
	if err != nil {
		return err
	}
	ids := externalIDs(groups)
	return list(&c.printer, groups, noGroups, "ID,EXTERNAL ID,NAME,PARENT,MODE,MODELS", func(g *weirv1.Group) []string {
		return []string{g.Id, externalID(g) + ifPaused(g.GetDisabled()), g.Metadata.GetName(), ids[g.Hierarchy.GetParentGroupId()], modeOf(g), fmt.Sprint(len(g.Models))}
	})
}

const noGroups = "There are no groups. Make one with 'weir groups create' or 'weir apply'."

// branch is a group in a tree.
type branch struct {
	group *weirv1.Group
	// lead draws the lines from its ancestors.
	lead string
}

// branches returns the subtree of a named group, or every tree, with each group before its children.
func (c *client) branches(ctx context.Context, names []string) (all []branch, err error) {
	groups, err := c.allGroups(ctx)
	if err != nil {
		return nil, err
	}
	children := map[string][]*weirv1.Group{}
	for _, group := range groups {
		parent := group.Hierarchy.GetParentGroupId()
		children[parent] = append(children[parent], group)
	}
	roots := children[""]
	if len(names) > 0 {
		root, err := c.group(ctx, names[0])
		if err != nil {
			return nil, err
		}
		roots = []*weirv1.Group{root}
	}
	var walk func(group *weirv1.Group, lead, indent string)
	walk = func(group *weirv1.Group, lead, indent string) {
		all = append(all, branch{group, lead})
		for i, child := range children[group.Id] {
			if i == len(children[group.Id])-1 {
				walk(child, indent+"└─ ", indent+"   ")
			} else {
				walk(child, indent+"├─ ", indent+"│  ")
			}
		}
	}
	for _, root := range roots {
		walk(root, "", "")
	}
	return all, nil
}

func (c *client) drawTree(ctx context.Context, args []string) error {
	branches, err := c.branches(ctx, args)
	if err != nil {
		return err
	}
	var groups []*weirv1.Group
	labels := map[string]string{}
	for _, b := range branches {
		groups, labels[b.group.Id] = append(groups, b.group), b.lead+externalID(b.group)
		if b.lead == "" {
			labels[b.group.Id] += " (" + modeOf(b.group) + ")"
		}
	}
	return list(&c.printer, groups, noGroups, "GROUP,LAYER,OWN LIMITS", func(g *weirv1.Group) []string {
		return []string{labels[g.Id] + ifPaused(g.GetDisabled()), g.Metadata.GetLayer(), ownLimits(g.Policy, g.Models)}
	})
}

func (c *client) getGroup(ctx context.Context, args []string) error {
	group, err := c.group(ctx, args[0])
	if err != nil {
		return err
	}
	return c.showGroup(ctx, group)
}

func (c *client) showGroup(ctx context.Context, group *weirv1.Group) error {
	if c.json {
		return c.writeJSON(wire(group))
	}
	lineage, err := c.lineage(ctx, group)
	if err != nil {
		return err
	}
	ids, rows := externalIDs(lineage), [][]string{{"COUNTS", "LIMIT", "DECLARED BY"}}
	add := func(counts string, limits ...[]*weirv1.Limit) {
		for _, limit := range slices.Concat(limits...) {
			rows = append(rows, []string{counts, summary("", []*weirv1.Limit{limit})[0], ids[limit.SourceGroup]})
		}
	}
	add("all models", group.EffectivePolicy.GetLimits())
	add("each end user", group.EffectivePolicy.GetEndUserLimits())
	add("each address", group.EffectivePolicy.GetIpLimits())
	for _, model := range group.EffectiveModels {
		add(model.Slug, model.RateLimits, model.UsageLimits)
	}
	if len(rows) == 1 {
		rows = [][]string{{"No group limit applies."}}
	}
	return cmp.Or(c.table(
		[]string{"Group", pathOf(lineage)}, []string{"ID", group.Id}, []string{"Name", group.Metadata.GetName()}, []string{"Layer", group.Metadata.GetLayer()},
		[]string{"Models", strings.Join(slugsOf(group), ", ")}, []string{"Created", when(group.CreatedAt)},
	), c.lines(""), c.table(rows...), c.policy(group.Policy))
}

// completeGroup offers external ids for a command's first argument.
func (c *client) completeGroup(command *cobra.Command, args []string, typed string) (found []string, _ cobra.ShellCompDirective) {
	if len(args) == 0 && c.connect() == nil {
		ctx, cancel := context.WithTimeout(command.Context(), completionTimeout)
		defer cancel()
		groups, _ := c.allGroups(ctx)
		for _, group := range groups {
			if strings.HasPrefix(externalID(group), typed) {
				found = append(found, externalID(group))
			}
		}
	}
	return found, cobra.ShellCompDirectiveNoFileComp
}
