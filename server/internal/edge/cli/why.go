package cli

import (
	"cmp"
	"context"
	"fmt"
	"strings"

	"github.com/spf13/cobra"

	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
	"github.com/weir-limits/weir/server/internal/config/policyfile"
	"github.com/weir-limits/weir/server/internal/core/catalog"
)

func newDenials(c *client) *cobra.Command {
	var f filter
	request := &weirv1.ListDenialsRequest{}
	command := &cobra.Command{
		Use: "denials", Short: "Show what has denied requests lately, the most frequent cause first", Args: cobra.NoArgs,
		Example: "  weir denials --key wk_abcdefghijkl\n  weir denials --group acme --since 7d",
		RunE: c.run(func(ctx context.Context, _ []string) error {
			if err := f.resolve(ctx, c); err != nil {
				return err
			}
			reply, err := c.analytics.ListDenials(ctx, request)
			if err != nil {
				return err
			}
			return list(&c.printer, reply.Items, c.nothingInRange("No such request was denied."),
				"DENIALS,CAUSE,LIMIT,LAYER,WHOSE,LAST", causeRow)
		}),
	}
	f.add(c, command, request, callerFlags...)
	f.addRange(command, lastDay)
	return command
}

func causeRow(cause *weirv1.DenialCause) []string {
	code, limit := cause.Code, cause.Counter
	if cause.Reason != nil {
		code += " (" + *cause.Reason + ")"
	}
	if cause.Counter == "budget" && cause.Unit != nil {
		limit = policyfile.LimitName(&weirv1.Limit{Type: weirv1.LimitType_LIMIT_TYPE_COST, Unit: *cause.Unit})
	}
	if cause.Limit != nil || cause.LimitUsd != nil {
		limit += " " + quantity(cause.Limit, cause.LimitUsd)
	}
	if cause.LimitModel != nil {
		limit += " on " + *cause.LimitModel
	}
	var whose []string
	if id := cmp.Or(cause.ScopeId, cause.GetKey(), cause.GetGroupId()); id != "" {
		whose = append(whose, named(id, cause.GetName(), cause.Key != nil || cause.Layer == "key"))
	}
	for _, subject := range cause.MostDenied {
		whose = append(whose, fmt.Sprintf("%s (%d)", subject.Id, subject.Denials))
	}
	if more := cause.Subjects - int64(len(cause.MostDenied)); more > 0 {
		whose = append(whose, fmt.Sprintf("%d more", more))
	}
	return []string{whole(cause.Denials), code, limit, cause.Layer, strings.Join(whose, ", "), when(cause.LastTime)}
}

func newDryRun(c *client) *cobra.Command {
	var f filter
	var e estimate
	request := &weirv1.DryRunRequest{}
	command := &cobra.Command{
		Use: "dry-run MODEL", Short: "Show how a request would be decided now, and every limit that it meets", Args: cobra.ExactArgs(1),
		Long:    "Show how a request would be decided now, and every limit that it meets. It takes nothing.\nName a key, or for a caller without one a group and perhaps a user.",
		Example: "  weir dry-run acme/chat --key wk_abcdefghijkl --input-tokens 20k --end-user u-18\n  weir dry-run acme/chat --group support --user ann",
		RunE: c.run(func(ctx context.Context, args []string) error {
			if err := f.resolve(ctx, c); err != nil {
				return err
			}
			request.Model, request.Sha256 = args[0], f.sha256
			request.InputTokens, request.MaxOutputTokens = e.tokens()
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
	f.add(c, command, request, "group", "key", "user", "end-user", "ip")
	command.MarkFlagsOneRequired("key", "group")
	command.MarkFlagsMutuallyExclusive("key", "group")
	command.MarkFlagsMutuallyExclusive("key", "user")
	flags := command.Flags()
	e.add(flags)
	flags.Int64Var(&request.CachedInputTokens, "cached-input-tokens", 0, "the part of the input that is expected from the provider's cache")
	flags.StringVar(&request.ServiceTier, "service-tier", "", "the tier that is asked of the provider")
	flags.BoolVar(&request.FitOutput, "fit-output", false, "ask for an output cap that fits, as the proxy does")
	flags.BoolVar(&request.ReadOnly, "read-only", false, "the request only collects results")
	return command
}

// lapses says why a key is invalid, by a dry run's reason.
var lapses = map[string]string{
	catalog.KeyExpired:     "The key has expired.",
	catalog.KeyRevoked:     "The key is revoked.",
	catalog.SecretReplaced: "This secret was rotated away, and the key has a newer one.",
	catalog.SecretWrong:    "This secret begins with the key's prefix, but is not one that the key has had.",
}

// decisionOf says a dry run's decision in sentences.
func decisionOf(request *weirv1.DryRunRequest, reply *weirv1.DryRunResponse) []string {
	lines := []string{"Allowed."}
	switch d := reply.Denial; {
	case reply.WouldWait:
		lines[0] = "It would wait in a queue. " + d.Message
	case d != nil:
		lines[0] = deniedWith(d)
	case reply.Model != request.Model:
		lines[0] = fmt.Sprintf("Allowed, by falling back to %s.", reply.Model)
	}
	if reply.Reason != nil {
		lines = append(lines, lapses[*reply.Reason]+" Its holder is not told that.")
	}
	if reply.MaxOutputTokens != nil {
		lines = append(lines, fmt.Sprintf("Its output would be capped at %d tokens.", *reply.MaxOutputTokens))
	}
	for _, warning := range reply.Warnings {
		lines = append(lines, warning.Message)
	}
	return lines
}
