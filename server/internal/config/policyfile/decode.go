package policyfile

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"go.yaml.in/yaml/v4"
	"google.golang.org/protobuf/reflect/protoreflect"

	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
)

// member is a pair whose key has been understood.
type member struct {
	word
	pair
}

func (m member) place() place { return place{m.key.Line, m.name} }

// members reads a mapping in a vocabulary. The members of "policy", "metadata" and "hierarchy" are
// listed as if they stood in the mapping itself, where they may also be written.
func members(words vocabulary, what string, node *yaml.Node) (all []member, err error) {
	found, err := pairs(node, what, words.meaning)
	if err != nil {
		return nil, err
	}
	lines := map[string]int{}
	for _, p := range found {
		w, known := words[fold(p.key.Value)]
		next := []member{{w, p}}
		switch {
		case !known && strings.HasPrefix(strings.ToLower(p.key.Value), "x-"):
			continue
		case !known && p.key.Value != "" && strings.Trim(p.key.Value, "0123456789") == "":
			err = mistake(p.key, "A comma splits a number here; write 60_000, not 60,000.")
		case !known && words["price"].field != "" && vocabularies["Price"][fold(p.key.Value)].field != "":
			err = mistake(p.key, "%s belongs in a price, as in price: {input: 1, output: 4}.", quote(p.key.Value))
		case !known:
			err = mistake(p.key, "%s is not a known name here; did you mean %q?", quote(p.key.Value), words.nearest(p.key.Value))
		case w.field == "policy" && p.value.Kind == yaml.MappingNode && len(p.value.Content) == 0:
			// It stays a member, so that the entry has an empty policy and not none.
		case w.field == "policy":
			next, err = members(vocabularies["Policy"], w.name, p.value)
			for i := range next {
				next[i].inPolicy = true
			}
		case w.field == "metadata" || w.field == "hierarchy":
			next, err = members(words, w.name, p.value)
		}
		if err != nil {
			return nil, err
		}
		for _, m := range next {
			if first, repeated := lines[m.field]; repeated {
				return nil, mistake(m.key, "%s is given twice; it is also on line %d.", quote(m.key.Value), first)
			}
			all, lines[m.field] = append(all, m), m.key.Line
		}
	}
	return all, nil
}

// message reads a mapping into a message, whose path in the request is given.
func (f *File) message(m protoreflect.Message, path string, node *yaml.Node) error {
	all, err := members(wordsOf(m.Interface()), cmp.Or(f.places[path].name, "The file"), node)
	if err != nil {
		return err
	}
	if err := f.fill(m, path, all); err != nil {
		return err
	}
	switch entry := m.Interface().(type) {
	case *weirv1.ConfigGroup:
		return f.finishGroup(entry, path, all)
	case *weirv1.ConfigKey:
		// An export in JSON has an empty list for every key without one. It has prefixes, and no YAML style.
		if _, list := take(all, "models"); list != nil && list.value.Kind == yaml.SequenceNode && len(entry.Models) == 0 && (entry.Prefix == nil || list.value.Style != 0) {
			f.EmptyKeyModels = append(f.EmptyKeyModels, path)
		}
	}
	return nil
}

func (f *File) fill(m protoreflect.Message, path string, all []member) (err error) {
	var ofPolicy []member
	for _, one := range all {
		_, isLimit := limitWords[fold(one.field)]
		switch field := fieldOf(m, one.field); {
		case one.inPolicy:
			one.inPolicy = false
			ofPolicy = append(ofPolicy, one)
		case isLimit:
			err = f.shortLimit(m, nil, path, one, all)
		case one.field == "schedule" || one.field == "holidays":
			err = f.schedule(m.Interface().(*weirv1.Policy), path+".schedule", one)
		case field != nil:
			err = f.field(m, field, path, one)
		}
		if err != nil {
			return err
		}
	}
	if len(ofPolicy) == 0 {
		return nil
	}
	f.places[path+".policy"] = place{f.places[path].line, "policy"}
	return f.fill(m.Mutable(fieldOf(m, "policy")).Message(), path+".policy", ofPolicy)
}

