package policyfile

import (
	"fmt"
	"slices"
	"strings"

	"go.yaml.in/yaml/v4"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protoreflect"

	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
)

// shortLimits reads a list of limits that is written as {rpm: 30, tpm: 2M}.
func (f *File) shortLimits(m protoreflect.Message, field protoreflect.FieldDescriptor, path string, list member) error {
	if list.value.Kind == yaml.ScalarNode {
		return mistake(list.value, "%s must say what it counts, as in {rpm: 30}.", list.name)
	}
	all, err := members(limitWords, list.name, list.value)
	for i := 0; err == nil && i < len(all); i++ {
		err = f.shortLimit(m, field, path, all[i], all)
	}
	return err
}

// limitNamed resolves soft_budget_usd to the soft budget with the same unit as the hard budget beside it. It
// returns any other name as it is.
func limitNamed(name string, beside []member) string {
	if name != softBudget {
		return name
	}
	for _, hard := range []string{"monthly_budget_usd", "daily_budget_usd", "weekly_budget_usd", "hourly_budget_usd", "total_budget_usd"} {
		if slices.ContainsFunc(beside, func(m member) bool { return m.field == hard }) {
			return "soft_" + hard
		}
	}
	return "soft_monthly_budget_usd"
}

// shortLimit adds a limit that is written as "rpm: 60" or "rpm: {threshold: 60, …}" to a list of a
// message. With no list given it takes the one that the limit belongs in.
func (f *File) shortLimit(m protoreflect.Message, into protoreflect.FieldDescriptor, path string, one member, beside []member) error {
	limit := proto.CloneOf(shorthand[limitNamed(one.field, beside)])
	if into == nil {
		into = fieldOf(m, "limits")
	}
	if into == nil && limit.Unit >= weirv1.LimitUnit_LIMIT_UNIT_DAY {
		into = fieldOf(m, "usage_limits")
	} else if into == nil {
		into = fieldOf(m, "rate_limits")
	}
	list, amount := m.Mutable(into).List(), AmountField(limit)
	at := fmt.Sprintf("%s.%s[%d]", path, into.Name(), list.Len())
	list.Append(protoreflect.ValueOfMessage(limit.ProtoReflect()))
	f.places[at] = one.place()
	if one.value.Kind == yaml.MappingNode {
		return f.message(limit.ProtoReflect(), at, one.value)
	}
	f.places[at+"."+string(amount.Name())] = one.place()
	value, err := scalar(amount, one.name, one.value)
	if err == nil {
		limit.ProtoReflect().Set(amount, value)
	}
	return err
}

// schedule adds the entries of "schedule" or "holidays" to a policy.
func (f *File) schedule(policy *weirv1.Policy, path string, list member) error {
	f.places[path] = list.place()
	for _, item := range items(list.value) {
		if item.Kind != yaml.MappingNode {
			return mistake(item, "An entry of %s must give its times and its limits, as in {dates: [2026-12-25], rpm: 200}.", list.name)
		}
		if err := f.scheduleEntry(policy, path, list, item); err != nil {
			return err
		}
	}
	return nil
}

// scheduleEntry adds one entry, or if it has "dates", one for each date or range.
func (f *File) scheduleEntry(policy *weirv1.Policy, path string, list member, node *yaml.Node) error {
	all, err := members(vocabularies["ScheduleEntry"], list.name, node)
	if err != nil {
		return err
	}
	dates := []*yaml.Node{nil}
	if i := slices.IndexFunc(all, func(m member) bool { return m.field == "dates" }); i >= 0 {
		if dates = items(all[i].value); len(dates) == 0 {
			return mistake(all[i].key, "dates must list a date.")
		}
	}
	for _, date := range dates {
		// Each date repeats the entry's limits, so a long list would cost far more than it is long.
		if len(policy.Schedule) > 1000 {
			return mistake(list.key, "%s has too many entries.", list.name)
		}
		at, entry := fmt.Sprintf("%s[%d]", path, len(policy.Schedule)), &weirv1.ScheduleEntry{}
		policy.Schedule, f.places[at] = append(policy.Schedule, entry), place{node.Line, list.name}
		if date != nil {
			if date.Kind != yaml.ScalarNode || isNull(date) {
				return mistake(date, "dates takes dates and ranges, as in [2026-12-25, 2026-12-28..2026-12-31].")
			}
			from, until, isRange := strings.Cut(date.Value, "..")
			if !isRange {
				until = from
			}
			entry.From, entry.Until = strings.TrimSpace(from), strings.TrimSpace(until)
			f.places[at+".from"], f.places[at+".until"] = place{date.Line, "dates"}, place{date.Line, "dates"}
		}
		if err := f.fill(entry.ProtoReflect(), at, all); err != nil {
			return err
		}
		if list.field == "holidays" && entry.From == "" {
			return mistake(node, "A holiday needs dates, or from and until; a cron line belongs in schedule.")
		}
	}
	return nil
}
