package cli

import (
	"cmp"
	"context"
	"crypto/rand"
	"fmt"
	"strings"

	"github.com/spf13/cobra"
	"google.golang.org/protobuf/proto"

	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
	"github.com/weir-limits/weir/server/internal/config/policyfile"
)

func newGrants(c *client) *cobra.Command {
	command := newGrantList(c)
	command.Use, command.Aliases, command.Short = "grants", []string{"grant"}, "Top up and reset quotas and budgets"
	command.Long = "Top up and reset quotas and budgets. A LIMIT is a name from a policy file, such as tpd or monthly_budget_usd."
	command.AddCommand(newGrantList(c),
		newGrantCreate(c, &cobra.Command{
			Use: "add LIMIT AMOUNT", Short: "Add room to a limit until its period ends, or for good to a total", Args: cobra.ExactArgs(2),
			Example: "  weir grants add tpd 2M --group acme\n  weir grants add total_budget_usd 5 --group acme --idempotency-key payment-7",
		}),
		newGrantCreate(c, &cobra.Command{
			Use: "reset LIMIT", Short: "Grant what has been used, so that the whole limit is there again", Args: cobra.ExactArgs(1),
			Example: "  weir grants reset monthly_budget_usd --group acme",
		}),
		&cobra.Command{Use: "withdraw ID", Short: "Take a grant's room away again", Args: cobra.ExactArgs(1), RunE: c.run(c.withdrawGrant)})
	return command
}

// holderFlags say whose counter a grant is on.
type holderFlags struct{ filter }

func (f *holderFlags) addFlags(c *client, command *cobra.Command, request proto.Message) {
	f.add(c, command, request, "group", "key", "user", "end-user")
	command.Flag("end-user").Usage = "one end user of that group, key or user"
	command.MarkFlagsMutuallyExclusive("group", "key", "user")
}

func (f *holderFlags) resolve(ctx context.Context, c *client) error {
	for _, name := range []string{"key", "user", "end-user"} {
		// An unset variable in a script must not turn one end user's top-up into the whole group's.
		if given := ifGiven(c.command, name); given != nil && *given == "" {
			return fail(exitUsage, "--%s is empty.", name)
		}
	}
	return f.filter.resolve(ctx, c)
}

func newGrantCreate(c *client, command *cobra.Command) *cobra.Command {
	var holder holderFlags
	request := &weirv1.CreateGrantRequest{}
	command.RunE = c.run(func(ctx context.Context, args []string) error {
		if err := readRoom(request, args); err != nil {
			return err
		}
		if err := holder.resolve(ctx, c); err != nil {
			return err
		}
		if !command.Flags().Changed("idempotency-key") {
			request.IdempotencyKey = "cli-" + strings.ToLower(rand.Text())
		}
		return c.createGrant(ctx, request, args[0])
	})
	holder.addFlags(c, command, request)
	command.MarkFlagsOneRequired("group", "key", "user")
	flags := command.Flags()
	flags.StringVar(&request.Model, "model", "", "the model, if the limit is one of the group's on a single model")
	flags.StringVar(&request.IdempotencyKey, "idempotency-key", "", "a repeat with the same one adds nothing (default a new one each time)")
	flags.StringVar(&request.Note, "note", "", "why, for people")
	return command
}

// readRoom reads a limit's name and an amount as a policy file would. With no amount it is a reset.
func readRoom(request *weirv1.CreateGrantRequest, args []string) error {
	setting := args[0] + "=1"
	if request.Reset_ = len(args) == 1; !request.Reset_ {
		setting = args[0] + "=" + args[1]
	}
	if strings.ContainsAny(setting, "{[:") {
		return fail(exitUsage, "Give a limit's name and a plain amount, as in: tpd 2M.")
	}
	read, err := (&edits[*weirv1.Policy]{set: []string{setting}}).edit(nil)
	if err != nil {
		return err
	}
	if len(read.GetLimits()) != 1 {
		return fail(exitRefused, "%q is not a quota or a budget, such as tpd or monthly_budget_usd.", args[0])
	}
	limit := read.Limits[0]
	if request.Type, request.Unit = limit.Type, limit.Unit; !request.Reset_ {
		request.Amount, request.Usd = limit.Threshold, limit.Usd
	}
	return nil
}

