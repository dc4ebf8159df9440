package cli

import (
	"fmt"

	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
)

// withCeiling adds to a refusal the limits that break the ceiling rule, if that was its cause.
func withCeiling(err error, c *weirv1.Ceiling) error {
	if err == nil || c == nil {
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
