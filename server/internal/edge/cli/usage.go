package cli

import (
	"cmp"
	"context"
	"fmt"
	"math/big"
	"slices"
	"strconv"
	"strings"

	"github.com/spf13/cobra"

	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
	"github.com/weir-limits/weir/server/internal/base/safecsv"
)

// subjectFlags are what usage and top have in common. The pointers lead to their request's fields.
type subjectFlags struct {
	filter
	dim, rollup, period, zone, by *string
}

func (f *subjectFlags) addFlags(command *cobra.Command, dim string) {
	flags := command.Flags()
	flags.StringVar(f.dim, "dim", dim, "what each row is: group, key, user, end_user, ip or model")
	oneOf(command, "dim", "group", "key", "user", "end_user", "ip", "model")
	flags.StringVar(f.rollup, "rollup", "", "sum each subtree into its group of this layer, or at this depth from 1")
	flags.StringVar(f.period, "period", "", "this_month, last_month, a month such as 2026-11, a date, or FIRST/LAST dates")
	oneOf(command, "period", "this_month", "last_month")
	flags.StringVar(f.zone, "time-zone", "", "the IANA time zone of --period (default UTC)")
	f.addRange(command, lastDay)
}

// resolve also takes a dash for an underscore in the API's words.
func (f *subjectFlags) resolve(ctx context.Context, c *client) error {
	dim := c.command.Flag("dim")
	if *f.rollup != "" && !dim.Changed {
		*f.dim = "group"
	}
	*f.dim, *f.by = strings.ReplaceAll(cmp.Or(*f.dim, dim.DefValue), "-", "_"), strings.ReplaceAll(*f.by, "-", "_")
	*f.period = strings.Replace(*f.period, "-month", "_month", 1)
	return f.filter.resolve(ctx, c)
}

// report is subjects in rows, for a table or a spreadsheet.
type report struct {
	dim      string
	subjects []*weirv1.Subject
	// externalIDs is set when the subjects are groups. A deleted group has none.
	externalIDs map[string]string
}

func (c *client) newReport(ctx context.Context, dim string, subjects []*weirv1.Subject) (r *report, err error) {
	if r = (&report{dim: dim, subjects: subjects}); dim == "group" {
		r.externalIDs, err = c.groupNames(ctx)
	}
	return r, err
}

func (r *report) writeTable(p *printer) error {
	hasName := r.dim == "group" || r.dim == "key"
	header := strings.ToUpper(strings.ReplaceAll(r.dim, "_", " "))
	if hasName {
		header += ",NAME"
	}
	header += ",REQUESTS,DENIALS,DENIED,TOKENS,COST"
	empty := p.nothingInRange("There was no such traffic.")
	if r.dim == "key" {
		header, empty = header+",GROUP", empty+" Callers without a key show under --dim user or --dim group."
	}
	return list(p, r.subjects, empty, header, func(s *weirv1.Subject) []string {
		row, t := []string{strings.Repeat("  ", max(0, int(s.Branch.GetDepth())-1)) + cmp.Or(r.externalIDs[s.Id], s.Id)}, s.Traffic
		if r.dim == "key" && s.Id == "" {
			row[0] = "(no key)"
		}
		if hasName {
			row = append(row, s.Name)
		}
		row = append(row, whole(t.Requests), whole(t.Denials), fmt.Sprintf("%.1f%%", 100*t.HitRate), whole(t.Tokens), dollars(t.CostUsd))
		if r.dim == "key" {
			row = append(row, s.GetGroupName())
		}
		return row
	})
}

func (r *report) writeCSV(p *printer) error {
	rows := [][]string{{r.dim, "name", "requests", "denials", "tokens", "input_tokens", "output_tokens", "cached_input_tokens", "cost_usd",
		"cache_write_tokens", "cache_write_1h_tokens", "audio_input_tokens", "audio_output_tokens", "reasoning_tokens"}}
	for _, s := range r.subjects {
		t := s.Traffic
		rows = append(rows, []string{s.Id, s.Name, whole(t.Requests), whole(t.Denials), whole(t.Tokens), whole(t.InputTokens), whole(t.OutputTokens), whole(t.CachedInputTokens), t.CostUsd,
			whole(t.CacheWriteTokens), whole(t.CacheWrite_1HTokens), whole(t.AudioInputTokens), whole(t.AudioOutputTokens), whole(t.ReasoningTokens)})
	}
	w := safecsv.NewWriter(p.command.OutOrStdout())
	for i, row := range rows {
		if r.dim == "group" && i == 0 {
			row = slices.Insert(row, 1, "external_id")
		} else if r.dim == "group" {
			row = slices.Insert(row, 1, r.externalIDs[row[0]])
		}
		if err := w.Write(row); err != nil {
			return err
		}
	}
	return w.Flush()
}

