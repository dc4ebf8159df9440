package main

import (
	"fmt"
	"os/signal"
	"syscall"
	"time"

	"github.com/spf13/cobra"

	"github.com/weir-limits/weir/server/internal/server/demo"
)

func newDemo() *cobra.Command {
	var config demo.Config
	command := &cobra.Command{
		Use:   "demo",
		Short: "Run a throwaway server with a sample tree and generated traffic",
		Long: `Run an embedded server on loopback, with a sample tree, prices and generated traffic.
Its data is in a temporary folder, which is removed when it stops. It calls no model.`,
		Args: cobra.NoArgs,
		RunE: func(command *cobra.Command, _ []string) (err error) {
			if config.Log, err = newLog("text", "warn"); err != nil {
				return err
			}
			command.PrintErrln("Generating traffic for the demo…")
			// Closing the terminal must remove the data too.
			ctx, stop := signal.NotifyContext(command.Context(), syscall.SIGHUP)
			defer stop()
			return demo.Run(ctx, config, func(d demo.Demo) {
				fmt.Fprintf(command.OutOrStdout(), demoGreeting, d.URL, d.Token, d.Keys["premium"])
			})
		},
	}
	flags := command.Flags()
	flags.Uint16Var(&config.Port, "port", 0, "port on 127.0.0.1; the default is a free one")
	flags.DurationVar(&config.History, "history", 24*time.Hour, "how much past traffic to generate first")
	flags.DurationVar(&config.Live, "live", time.Hour, "how long to go on generating traffic")
	return command
}

const demoGreeting = `
Weir's demo is running. All of its groups and traffic are generated.

  Console  %[1]s
  Token    %[2]s

Or, in another terminal:

  export WEIR_URL=%[1]s WEIR_TOKEN=%[2]s
  weir groups tree
  weir top
  weir usage --tree
  weir fullest
  weir advice
  weir explain %.15[3]s demo/large
  echo 'users: {ci-robot: {daily_budget_usd: 3}}' | weir simulate -

Ctrl-C stops it and removes its data.
`