func (c *client) createGrant(ctx context.Context, request *weirv1.CreateGrantRequest, limit string) error {
	reply, err := c.grants.CreateGrant(ctx, request)
	if err != nil {
		switch param, _ := refusedField(err); {
		case param == "unit" || param == "type" && request.Unit == weirv1.LimitUnit_LIMIT_UNIT_UNSPECIFIED:
			return fail(exitRefused, "%q is not a quota or a budget, such as tpd or monthly_budget_usd.", limit)
		case param == "type":
			return fail(exitRefused, "It has no %s limit of its own, with that --end-user and --model. A grant cannot make a limit, or lift an ancestor's.", limit)
		}
		if code, _ := explainError(err); code == exitUnavailable {
			c.remark("The grant may have been made. Retry with --idempotency-key %s, and it counts once.", request.IdempotencyKey)
		}
		return err
	}
	g := reply.Grant
	if g.WithdrawnAt != nil {
		return c.result(g, fmt.Sprintf("The grant %s has this idempotency key and was withdrawn, so nothing is added.", g.Id))
	}
	lasts := "for good"
	if g.ExpiresAt != nil {
		lasts = "until " + when(g.ExpiresAt)
	}
	return c.result(g, fmt.Sprintf("The grant %s adds %s to %s %s.", g.Id, quantity(g.Amount, g.Usd), grantedLimit(g), lasts))
}

func grantedLimit(g *weirv1.Grant) string {
	return strings.TrimSpace(g.GetModel() + " " + policyfile.LimitName(&weirv1.Limit{Type: g.Type, Unit: g.Unit}))
}

func newGrantList(c *client) *cobra.Command {
	var holder holderFlags
	request := &weirv1.ListGrantsRequest{Limit: new(int32(pageSize))}
	command := &cobra.Command{Use: "list", Short: "List the grants, newest first", Args: cobra.NoArgs}
	command.RunE = c.run(func(ctx context.Context, _ []string) error {
		if err := holder.resolve(ctx, c); err != nil {
			return err
		}
		grants, err := everyPage(ctx, c.grants.ListGrants, request, &request.Cursor)
		if err != nil {
			return err
		}
		ids, err := c.groupNames(ctx)
		if err != nil {
			return err
		}
		return list(&c.printer, grants, "There are no such grants. Make one with 'weir grants add'.", "ID,ON,END USER,LIMIT,ADDS,CREATED,ENDS,NOTE", func(g *weirv1.Grant) []string {
			return grantRow(g, ids)
		})
	})
	holder.addFlags(c, command, request)
	return command
}

func grantRow(g *weirv1.Grant, externalIDs map[string]string) []string {
	on, adds, ends := "group "+cmp.Or(externalIDs[g.GetGroupId()], g.GetGroupId()), quantity(g.Amount, g.Usd), cmp.Or(when(g.ExpiresAt), "never")
	if g.Key != nil {
		on = "key " + *g.Key
	} else if g.UserId != nil {
		on = "user " + *g.UserId
	}
	if g.Reset_ {
		adds += " (reset)"
	}
	if g.WithdrawnAt != nil {
		ends = "withdrawn"
	}
	return []string{g.Id, on, g.GetEndUser(), grantedLimit(g), adds, when(g.CreatedAt), ends, g.GetNote()}
}

func (c *client) withdrawGrant(ctx context.Context, args []string) error {
	reply, err := c.grants.WithdrawGrant(ctx, &weirv1.WithdrawGrantRequest{GrantId: args[0]})
	if err != nil {
		return err
	}
	g := reply.Grant
	return c.result(g, fmt.Sprintf("Withdrew the grant %s, of %s on %s.", g.Id, quantity(g.Amount, g.Usd), grantedLimit(g)))
}
