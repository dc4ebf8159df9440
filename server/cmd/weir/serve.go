package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"os"
	"runtime"
	"time"

	"github.com/spf13/cobra"

	"github.com/weir-limits/weir/server/internal/server"
)

// stopTimeout is how long calls in progress get to finish, after the drain delay.
const stopTimeout = 25 * time.Second

func newServe() *cobra.Command {
	config := server.Defaults()
	var logFormat, logLevel string
	var showToken bool
	command := &cobra.Command{
		Use:   "serve",
		Short: "Run the server",
		Long: `Run the server. With --postgres and --redis it is one of any number of replicas; with
neither it keeps everything in --data.

Every flag is also a variable: --admin-token is WEIR_ADMIN_TOKEN, and so on.`,
		Args:    cobra.NoArgs,
		PreRunE: flagsFromEnv,
		RunE: func(command *cobra.Command, _ []string) (err error) {
			if config.Log, err = newLog(logFormat, logLevel); err != nil {
				return err
			}
			return serve(command.Context(), config, func(s *server.Server) {
				token := s.MintedToken
				if token == "" && showToken {
					token = config.AdminToken
				}
				greet(command.OutOrStdout(), s, token)
			})
		},
	}
	flags := command.Flags()
	flags.StringVar(&config.Listen, "listen", config.Listen, "address to listen on")
	flags.StringVar(&config.Data, "data", config.Data, "folder for embedded mode")
	flags.StringVar(&config.Postgres, "postgres", "", "PostgreSQL URL, for shared mode")
	flags.StringVar(&config.Redis, "redis", "", "Redis URL, for shared mode")
	flags.StringVar(&config.AdminToken, "admin-token", "", "the operator's token, 16 characters or more; without one, the first start mints it")
	flags.BoolVar(&showToken, "show-token", false, "print the given operator's token at start, for development")
	flags.StringVar(&config.TLSCert, "tls-cert", "", "PEM certificate file, to serve TLS")
	flags.StringVar(&config.TLSKey, "tls-key", "", "PEM key file, to serve TLS")
	flags.StringVar(&config.OnOutage, "on-outage", config.OnOutage, `what Admit does while Redis is down: "deny" answers unavailable, "allow" admits known keys`)
	flags.BoolVar(&config.RedisTracking, "redis-tracking", config.RedisTracking, "use client tracking; without it, changes are polled for")
	flags.DurationVar(&config.RedisTimeout, "redis-timeout", config.RedisTimeout, "how long a call waits for Redis")
	flags.DurationVar(&config.DatabaseTimeout, "database-timeout", config.DatabaseTimeout, "how long Settle waits for the ledger")
	flags.IntVar(&config.MaxCalls, "max-calls", config.MaxCalls, "how many calls may be in progress, which bounds memory; each KiB of a body (16 KiB in the proxy) counts as one more call")
	flags.DurationVar(&config.DrainDelay, "drain-delay", config.DrainDelay, "how long to go on serving after readiness drops at shutdown")
	flags.IntVar(&config.CompleteUpgrade, "complete-upgrade", 0, "complete the upgrade to this format without looking for older replicas; all of them must have stopped")
	flags.StringSliceVar(&config.WebhookAllow, "webhook-allow", nil, "a loopback or private CIDR range that webhooks and calls to identity providers may reach; repeatable")
	addProxyFlags(flags, &config.Proxy)
	addEnvoyFlags(flags, &config.Envoy)
	flags.DurationVar(&config.Retention, "retention", config.Retention, "how long denials and other events are kept")
	flags.DurationVar(&config.LedgerRetention, "ledger-retention", 0, "how long the ledger's billing records are kept; without it, for ever")
	flags.StringVar(&logFormat, "log-format", "text", `"text" or "json"`)
	flags.StringVar(&logLevel, "log-level", "info", `"debug", "info", "warn" or "error"`)
	return command
}

// serve runs a server until ctx ends.
func serve(ctx context.Context, config server.Config, started func(*server.Server)) error {
	defer runtime.KeepAlive(heapBallast())
	s, err := server.Start(ctx, config)
	if err != nil {
		return err
	}
	started(s)
	select {
	case <-ctx.Done():
	case err = <-s.Failed:
	}
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), config.DrainDelay+stopTimeout)
	defer cancel()
	return errors.Join(err, s.Stop(ctx))
}

// heapBallast returns 64 MiB that makes the garbage collector run less often, unless the operator has tuned it. With
// a small heap it would run many times a second under load. The pages are never touched, so they take no memory.
// The blocks are small because Go would zero all of a large one that began on a used page.
func heapBallast() (blocks [][]byte) {
	if os.Getenv("GOGC") != "" || os.Getenv("GOMEMLIMIT") != "" {
		return nil
	}
	for range 64 {
		blocks = append(blocks, make([]byte, 1<<20))
	}
	return blocks
}

func newLog(format, level string) (*slog.Logger, error) {
	var least slog.Level
	if least.UnmarshalText([]byte(level)) != nil {
		return nil, errors.New("--log-level must be debug, info, warn or error")
	}
	switch options := (&slog.HandlerOptions{Level: least}); format {
	case "text":
		return slog.New(slog.NewTextHandler(os.Stderr, options)), nil
	case "json":
		return slog.New(slog.NewJSONHandler(os.Stderr, options)), nil
	}
	return nil, errors.New("--log-format must be text or json")
}

// greet writes to standard output, apart from the log, so that a token never reaches the log.
func greet(out io.Writer, s *server.Server, token string) {
	text := "Weir is listening on " + s.URL + "\n"
	if s.MintedToken != "" {
		text += "\nThis is the operator's token. It is shown only once, so keep it.\n"
	}
	if token != "" {
		text += fmt.Sprintf("\n  export WEIR_URL=%[1]s WEIR_TOKEN=%[2]s\n\nTry it:\n\n  curl %[1]s/v1/gateway/groups -H 'Authorization: Bearer %[2]s'\n\n", s.URL, token)
	}
	_, _ = io.WriteString(out, text)
}
