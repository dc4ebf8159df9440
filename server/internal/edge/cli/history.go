package cli

import (
	"cmp"
	"context"
	"fmt"
	"strings"
	"time"

	"github.com/spf13/cobra"

	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
)

// newest calls a list until it has some rows, or ends. limit and cursor are the request's.
func newest[T, Req any, Res page[T]](ctx context.Context, c *client, rows int, list func(context.Context, *Req) (Res, error), request *Req, limit **int32, cursor *string) (all []T, _ error) {
	if rows < 1 {
		return nil, fail(exitUsage, "--rows must be at least 1.")
	}
	for len(all) < rows {
		*limit = new(int32(min(rows-len(all), pageSize)))
		reply, err := list(ctx, request)
		if err != nil {
			return nil, err
		}
		if all, *cursor = append(all, reply.GetItems()...), reply.GetPagination().GetCursor(); !reply.GetPagination().GetHasMore() {
			return all, nil
		}
	}
	c.remark("These are the newest %d; --rows shows more.", rows)
	return all, nil
}

func newRequests(c *client) *cobra.Command {
	var f filter
	var rows int
	request := &weirv1.ListRequestsRequest{}
	command := &cobra.Command{
		Use: "requests", Short: "List admitted requests with their counts, cost and status, newest first", Args: cobra.NoArgs,
		Example: "  weir requests --group acme --end-user u-18\n  weir requests --request-id 7f3a --json",
		RunE: c.run(func(ctx context.Context, _ []string) error {
			if err := f.resolve(ctx, c); err != nil {
				return err
			}
			found, err := newest(ctx, c, rows, c.analytics.ListRequests, request, &request.Limit, &request.Cursor)
			if err != nil {
				return err
			}
			return list(&c.printer, found, "No such request has ended. 'weir denials' has those that were denied.",
				"ADMITTED,STATUS,GROUP,KEY,USER,END USER,MODEL,INPUT,OUTPUT,COST,REQUEST ID", func(r *weirv1.LoggedRequest) []string {
					status := r.Status
					if r.Late {
						status += " late"
					}
					return []string{r.Time.AsTime().Format(time.RFC3339Nano), status, r.ExternalEntityId, r.Key, r.UserId, r.EndUser, r.Model,
						whole(r.Tokens.GetInputTokens()), whole(r.Tokens.GetOutputTokens()), "$" + r.CostUsd, r.RequestId}
				})
		}),
	}
	f.add(c, command, request, "group", "key", "user", "end-user", "model", "request-id")
	f.addRange(command, "default the start of the ledger")
	command.Flags().IntVarP(&rows, "rows", "n", 50, "how many to show")
	return command
}

func newAudit(c *client) *cobra.Command {
	var rows int
	request := &weirv1.ListAuditEntriesRequest{}
	command := &cobra.Command{
		Use: "audit", Short: "Show who changed what, with each value before and after, newest first", Args: cobra.NoArgs,
		Example: "  weir audit --kind group -n 5",
		RunE: c.run(func(ctx context.Context, _ []string) error {
			entries, err := newest(ctx, c, rows, c.audit.ListAuditEntries, request, &request.Limit, &request.Cursor)
			if err != nil {
				return err
			}
			if c.json || len(entries) == 0 {
				return list(&c.printer, entries, "No such change has been made.", "", nil)
			}
			var lines []string
			for _, e := range entries {
				lines = append(lines, fmt.Sprintf("%s  %s %s %s, by %s", when(e.Time), e.Action, strings.ReplaceAll(e.Kind, "_", " "), auditedName(e), e.Actor))
				for _, change := range e.Changes {
					lines = append(lines, "    "+describeField(change))
				}
			}
			return c.lines(lines...)
		}),
	}
	flags := command.Flags()
	flags.StringVar(&request.Kind, "kind", "", "only changes to this kind of thing")
	oneOf(command, "kind", "group", "key", "user", "end_user", "grant", "model", "token", "identity_provider", "workspace")
	flags.StringVar(&request.Id, "id", "", "only changes to the thing with this id or prefix")
	flags.StringVar(&request.Actor, "actor", "", `only changes by this actor, such as a token's id or "operator"`)
	flags.IntVarP(&rows, "rows", "n", 20, "how many to show")
	return command
}

// auditedName is the id of what was changed, after its name if it has one.
func auditedName(e *weirv1.AuditEntry) string {
	fields := e.Spec.GetFields()
	if name := cmp.Or(fields["metadata"].GetStructValue().GetFields()["external_entity_id"].GetStringValue(), fields["name"].GetStringValue()); name != "" {
		return name + " (" + e.Id + ")"
	}
	return e.Id
}

func newKeySearch(c *client) *cobra.Command {
	var f filter
	var rows int
	request := &weirv1.SearchKeysRequest{}
	command := &cobra.Command{
		Use: "search [TEXT]", Short: "Find keys in every group, with their status and last use", Args: cobra.MaximumNArgs(1),
		Long: `Find keys in every group, the revoked ones too, newest first. TEXT is the start of a prefix, a part
of the name of a key, its user or its group, a whole key, or "-" to read one from standard input.`,
		RunE: c.run(func(ctx context.Context, args []string) (err error) {
			if len(args) > 0 {
				if request.Query, err = c.searchText(ctx, args[0]); err != nil {
					return err
				}
			}
			if err := f.resolve(ctx, c); err != nil {
				return err
			}
			keys, err := newest(ctx, c, rows, c.keys.SearchKeys, request, &request.Limit, &request.Cursor)
			if err != nil {
				return err
			}
			return list(&c.printer, keys, "No key matches.", "PREFIX,NAME,GROUP,USER,STATUS,LAST USED", func(k *weirv1.FoundKey) []string {
				return []string{k.Key.Prefix, k.Key.GetName(), k.ExternalEntityId, k.Key.GetUserId(), k.Status, when(k.LastUsedAt)}
			})
		}),
	}
	f.add(c, command, request, "group")
	flags := command.Flags()
	flags.StringVar(&request.Status, "status", "", "only keys that are active, paused, expired or revoked")
	oneOf(command, "status", "active", "paused", "expired", "revoked")
	flags.IntVarP(&rows, "rows", "n", pageSize, "how many to show")
	return command
}

// searchText returns what to search for. For a whole key that is its prefix, so that the secret goes nowhere.
func (c *client) searchText(ctx context.Context, given string) (string, error) {
	if given = c.readKey(given); len(given) == registeredPrefix {
		if taken, err := c.isPrefix(ctx, given); taken || err != nil {
			return given, err
		}
	}
	prefix, err := c.prefixByHash(ctx, given)
	return cmp.Or(prefix, strings.TrimSuffix(mintedSecret.ReplaceAllString(given, "$1"), ".")), err
}
