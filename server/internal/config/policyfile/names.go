package policyfile

import (
	"fmt"
	"maps"
	"slices"
	"strings"

	"google.golang.org/protobuf/reflect/protoreflect"

	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
	"github.com/weir-limits/weir/server/internal/core/policy"
)

// softBudget is the soft limit with the unit of the budget beside it.
const softBudget = "soft_budget_usd"

// shorthand has each short name of a limit, with the limit's type, unit and softness.
var shorthand = func() map[string]*weirv1.Limit {
	const cost = weirv1.LimitType_LIMIT_TYPE_COST
	hard := map[string]*weirv1.Limit{
		"concurrency":        {Type: weirv1.LimitType_LIMIT_TYPE_CONCURRENT_REQUEST},
		"hourly_budget_usd":  {Type: cost, Unit: weirv1.LimitUnit_LIMIT_UNIT_HOUR},
		"weekly_budget_usd":  {Type: cost, Unit: weirv1.LimitUnit_LIMIT_UNIT_WEEK},
		"total_budget_usd":   {Type: cost, Unit: weirv1.LimitUnit_LIMIT_UNIT_TOTAL},
		"daily_budget_usd":   {Type: cost, Unit: weirv1.LimitUnit_LIMIT_UNIT_DAY},
		"monthly_budget_usd": {Type: cost, Unit: weirv1.LimitUnit_LIMIT_UNIT_MONTH},
	}
	for kind := range weirv1.LimitType_name {
		for unit := range weirv1.LimitUnit_name {
			limit := &weirv1.Limit{Type: weirv1.LimitType(kind), Unit: weirv1.LimitUnit(unit)}
			if name := policy.ShortName(limit.Type, limit.Unit); name != "" {
				hard[name] = limit
			}
		}
	}
	all := maps.Clone(hard)
	for name, limit := range hard {
		all["soft_"+name] = &weirv1.Limit{Type: limit.Type, Unit: limit.Unit, Soft: true}
	}
	return all
}()

// LimitName returns the short name of a limit, such as "rpm" or "soft_daily_budget_usd".
func LimitName(limit *weirv1.Limit) string {
	for name, known := range shorthand {
		if known.Type == limit.Type && known.Unit == limit.Unit && known.Soft == limit.Soft {
			return name
		}
	}
	return fmt.Sprint(limit.Type, " ", limit.Unit)
}

// AmountField returns the field that holds a limit's size: usd or threshold.
func AmountField(limit *weirv1.Limit) protoreflect.FieldDescriptor {
	if limit.Type == weirv1.LimitType_LIMIT_TYPE_COST {
		return fieldOf(limit.ProtoReflect(), "usd")
	}
	return fieldOf(limit.ProtoReflect(), "threshold")
}

// IsInline reports whether a list of limits is written as shorthand directly in what holds it.
func IsInline(field protoreflect.FieldDescriptor) bool {
	return field.Name() == "limits" || field.Name() == "rate_limits" || field.Name() == "usage_limits"
}

// IsScalar reports whether each value of a field is written as one piece of text.
func IsScalar(field protoreflect.FieldDescriptor) bool {
	return field.Message() == nil || field.Message().FullName() == "google.protobuf.Timestamp"
}

// Keys returns a map's keys in order.
func Keys(entries protoreflect.Map) (keys []protoreflect.MapKey) {
	for key := range entries.Range {
		keys = append(keys, key)
	}
	slices.SortFunc(keys, func(a, b protoreflect.MapKey) int { return strings.Compare(a.String(), b.String()) })
	return keys
}

func fieldOf(m protoreflect.Message, name string) protoreflect.FieldDescriptor {
	return m.Descriptor().Fields().ByName(protoreflect.Name(name))
}

func isLimitList(field protoreflect.FieldDescriptor) bool {
	return field.Message() != nil && field.Message().Name() == "Limit"
}

// nameFields has the field that names each sort of entry. A list of such entries may be written as
// a mapping by name, and an entry with nothing but a name as that name.
var nameFields = map[protoreflect.Name]string{
	"ConfigGroup": "external_entity_id", "ConfigKey": "name", "ConfigEndUser": "end_user",
	"ModelConfig": "slug", "Model": "slug", "User": "user_id", "IdentityProvider": "name",
}

// nameFieldOf returns the field that names each entry of a list, if one does.
func nameFieldOf(list protoreflect.FieldDescriptor) string {
	if list.Message() == nil {
		return ""
	}
	return nameFields[list.Message().Name()]
}
