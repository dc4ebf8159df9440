package console

import (
	"fmt"
	"strings"

	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
	"github.com/weir-limits/weir/server/internal/base/fault"
)

// withCeiling returns a refusal whose message also names the limits that break the ceiling rule, if that was
// its cause.
func (v *visit) withCeiling(err error) *fault.Error {
	refusal := *fault.From(err)
	c, ok := refusal.Detail.(*weirv1.Ceiling)
	if !ok {
		return &refusal
	}
	ancestor, model := "A group above", ""
	if c.ExternalEntityId != "" {
		ancestor = "“" + v.groupLink(c.GroupId).Text + "”"
	}
	if c.Model != nil {
		model = " on " + *c.Model
	}
	refusal.Message += fmt.Sprintf(" %s allows %s (%s%s), and “%s” would have %s.", ancestor, amount(c.Limit.GetThreshold(), c.Limit.Usd),
		strings.ToLower(limitName(c.Limit.Type, c.Limit.Unit)), model, c.ChildExternalEntityId, amount(c.ChildLimit.GetThreshold(), c.ChildLimit.Usd))
	return &refusal
}
