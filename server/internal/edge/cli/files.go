package cli

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"

	"github.com/spf13/cobra"

	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
	"github.com/weir-limits/weir/server/internal/base/fault"
	"github.com/weir-limits/weir/server/internal/config/policyfile"
	"github.com/weir-limits/weir/server/internal/config/reconcile"
)

// source is a file's path, or "-" for standard input.
type source struct{ path string }

func (s *source) String() string { return s.path }
func (s *source) Type() string   { return "file" }

// Set refuses a second file, since pruning to the last alone would delete what the first lists.
func (s *source) Set(path string) error {
	if s.path != "" {
		return errors.New("give one file")
	}
	s.path = path
	return nil
}

// addTo makes a command take one policy file, as its argument or with -f.
func (s *source) addTo(command *cobra.Command) {
	command.Flags().VarP(s, "file", "f", `the same as FILE: a policy file in YAML or JSON, or "-" for standard input`)
	_ = command.MarkFlagFilename("file", policyExtensions...)
	command.ValidArgsFunction = cobra.FixedCompletions(policyExtensions, cobra.ShellCompDirectiveFilterFileExt)
	command.Args = func(_ *cobra.Command, args []string) error {
		for _, path := range args {
			if err := s.Set(path); err != nil {
				return err
			}
		}
		if s.path == "" {
			return errors.New("give a policy file")
		}
		return nil
	}
}

var policyExtensions = []string{"yaml", "yml", "json"}

// bytes reads the file, up to one byte more than it may have.
func (s *source) bytes(command *cobra.Command, most int64) ([]byte, error) {
	from := command.InOrStdin()
	if s.path != "-" {
		opened, err := os.Open(s.path)
		if err != nil {
			return nil, err
		}
		defer opened.Close()
		from = opened
	}
	return io.ReadAll(io.LimitReader(from, most+1))
}

func (s *source) read(command *cobra.Command) (*policyfile.File, error) {
	data, err := s.bytes(command, policyfile.MaxSize)
	if err != nil {
		return nil, err
	}
	file, err := policyfile.Parse(data)
	if mistake, ok := errors.AsType[*policyfile.Mistake](err); ok {
		return nil, s.refusal(mistake)
	}
	return file, err
}

// refusal words a mistake as compilers do, so that an editor can jump to it.
func (s *source) refusal(mistake *policyfile.Mistake) error {
	return fail(exitRefused, "%s: %s", s.at(mistake), mistake.Message)
}

func (s *source) at(mistake *policyfile.Mistake) string {
	where := s.path
	if where == "-" {
		where = "stdin"
	}
	if mistake.Line > 0 {
		where += fmt.Sprint(":", mistake.Line)
	}
	return where
}

func newCheck() *cobra.Command {
	var from source
	p := &printer{}
	p.command = &cobra.Command{
		Use: "check FILE", Short: "Check a policy file without a server",
		Long: `Check a policy file without a server. It meets every check that applying it to an empty
workspace would make, the ceiling rule included.`,
		RunE: func(command *cobra.Command, _ []string) error {
			file, err := from.read(command)
			if err != nil {
				return err
			}
			config := file.Config
			warnings, err := reconcile.Check(config)
			if err != nil {
				ceiling, _ := fault.From(err).Detail.(*weirv1.Ceiling)
				return withCeiling(from.refusal(file.Locate(fault.From(err).Param, err.Error())), ceiling)
			}
			from.warn(p, file, warnings)
			keys := 0
			for _, group := range config.Groups {
				keys += len(group.Keys)
			}
			return p.result(config, fmt.Sprintf("The file is valid: %s, %s, %s, %s.",
				count(len(config.Groups), "group"), count(keys, "key"), count(len(config.Users), "user"), count(len(config.Models), "model")))
		},
	}
	from.addTo(p.command)
	p.addJSONFlag(p.command.Flags())
	return p.command
}

func newExport(c *client) *cobra.Command {
	request := &weirv1.ExportConfigRequest{}
	command := &cobra.Command{
		Use: "export", Short: "Write the workspace's configuration as a policy file", Args: cobra.NoArgs,
		RunE: c.run(func(ctx context.Context, _ []string) error {
			reply, err := c.config.ExportConfig(ctx, request)
			if err != nil {
				return err
			}
			if c.json {
				return c.writeJSON(wire(reply.Config))
			}
			text, err := policyfile.Format(reply.Config)
			if err == nil {
				_, err = c.command.OutOrStdout().Write(text)
			}
			return err
		}),
	}
	command.Flags().BoolVar(&request.ImportedPrices, "imported-prices", false, "include the prices that were imported from a list")
	return command
}

