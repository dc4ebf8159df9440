package cli

import (
	"fmt"
	"strings"

	"github.com/spf13/pflag"

	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
)

// laterFields rewords the fields that a refusal may name after its first word.
var laterFields = strings.NewReplacer("start_time", "--since", "end_time", "--until", "needs dim", "needs --dim", "no rollup", "no --rollup", "needs a period", "needs --period")

// inFlags makes a refusal that names a field of the API name the command's flag for it.
func (c *client) inFlags(err error) error {
	param, message := refusedField(err)
	param, message = strings.TrimPrefix(param, "usage."), strings.TrimPrefix(message, "usage.")
	rest, named := strings.CutPrefix(message, param+" ")
	code, _ := explainError(err)
	field, _, _ := strings.Cut(strings.TrimPrefix(param, "metadata."), "[")
	c.command.Flags().VisitAll(func(flag *pflag.Flag) {
		if named && fieldOf(flag.Name) == field {
			err = fail(code, "--%s %s", flag.Name, laterFields.Replace(rest))
		}
	})
	return err
}

// withCeiling adds to a refusal the limits that break the ceiling rule, if that was its cause.
func withCeiling(err error, c *weirv1.Ceiling) error {
	if c == nil {
		return err
	}
	code, message := explainError(err)
	ancestor, model := "A group above", ""
	if c.ExternalEntityId != "" {
		ancestor = fmt.Sprintf("The group %q", c.ExternalEntityId)
	}
	if c.Model != nil {
		model = " on " + *c.Model
	}
	return fail(code, "%s %s allows %s%s, and %q would have %s.", message, ancestor, summary("", []*weirv1.Limit{c.Limit})[0], model, c.ChildExternalEntityId, amountOf(c.ChildLimit))
}
