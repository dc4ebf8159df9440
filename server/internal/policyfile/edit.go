package policyfile

import (
	"fmt"
	"slices"
	"strings"

	"go.yaml.in/yaml/v4"

	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
)

// Edit returns a policy, which may be nil, with some of its shorthand names removed and others set.
// A setting is NAME=VALUE, with the value in YAML. A new size for a limit keeps its other options.
// The File serves to Locate a refusal of a field under "policy".
func Edit(policy *weirv1.Policy, set, unset []string) (*weirv1.Policy, *File, error) {
	words := wordsOf(policy)
	all, err := members(words, "policy", encode(policy.ProtoReflect()))
	if err != nil {
		return nil, nil, err
	}
	find := func(name string) (word, int, error) {
		w, known := words[fold(name)]
		if !known {
			return w, 0, &Mistake{0, fmt.Sprintf("%s is not a known name; did you mean %q?", quote(name), words.nearest(name))}
		}
		return w, slices.IndexFunc(all, func(m member) bool { return limitNamed(m.field, all) == limitNamed(w.field, all) }), nil
	}
	for _, name := range unset {
		_, i, err := find(name)
		if err != nil {
			return nil, nil, err
		}
		if i >= 0 {
			all = slices.Delete(all, i, i+1)
		}
	}
	for _, setting := range set {
		name, text, _ := strings.Cut(setting, "=")
		w, i, err := find(name)
		if err != nil {
			return nil, nil, err
		}
		value, err := parseYAML([]byte(text))
		if err != nil {
			return nil, nil, err
		}
		_, isLimit := limitWords[fold(w.field)]
		switch {
		case value == nil:
			return nil, nil, &Mistake{0, fmt.Sprintf("%s needs a value, as in rpm=600.", w.name)}
		case i < 0:
			all = append(all, member{w, pair{plain(name), value}})
		case isLimit && value.Kind == yaml.ScalarNode && all[i].value.Kind == yaml.MappingNode:
			// encode writes a limit's size first.
			all[i].value.Content[1] = value
		default:
			all[i].value = value
		}
	}
	edited, file := &weirv1.Policy{}, &File{places: map[string]place{}}
	return edited, file, file.fill(edited.ProtoReflect(), "policy", all)
}