func newApply(c *client) *cobra.Command {
	var from source
	var exitCode bool
	request := &weirv1.ApplyConfigRequest{}
	command := &cobra.Command{
		Use: "apply FILE", Short: "Make the workspace match a policy file",
		Long: `Make everything that a policy file lists be as it is listed, all or nothing. Only what
differs is written, and usage is kept. A listed key that does not exist is minted.

Nothing is deleted without --prune or --prune-keys. Revoking a key is final, so try --dry-run first.`,
		Example: "  weir apply weir.yaml --dry-run\n  weir apply weir.yaml --prune",
	}
	command.RunE = c.run(func(ctx context.Context, _ []string) error {
		file, err := from.read(command)
		if err != nil {
			return err
		}
		request.Config = file.Config
		reply, err := c.config.ApplyConfig(ctx, request)
		if param, message := refusedField(err); param != "" {
			return from.refusal(file.Locate(param, message))
		} else if err != nil {
			return err
		}
		reply.Warnings = from.warn(&c.printer, file, reply.Warnings)
		if err := c.result(reply, describeChanges(reply, request)...); err != nil {
			return err
		}
		if exitCode && len(reply.Changes) > 0 {
			return &exitError{code: exitDiffers}
		}
		return nil
	})
	from.addTo(command)
	flags := command.Flags()
	flags.BoolVar(&request.DryRun, "dry-run", false, "show the difference, and change nothing")
	flags.BoolVar(&request.Prune, "prune", false, "delete unlisted groups with their keys, and unlisted end users, users, models and identity providers; imported prices are kept")
	flags.BoolVar(&request.PruneKeys, "prune-keys", false, "revoke the unlisted keys of listed groups")
	flags.BoolVar(&request.Move, "move", false, "move the groups and keys that the file lists in another place")
	flags.BoolVar(&exitCode, "exit-code", false, fmt.Sprintf("exit with %d if there is a difference", exitDiffers))
	return command
}

var signs = map[string]string{reconcile.Create: "+", reconcile.Update: "~", reconcile.Delete: "-"}

func describeChanges(reply *weirv1.ApplyConfigResponse, request *weirv1.ApplyConfigRequest) (lines []string) {
	done, revoked := map[string]int{}, 0
	var secrets []string
	for _, change := range reply.Changes {
		done[change.Action]++
		lines = append(lines, describeChange(change)...)
		if change.ApiKey != nil {
			secrets = append(secrets, fmt.Sprintf("  %s  %s in %s", *change.ApiKey, change.Name, change.GetGroup()))
		} else if change.Kind == "key" && change.Action == reconcile.Delete {
			revoked++
		}
	}

	total := fmt.Sprintf("%d created, %d updated, %d deleted", done[reconcile.Create], done[reconcile.Update], done[reconcile.Delete])
	if revoked > 0 {
		total += fmt.Sprintf(", with %s revoked for good", count(revoked, "key"))
	}
	switch {
	case len(reply.Changes) == 0:
		lines = append(lines, "Nothing to change.")
	case request.DryRun:
		lines = append(lines, "", "Dry run; nothing was written. Applying would leave "+total+".")
	default:
		lines = append(lines, "", "Applied: "+total+".")
	}
	if reply.UnlistedKeys > 0 && request.Prune {
		lines = append(lines, fmt.Sprintf("Kept %s that the file does not list; --prune-keys revokes such keys.", count(reply.UnlistedKeys, "key")))
	}
	if len(secrets) > 0 {
		lines = append(append(lines, "", "New keys, shown only now:"), secrets...)
	}
	return lines
}

func describeChange(change *weirv1.ConfigChange) []string {
	subject := change.Name
	if change.Prefix != nil {
		subject = strings.TrimSpace(subject + " (" + *change.Prefix + ")")
	}
	if change.Group != nil {
		subject += " in " + *change.Group
	}
	lines := []string{fmt.Sprintf("%s %s %s", signs[change.Action], strings.ReplaceAll(change.Kind, "_", " "), subject)}
	for _, field := range change.Fields {
		lines = append(lines, "    "+describeField(field))
	}
	return lines
}

func describeField(field *weirv1.FieldChange) string {
	switch {
	case field.Before == nil:
		return fmt.Sprintf("+ %s: %s", field.Field, cmp.Or(field.GetAfter(), `""`))
	case field.After == nil:
		return fmt.Sprintf("- %s: %s", field.Field, *field.Before)
	}
	return fmt.Sprintf("~ %s: %s -> %s", field.Field, *field.Before, *field.After)
}
