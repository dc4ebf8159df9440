package cli

import (
	"cmp"
	"encoding/json"
	"fmt"
	"strings"
	"text/tabwriter"
	"time"

	"github.com/dustin/go-humanize/english"
	"github.com/spf13/cobra"
	"github.com/spf13/pflag"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/timestamppb"

	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
	"github.com/weir-limits/weir/server/internal/base/safecsv"
	"github.com/weir-limits/weir/server/internal/base/wirejson"
	"github.com/weir-limits/weir/server/internal/config/policyfile"
)

// printer writes a command's output. Text from the server reaches a terminal only through it.
type printer struct {
	command *cobra.Command
	json    bool
}

func (p *printer) addJSONFlag(flags *pflag.FlagSet) {
	flags.BoolVar(&p.json, "json", false, "write JSON, as the REST API does")
}

// lines writes text for people.
func (p *printer) lines(lines ...string) error {
	var text strings.Builder
	for _, line := range lines {
		text.WriteString(safecsv.Printable(line) + "\n")
	}
	_, err := fmt.Fprint(p.command.OutOrStdout(), text.String())
	return err
}

// remark writes to standard error, so that it stays out of a pipe.
func (p *printer) remark(format string, args ...any) {
	p.command.PrintErrln(safecsv.Printable(fmt.Sprintf(format, args...)))
}

// table writes rows in columns, with a dash for an empty cell.
func (p *printer) table(rows ...[]string) error {
	w := tabwriter.NewWriter(p.command.OutOrStdout(), 0, 0, 2, ' ', 0)
	for _, row := range rows {
		cells := make([]string, len(row))
		for i, cell := range row {
			cells[i] = safecsv.Printable(cmp.Or(cell, "-"))
		}
		fmt.Fprintln(w, strings.Join(cells, "\t"))
	}
	return w.Flush()
}

func (p *printer) writeJSON(value any) error {
	encoder := json.NewEncoder(p.command.OutOrStdout())
	encoder.SetIndent("", "  ")
	encoder.SetEscapeHTML(false)
	return encoder.Encode(value)
}

func wire(message proto.Message) json.RawMessage { return wirejson.Append(nil, message) }

func wires[M proto.Message](messages []M) []json.RawMessage {
	all := make([]json.RawMessage, len(messages))
	for i, message := range messages {
		all[i] = wire(message)
	}
	return all
}

// result writes a message as JSON, or else some lines.
func (p *printer) result(message proto.Message, lines ...string) error {
	if p.json {
		return p.writeJSON(wire(message))
	}
	return p.lines(lines...)
}

// secret writes a secret alone to standard output, so that a script can take it.
func (p *printer) secret(message proto.Message, secret, what string) error {
	p.remark("%s Its secret is shown only now.", what)
	return p.result(message, secret)
}

// list writes a JSON array, or else a table whose header has its columns parted by commas.
func list[M proto.Message](p *printer, items []M, ifEmpty, header string, row func(M) []string) error {
	if p.json {
		return p.writeJSON(wires(items))
	}
	if len(items) == 0 {
		p.remark("%s", ifEmpty)
		return nil
	}
	rows := [][]string{strings.Split(header, ",")}
	for _, item := range items {
		rows = append(rows, row(item))
	}
	return p.table(rows...)
}

func (p *printer) policy(policy *weirv1.Policy) error { return p.part("Policy", policy) }

// part writes a policy or a price under a heading, as a policy file would hold it.
func (p *printer) part(heading string, part proto.Message) error {
	if proto.Size(part) == 0 {
		return nil
	}
	text, err := policyfile.FormatPart(part)
	if err != nil {
		return err
	}
	lines := []string{"", heading}
	for line := range strings.Lines(string(text)) {
		lines = append(lines, "  "+strings.TrimSuffix(line, "\n"))
	}
	return p.lines(lines...)
}

func when(at *timestamppb.Timestamp) string {
	if at == nil {
		return ""
	}
	return at.AsTime().Format(time.RFC3339)
}

// named writes a thing's name, or else its id. A key's name is not unique, so its prefix follows it.
func named(id, name string, isKey bool) string {
	if isKey && name != "" {
		return name + " (" + id + ")"
	}
	return cmp.Or(name, id)
}

func amountOf(limit *weirv1.Limit) string {
	field := policyfile.AmountField(limit)
	return policyfile.Text(field, limit.ProtoReflect().Get(field))
}

// quantity writes whichever is set of a count and a sum of money.
func quantity(n *int64, usd *string) string {
	if usd != nil {
		return "$" + *usd
	}
	return whole(*n)
}

// summary describes each limit, as in "rpm 600", after a prefix.
func summary(prefix string, limits []*weirv1.Limit) (parts []string) {
	for _, limit := range limits {
		part := prefix + policyfile.LimitName(limit) + " " + amountOf(limit)
		if limit.ResetDay != nil {
			part += fmt.Sprint(" from day ", *limit.ResetDay)
		}
		parts = append(parts, part)
	}
	return parts
}

// bare writes an enum value as a policy file does, given the start of all of its type's names.
func bare(value fmt.Stringer, prefix string) string {
	return strings.TrimSuffix(strings.ToLower(strings.TrimPrefix(value.String(), prefix)), "unspecified")
}

func count[N int | int32 | int64](n N, noun string) string { return english.Plural(int(n), noun, "") }
