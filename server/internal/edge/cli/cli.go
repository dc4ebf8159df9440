// Package cli holds the commands with which an operator drives a server, and the exit codes of the
// program. Results go to standard output, as tables or as JSON, and remarks to standard error.
package cli

import (
	"context"
	"errors"
	"fmt"
	"regexp"
	"strings"

	"connectrpc.com/connect"
	"github.com/spf13/cobra"

	"github.com/weir-limits/weir/server/internal/base/safecsv"
)

// The exit codes. docs/cli.md lists them, and scripts rely on them.
const (
	exitFailed = 1 + iota
	exitUsage
	exitRefused
	exitNotFound
	exitDenied
	exitUnavailable
	exitDiffers
	exitNotAdmitted
)

// New returns the program's root command, with some further commands beside this package's.
func New(further ...*cobra.Command) *cobra.Command {
	root := &cobra.Command{
		Use:   "weir",
		Short: "Weir enforces rate limits, quotas and budgets on LLM traffic",
		Long: `Weir enforces rate limits, quotas and budgets on LLM traffic.

Commands that call a server find it at WEIR_URL, and sign in with WEIR_TOKEN.`,
		Version:       build().Version,
		SilenceUsage:  true,
		SilenceErrors: true,
	}
	root.AddCommand(further...)
	root.AddCommand(newCheck(), newMigrate(), newVersion())
	for _, remote := range []func(*client) *cobra.Command{newApply, newSimulate, newExport, newGroups, newKeys, newUsers, newEndUsers, newGrants, newWorkspaces, newTokens, newProviders, newSignIn, newModels, newPrices, newExplain, newUsage, newTop, newFullest, newAdvice, newEvents, newDenials, newDryRun, newRequests, newAudit, newAdmit, newSettle} {
		c := &client{}
		root.AddCommand(c.attach(remote(c)))
	}
	return root
}

// Run runs a command line, reports any error, and returns the exit code.
func Run(ctx context.Context, root *cobra.Command, args []string) int {
	// Cobra has accepted the command line by the time that it calls a RunE.
	started := false
	for pending := []*cobra.Command{root}; len(pending) > 0; pending = append(pending[1:], pending[0].Commands()...) {
		spellNumbers(pending[0])
		if run := pending[0].RunE; run != nil {
			pending[0].RunE = func(command *cobra.Command, args []string) error {
				started = true
				return run(command, args)
			}
		}
	}
	root.SetArgs(args)
	command, err := root.ExecuteContextC(ctx)
	if err == nil {
		return 0
	}
	code, message := explainError(err)
	if !started {
		code, message = exitUsage, fmt.Sprintf("%s. See '%s --help'.", strings.Join(strings.Fields(err.Error()), " "), command.CommandPath())
		for _, arg := range args {
			if len(arg) >= minKey {
				message = strings.ReplaceAll(message, arg, arg[:registeredPrefix]+"…")
			}
		}
	}
	if message != "" {
		root.PrintErrln("weir:", safecsv.Printable(mintedSecret.ReplaceAllString(message, "$1…")))
	}
	return code
}

// mintedSecret finds a key or a token that was given where something else belongs.
var mintedSecret = regexp.MustCompile(`(wk_[a-z0-9]{12}\.|wt_)[a-z0-9]{20,}`)

// exitError is a failure with an exit code of its own. Its message may be empty.
type exitError struct {
	code    int
	message string
}

func (e *exitError) Error() string { return e.message }

func fail(code int, format string, args ...any) error {
	return &exitError{code, fmt.Sprintf(format, args...)}
}

func explainError(err error) (code int, message string) {
	if own, ok := errors.AsType[*exitError](err); ok {
		return own.code, own.message
	}
	remote, ok := errors.AsType[*connect.Error](err)
	if !ok {
		return exitFailed, strings.ReplaceAll(err.Error(), "\n", "; ")
	}
	switch remote.Code() {
	case connect.CodeInvalidArgument, connect.CodeAlreadyExists, connect.CodeFailedPrecondition, connect.CodeResourceExhausted:
		return exitRefused, remote.Message()
	case connect.CodeNotFound:
		return exitNotFound, remote.Message()
	case connect.CodeUnauthenticated, connect.CodePermissionDenied:
		return exitDenied, remote.Message()
	case connect.CodeUnavailable, connect.CodeDeadlineExceeded:
		return exitUnavailable, "The server is not available: " + remote.Message()
	}
	if !connect.IsWireError(err) && remote.Code() != connect.CodeCanceled {
		return exitFailed, "WEIR_URL does not answer as this version of Weir would: " + remote.Message()
	}
	return exitFailed, remote.Message()
}
