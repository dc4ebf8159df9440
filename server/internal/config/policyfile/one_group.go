package policyfile

import (
	"fmt"
	"maps"
	"slices"
	"strings"

	"go.yaml.in/yaml/v4"

	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
)

// A one-group file is a group's entry at the top of a file, with "group" for its id. It has some words of
// its own, which are rewritten to the usual ones before the entry is read.
var (
	oneGroupWords = func() vocabulary {
		words := extend(vocabularies["ConfigGroup"], map[string]string{"group": "external_entity_id", "network": "network", "on_budget_breach": "on_budget_breach"})
		words["quota"] = word{"quota", "limits", true}
		return words
	}()
	networkWords   = extend(nil, map[string]string{"ip_rate_limit": "rpm"})
	breachWords    = extend(nil, map[string]string{"threshold_pct": "threshold_pct", "action": "action"})
	burstWords     = extend(vocabularies["Burst"], map[string]string{"enabled": "enabled"})
	alertWords     = extend(vocabularies["Alerts"], map[string]string{"thresholds": "thresholds"})
	thresholdWords = func() vocabulary {
		names := map[string]string{"budget": "budget"}
		for name := range shorthand {
			names[name+"_utilization"] = name
		}
		return extend(nil, names)
	}()
)

// extend returns a vocabulary with more names, which are given with their meanings.
func extend(base vocabulary, more map[string]string) vocabulary {
	words := vocabulary{}
	maps.Copy(words, base)
	for name, field := range more {
		words[fold(name)] = word{name: name, field: field}
	}
	return words
}

func isOneGroup(root *yaml.Node) bool {
	all, _ := pairs(root, "", exactly)
	return slices.ContainsFunc(all, func(p pair) bool { return fold(p.key.Value) == "group" && p.value.Kind == yaml.ScalarNode })
}

// oneGroup reads a one-group file.
func (f *File) oneGroup(root *yaml.Node) error {
	const path = "config.groups[0]"
	all, err := members(oneGroupWords, "The file", root)
	if err != nil {
		return err
	}
	group := &weirv1.ConfigGroup{Standalone: new(true), KeepModels: new(true)}
	f.Config.Groups = append(f.Config.Groups, group)
	f.places[path], f.places[path+".standalone"] = place{root.Line, "group"}, place{root.Line, "The file"}
	f.places[path+".models"] = place{root.Line, "The group"}
	var usual, thresholds []member
	for _, one := range all {
		next := []member{one}
		switch one.field {
		case "parent", "groups":
			err = mistake(one.key, "%s does not belong in a file for one group, which leaves the tree as it is. Use a file that starts with \"groups:\".", one.name)
		case "models":
			if !isNull(one.value) {
				group.KeepModels = nil
			}
		case "network":
			next, err = network(one)
		case "on_budget_breach":
			next, err = budgetBreach(one)
		case "burst":
			next, err = switchedBurst(one)
		case "alerts":
			next, thresholds, err = splitAlerts(one)
		}
		if err != nil {
			return err
		}
		usual = append(usual, next...)
	}
	if err := f.fill(group.ProtoReflect(), path, usual); err != nil {
		return err
	}
	for _, threshold := range thresholds {
		if err := f.alertAt(group.Policy.GetLimits(), path+".policy.limits", threshold); err != nil {
			return err
		}
	}
	return nil
}

// mappingOf returns a mapping of some members, at the line of the member that it replaces.
func mappingOf(old member, all []member) *yaml.Node {
	node := &yaml.Node{Kind: yaml.MappingNode, Line: old.value.Line}
	for _, one := range all {
		node.Content = append(node.Content, one.key, one.value)
	}
	return node
}

// take removes the member with a meaning, and returns it or nil.
func take(all []member, field string) ([]member, *member) {
	i := slices.IndexFunc(all, func(m member) bool { return m.field == field })
	if i < 0 {
		return all, nil
	}
	found := all[i]
	return slices.Delete(all, i, i+1), &found
}

// section reads a member's mapping. A blank one was most likely meant to have the next lines under it.
func section(words vocabulary, one member) ([]member, error) {
	if isNull(one.value) && one.value.Value == "" {
		return nil, mistake(one.key, "%s needs a value.", one.name)
	}
	return members(words, one.name, one.value)
}

func network(one member) ([]member, error) {
	all, err := section(networkWords, one)
	if err != nil || len(all) == 0 {
		return nil, err
	}
	all[0].key = &yaml.Node{Kind: yaml.ScalarNode, Value: all[0].field, Line: all[0].key.Line}
	return []member{{word{one.name, "ip_limits", true}, pair{one.key, mappingOf(one, all)}}}, nil
}

func budgetBreach(one member) ([]member, error) {
	all, err := section(breachWords, one)
	if err != nil || isNull(one.value) {
		return nil, err
	}
	all, percent := take(all, "threshold_pct")
	if percent != nil {
		value, err := scalar(fieldOf(new(weirv1.Brake).ProtoReflect(), "at_percent"), percent.name, percent.value)
		if err != nil {
			return nil, err
		}
		if value.Int() != 100 {
			return nil, mistake(percent.key, "threshold_pct must be 100, since the action is taken once the budget is spent. To act sooner, lower the budget or add a brake.")
		}
	}
	if len(all) == 0 {
		return nil, mistake(one.key, "%s needs an action.", one.name)
	}
	action := *all[0].value
	if fold(action.Value) == fold("reject_writes_only") {
		action.Value = "reject_writes"
	}
	return []member{{word{"action", "on_budget_exceeded", true}, pair{all[0].key, &action}}}, nil
}

// switchedBurst drops a burst that is not enabled.
func switchedBurst(one member) ([]member, error) {
	all, err := section(burstWords, one)
	all, enabled := take(all, "enabled")
	if err != nil || enabled == nil {
		return []member{one}, err
	}
	on, err := scalar(fieldOf(new(weirv1.Limit).ProtoReflect(), "soft"), enabled.name, enabled.value)
	if err != nil || !on.Bool() {
		return nil, err
	}
	one.value = mappingOf(one, all)
	return []member{one}, nil
}

func splitAlerts(one member) (rest, thresholds []member, err error) {
	all, err := section(alertWords, one)
	all, found := take(all, "thresholds")
	if err != nil || found == nil {
		return []member{one}, nil, err
	}
	if len(all) > 0 {
		one.value = mappingOf(one, all)
		rest = []member{one}
	}
	thresholds, err = section(thresholdWords, *found)
	return rest, thresholds, err
}

// alertAt puts a threshold's percentages on the limits that it names. "budget" names the hard budgets, or
// the soft ones if there is no other.
func (f *File) alertAt(limits []*weirv1.Limit, path string, threshold member) error {
	isBudget := func(l *weirv1.Limit) bool { return l.Type == weirv1.LimitType_LIMIT_TYPE_COST }
	hard, found := slices.ContainsFunc(limits, func(l *weirv1.Limit) bool { return isBudget(l) && !l.Soft }), false
	for i, limit := range limits {
		if LimitName(limit) != threshold.field && (threshold.field != "budget" || !isBudget(limit) || limit.Soft == hard) {
			continue
		}
		found = true
		percents := member{word{name: threshold.name, field: "alert_at_percent"}, threshold.pair}
		if err := f.field(limit.ProtoReflect(), fieldOf(limit.ProtoReflect(), percents.field), fmt.Sprintf("%s[%d]", path, i), percents); err != nil {
			return err
		}
	}
	if !found {
		return mistake(threshold.key, "%s has nothing to watch: quota has no %s.", threshold.name, strings.TrimSuffix(threshold.name, "_utilization"))
	}
	return nil
}