func whole(n int64) string { return strconv.FormatInt(n, 10) }

// dollars rounds a sum to cents for a table. CSV and JSON keep it exact.
func dollars(usd string) string {
	exact, ok := new(big.Rat).SetString(usd)
	if !ok {
		return usd
	}
	if cents := exact.FloatString(2); cents != "0.00" || exact.Sign() == 0 {
		return "$" + cents
	}
	return "<$0.01"
}

func newUsage(c *client) *cobra.Command {
	var csv bool
	request := &weirv1.ListUsageRequest{Limit: new(int32(pageSize))}
	f := subjectFlags{dim: &request.Dim, rollup: &request.Rollup, period: &request.Period, zone: &request.TimeZone, by: &request.By}
	command := &cobra.Command{
		Use: "usage", Short: "Show requests, tokens and cost, by group or otherwise", Args: cobra.NoArgs,
		Example: "  weir usage --since 7d --dim model\n  weir usage --tree --period this_month\n" +
			"  weir usage --rollup team --period last_month --time-zone Europe/Berlin --csv > teams.csv",
		RunE: c.run(func(ctx context.Context, _ []string) error {
			if csv && c.json {
				return fail(exitUsage, "Give --csv or --json, not both.")
			}
			if csv && request.Tree {
				return fail(exitUsage, "The rows of --tree overlap, so they cannot be summed. Give --rollup with --csv.")
			}
			if err := f.resolve(ctx, c); err != nil {
				return err
			}
			// Scripts get the order of ids, in which pages never overlap.
			if request.By == "" && !csv && !c.json {
				request.By = "cost"
			}
			subjects, err := everyPage(ctx, c.analytics.ListUsage, request, &request.Cursor)
			if err != nil {
				return err
			}
			r, err := c.newReport(ctx, request.Dim, subjects)
			switch {
			case err != nil:
				return err
			case csv:
				return r.writeCSV(&c.printer)
			}
			return r.writeTable(&c.printer)
		}),
	}
	f.add(c, command, request, callerFlags...)
	f.addFlags(command, "group")
	command.Flags().BoolVar(&csv, "csv", false, "write CSV, with exact costs")
	command.Flags().BoolVar(&request.Tree, "tree", false, "show every group under its parent, with the traffic of its subtree")
	command.Flags().StringVar(&request.By, "by", "", "the order: cost (a table's default), id (that of CSV and JSON), tokens, requests or denials")
	oneOf(command, "by", "cost", "id", "tokens", "requests", "denials")
	return command
}

func newTop(c *client) *cobra.Command {
	request := &weirv1.ListTopRequest{N: new(int32)}
	f := subjectFlags{dim: &request.Dim, rollup: &request.Rollup, period: &request.Period, zone: &request.TimeZone, by: &request.By}
	command := &cobra.Command{
		Use: "top", Short: "Rank who trips limits most, or spends most", Args: cobra.NoArgs,
		Example: "  weir top --dim end_user\n  weir top --by cost --dim group --since 7d",
		RunE: c.run(func(ctx context.Context, _ []string) error {
			if err := f.resolve(ctx, c); err != nil {
				return err
			}
			reply, err := c.analytics.ListTop(ctx, request)
			if err != nil {
				return err
			}
			r, err := c.newReport(ctx, request.Dim, reply.Items)
			if err != nil {
				return err
			}
			return r.writeTable(&c.printer)
		}),
	}
	f.add(c, command, request, append(callerFlags, "layer", "counter")...)
	f.addFlags(command, "key")
	flags := command.Flags()
	flags.StringVar(&request.By, "by", "denials", "what to rank by: denials, cost, tokens or requests")
	oneOf(command, "by", "denials", "cost", "tokens", "requests")
	flags.Int32VarP(request.N, "rows", "n", 10, "how many to show")
	return command
}
