package cli

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
)

// callerFlags say whose requests a command is about. resolve turns group into an id, and key into a prefix.
type callerFlags struct{ group, key, user, endUser string }

func (f *callerFlags) addFlags(command *cobra.Command) {
	flags := command.Flags()
	flags.StringVar(&f.group, "group", "", "a group's id or external id")
	flags.StringVar(&f.key, "key", "", `a key or its prefix, or "-" to read it from standard input`)
	flags.StringVar(&f.user, "user", "", "a user")
	flags.StringVar(&f.endUser, "end-user", "", "an end user")
}

func (f *callerFlags) resolve(ctx context.Context, c *client) (err error) {
	if f.key, err = c.pastKey(ctx, f.key); err == nil {
		f.group, err = c.groupFlag(ctx, f.group)
	}
	return err
}

// groupFlag returns the id of the group that --group names, or "" if the flag is not given.
func (c *client) groupFlag(ctx context.Context, name string) (string, error) {
	if !c.command.Flags().Changed("group") {
		return "", nil
	}
	group, err := c.group(ctx, name)
	return group.GetId(), err
}

// groupNames returns the external id of each live group, unless the output is JSON.
func (c *client) groupNames(ctx context.Context) (map[string]string, error) {
	if c.json {
		return nil, nil
	}
	groups, err := c.allGroups(ctx)
	return externalIDs(groups), err
}

func newDenials(c *client) *cobra.Command {
	var who callerFlags
	var since, until moment
	request := &weirv1.ListDenialsRequest{}
	command := &cobra.Command{
		Use: "denials", Short: "Show what has denied requests lately, the most frequent cause first", Args: cobra.NoArgs,
		Example: "  weir denials --key wk_abcdefghijkl\n  weir denials --group acme --since 7d",
		RunE: c.run(func(ctx context.Context, _ []string) error {
			if err := who.resolve(ctx, c); err != nil {
				return err
			}
			request.GroupId, request.Key, request.UserId, request.EndUser, request.StartTime, request.EndTime = who.group, who.key, who.user, who.endUser, since.at, until.at
			reply, err := c.analytics.ListDenials(ctx, request)
			if err != nil {
				return err
			}
			names, err := c.groupNames(ctx)
			if err != nil {
				return err
			}
			return list(&c.printer, reply.Items, "No such request was denied. --since looks further back than the last 24 hours.",
				"DENIALS,CAUSE,LIMIT,LAYER,WHOSE,LAST", func(cause *weirv1.DenialCause) []string { return causeRow(cause, names) })
		}),
	}
	who.addFlags(command)
	flags := command.Flags()
	flags.StringVar(&request.Model, "model", "", "a model")
	flags.StringVar(&request.ClientIp, "ip", "", "an address")
	flags.Var(&since, "since", "the start: a span such as 7d, a date in UTC, or a timestamp (default 24 hours before the end)")
	flags.Var(&until, "until", "the end, which is exclusive (default now)")
	return command
}

func causeRow(cause *weirv1.DenialCause, externalIDs map[string]string) []string {
	code, limit, whose := cause.Code, "", []string{cmp.Or(externalIDs[cause.ScopeId], cause.ScopeId)}
	if cause.Reason != nil {
		code += " (" + *cause.Reason + ")"
	}
	if cause.Limit != nil || cause.LimitUsd != nil {
		limit = quantity(cause.Limit, cause.LimitUsd)
	}
	for _, subject := range cause.MostDenied {
		whose = append(whose, fmt.Sprintf("%s (%d)", subject.Id, subject.Denials))
	}
	if more := cause.Subjects - int64(len(cause.MostDenied)); more > 0 {
		whose = append(whose, fmt.Sprintf("%d more", more))
	}
	whose = slices.DeleteFunc(whose, func(text string) bool { return text == "" })
	return []string{whole(cause.Denials), code, limit, cause.Layer, strings.Join(whose, ", "), when(cause.LastTime)}
}

func newDryRun(c *client) *cobra.Command {
	var who callerFlags
	var maxOutput int64
	request := &weirv1.DryRunRequest{}
	command := &cobra.Command{
		Use: "dry-run MODEL", Short: "Show how a request would be decided now, and every limit that it meets", Args: cobra.ExactArgs(1),
		Long:    "Show how a request would be decided now, and every limit that it meets. It takes nothing.\nName a key, or for a caller without one a group and perhaps a user.",
		Example: "  weir dry-run acme/chat --key wk_abcdefghijkl --input-tokens 20k --end-user u-18\n  weir dry-run acme/chat --group support --user ann",
		RunE: c.run(func(ctx context.Context, args []string) error {
			if err := who.resolve(ctx, c); err != nil {
				return err
			}
			request.Model, request.GroupId, request.Key, request.UserId, request.EndUser = args[0], who.group, who.key, who.user, who.endUser
			if c.command.Flags().Changed("max-output-tokens") {
				request.MaxOutputTokens = &maxOutput
			}
			reply, err := c.counters.DryRun(ctx, request)
			if err != nil {
				return err
			}
			if c.json {
				return c.result(reply)
			}
			names, err := c.groupNames(ctx)
			if err != nil {
				return err
			}
			return cmp.Or(c.lines(append(decisionOf(request, reply), "")...),
				list(&c.printer, reply.Limits, "No limit applies.", "VERDICT,NEEDS,"+counterHeader, func(met *weirv1.MetLimit) []string {
					return append([]string{strings.ReplaceAll(met.Verdict, "_", " "), quantity(met.Needs, met.NeedsUsd)}, counterRow(met.Counter, names)...)
				}))
		}),
	}
	who.addFlags(command)
	command.MarkFlagsOneRequired("key", "group")
	command.MarkFlagsMutuallyExclusive("key", "group")
	command.MarkFlagsMutuallyExclusive("key", "user")
	flags := command.Flags()
	flags.StringVar(&request.ClientIp, "ip", "", "the client's address")
	flags.Int64Var(&request.InputTokens, "input-tokens", 0, "the input estimate")
	flags.Int64Var(&request.CachedInputTokens, "cached-input-tokens", 0, "the part of the input that is expected from the provider's cache")
	flags.Int64Var(&maxOutput, "max-output-tokens", 0, "the output estimate (default the policy's)")
	flags.StringVar(&request.ServiceTier, "service-tier", "", "the tier that is asked of the provider")
	flags.BoolVar(&request.FitOutput, "fit-output", false, "ask for an output cap that fits, as the proxy does")
	flags.BoolVar(&request.ReadOnly, "read-only", false, "the request only collects results")
	return command
}

// decisionOf says a dry run's decision in sentences.
func decisionOf(request *weirv1.DryRunRequest, reply *weirv1.DryRunResponse) []string {
	lines := []string{"Allowed."}
	switch d := reply.Denial; {
	case reply.WouldWait:
		lines[0] = "It would wait in a queue. " + d.Message
	case d != nil:
		lines[0] = fmt.Sprintf("Denied with %d %s. %s", d.Status, d.Code, d.Message)
	case reply.Model != request.Model:
		lines[0] = fmt.Sprintf("Allowed, by falling back to %s.", reply.Model)
	}
	if reply.Reason != nil {
		lines = append(lines, fmt.Sprintf("The key is %s. Its holder is not told which.", *reply.Reason))
	}
	if reply.MaxOutputTokens != nil {
		lines = append(lines, fmt.Sprintf("Its output would be capped at %d tokens.", *reply.MaxOutputTokens))
	}
	for _, warning := range reply.Warnings {
		lines = append(lines, warning.Message)
	}
	return lines
}