// finishGroup reads the groups that are nested in a group. They follow it in the flat list.
func (f *File) finishGroup(group *weirv1.ConfigGroup, path string, all []member) error {
	at := f.places[path]
	if group.ExternalEntityId == "" {
		return &Mistake{Line: at.line, Message: "A group needs an id."}
	}
	if !slices.ContainsFunc(all, func(m member) bool { return m.field == "models" && !isNull(m.value) }) {
		return &Mistake{Line: at.line, Message: fmt.Sprintf(`The group %s needs models, since access is not inherited: list them, or write ["*"] for any or [] for none.`, quote(group.ExternalEntityId))}
	}
	i := slices.IndexFunc(all, func(m member) bool { return m.field == "groups" })
	if i < 0 {
		return nil
	}
	config := f.Config.ProtoReflect()
	return f.entries(config, fieldOf(config, "groups"), "config.groups", all[i], func(child protoreflect.Message) {
		child.Interface().(*weirv1.ConfigGroup).Parent = &group.ExternalEntityId
	})
}

func (f *File) field(m protoreflect.Message, field protoreflect.FieldDescriptor, holder string, one member) error {
	path := holder + "." + one.field
	f.places[path] = one.place()
	switch {
	case isNull(one.value) && (one.value.Value != "" || nameFieldOf(field) != ""):
		// A written null is the API's "not set", and a collection may have all of its entries commented out.
		return nil
	case isNull(one.value):
		// What follows a blank was most likely meant to be indented under it.
		return mistake(one.key, "%s needs a value.", one.name)
	case field.IsMap():
		return f.mapping(m.Mutable(field).Map(), field.MapValue(), path, one)
	case isLimitList(field) && one.value.Kind != yaml.SequenceNode:
		return f.shortLimits(m, field, holder, one)
	case field.IsList() && !IsScalar(field):
		return f.entries(m, field, path, one, nil)
	case field.IsList():
		for i, item := range items(one.value) {
			value, err := scalar(field, one.name, item)
			if err != nil {
				return err
			}
			m.Mutable(field).List().Append(value)
			f.places[fmt.Sprintf("%s[%d]", path, i)] = place{item.Line, one.name}
		}
		return nil
	case !IsScalar(field):
		return f.message(m.Mutable(field).Message(), path, one.value)
	}
	value, err := scalar(field, one.name, one.value)
	if err != nil {
		return err
	}
	if m.Has(field) && !m.Get(field).Equal(value) {
		return mistake(one.key, "%s must be left out, since the name or place of its entry makes it %s.", one.name, quote(Text(field, m.Get(field))))
	}
	m.Set(field, value)
	return nil
}

// entries adds to a list of messages. prepare, if set, sees each before it is read.
func (f *File) entries(m protoreflect.Message, field protoreflect.FieldDescriptor, path string, one member, prepare func(protoreflect.Message)) (err error) {
	nameField := nameFieldOf(field)
	named := nameField != ""
	var all []pair
	if named && (one.value.Kind == yaml.MappingNode || isNull(one.value)) {
		if all, err = pairs(one.value, one.name, exactly); err != nil {
			return err
		}
	} else {
		for _, item := range items(one.value) {
			all = append(all, listed(item, named))
		}
	}
	list := m.Mutable(field).List()
	for _, p := range all {
		at, entry := fmt.Sprintf("%s[%d]", path, list.Len()), list.AppendMutable().Message()
		f.places[at] = place{cmp.Or(p.key, p.value).Line, one.name}
		if p.key != nil {
			name, err := scalar(fieldOf(entry, nameField), "A name in "+one.name, p.key)
			if err != nil {
				return err
			}
			entry.Set(fieldOf(entry, nameField), name)
			f.places[at] = place{p.key.Line, quote(p.key.Value)}
			f.places[at+"."+nameField] = place{p.key.Line, "A name in " + one.name}
		}
		if prepare != nil {
			prepare(entry)
		}
		if err := f.message(entry, at, p.value); err != nil {
			return err
		}
	}
	return nil
}

// listed returns an item of a list as a name and a body. It has a name if it is nothing else.
func listed(item *yaml.Node, named bool) pair {
	if named && item.Kind == yaml.ScalarNode {
		return pair{item, &yaml.Node{Kind: yaml.ScalarNode}}
	}
	return pair{nil, item}
}

// mapping reads a map: a policy's tiers, or a price's fees.
func (f *File) mapping(into protoreflect.Map, value protoreflect.FieldDescriptor, path string, one member) error {
	all, err := pairs(one.value, one.name, exactly)
	for i := 0; err == nil && i < len(all); i++ {
		name := all[i].key
		at, key := path+"."+name.Value, protoreflect.ValueOfString(name.Value).MapKey()
		f.places[at] = place{name.Line, quote(name.Value)}
		if !IsScalar(value) {
			err = f.message(into.Mutable(key).Message(), at, all[i].value)
			continue
		}
		var read protoreflect.Value
		if read, err = scalar(value, quote(name.Value), all[i].value); err == nil {
			into.Set(key, read)
		}
	}
	return err
}
