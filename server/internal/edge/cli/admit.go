package cli

import (
	"cmp"
	"context"
	"fmt"

	"github.com/spf13/cobra"

	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
)

func newAdmit(c *client) *cobra.Command {
	var e estimate
	request := &weirv1.AdmitRequest{}
	command := &cobra.Command{
		Use: "admit MODEL", Short: "Admit one request, and print its reservation", Args: cobra.ExactArgs(1),
		Long:    "Admit one request, and print its reservation. This takes from the limits; dry-run does not.\nA denial has the exit code 8.",
		Example: `  RESERVATION=$(weir admit acme/chat --key "$KEY" --input-tokens 600 --max-output-tokens 200)`,
		RunE: c.run(func(ctx context.Context, args []string) error {
			request.InputTokens, request.MaxOutputTokens = e.tokens()
			if request.Model, request.ApiKey = args[0], c.readKey(request.ApiKey); hashOf(request.ApiKey) == "" {
				return fail(exitUsage, "--key must be a customer's whole key, and not its prefix.")
			}
			reply, err := c.admission.Admit(ctx, request)
			if err != nil {
				return err
			}
			for _, warning := range reply.Warnings {
				c.remark("warning: %s", warning.Message)
			}
			if !reply.Allowed {
				return cmp.Or(c.result(reply), fail(exitNotAdmitted, "%s", deniedWith(reply.Denial)))
			}
			c.remark("Admitted for %s.", reply.Model)
			return c.result(reply, reply.Reservation)
		}),
	}
	flags := command.Flags()
	flags.StringVar(&request.ApiKey, "key", "", `the customer's whole key, or "-" to read it from standard input`)
	flags.StringVar(&request.EndUser, "end-user", "", filterHelp["end-user"])
	flags.StringVar(&request.ClientIp, "ip", "", filterHelp["ip"])
	flags.StringVar(&request.RequestId, "request-id", "", "an id that makes a retry count once")
	e.add(flags)
	flags.Int64Var(&request.LeaseSeconds, "lease-seconds", 0, "how long the reservation stays open (default 300)")
	return command
}

func deniedWith(d *weirv1.Denial) string {
	return fmt.Sprintf("Denied with %d %s. %s", d.GetStatus(), d.GetCode(), d.GetMessage())
}

func newSettle(c *client) *cobra.Command {
	usage := &weirv1.Usage{InputTokens: new(int64), OutputTokens: new(int64)}
	command := &cobra.Command{
		Use: "settle RESERVATION", Short: "Replace a reservation's estimate with what the request used", Args: cobra.ExactArgs(1),
		Example: `  weir settle "$RESERVATION" --input-tokens 580 --output-tokens 120`,
		RunE: c.run(func(ctx context.Context, args []string) error {
			reply, err := c.admission.Settle(ctx, &weirv1.SettleRequest{Reservation: args[0], Usage: usage})
			if err != nil {
				return err
			}
			if reply.Duplicate {
				c.remark("It was settled before, and that charge stands.")
			}
			return c.result(reply, fmt.Sprintf("Charged %s and $%s.", count(reply.Tokens, "token"), reply.CostUsd))
		}),
	}
	flags := command.Flags()
	flags.Int64Var(usage.InputTokens, "input-tokens", 0, "all input tokens, cached ones included")
	flags.Int64Var(&usage.CachedInputTokens, "cached-input-tokens", 0, "the part of the input that came from the provider's cache")
	flags.Int64Var(usage.OutputTokens, "output-tokens", 0, "all output tokens, reasoning included")
	// A count that was forgotten must not pass for a refund.
	command.MarkFlagsOneRequired("input-tokens", "output-tokens")
	return command
}
