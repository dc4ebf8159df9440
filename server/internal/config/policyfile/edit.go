package policyfile

import (
	"fmt"
	"slices"
	"strings"

	"go.yaml.in/yaml/v4"
	"google.golang.org/protobuf/proto"

	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
)

// Part is what can be edited.
type Part interface {
	*weirv1.Policy | *weirv1.Price
	proto.Message
}

// examples has a setting for each part that can be edited.
var examples = map[string]string{"policy": "rpm=600", "price": "input=2.5"}

// Edit returns a policy or a price, which may be nil, with some of its shorthand names removed and
// others set. A setting is NAME=VALUE, with the value in YAML. A new size for a limit keeps its other
// options. The File serves to Locate a refusal of a field under "policy" or "price".
func Edit[M Part](part M, set, unset []string) (M, *File, error) {
	words, path := wordsOf(part), strings.ToLower(string(part.ProtoReflect().Descriptor().Name()))
	all, err := members(words, path, encode(part.ProtoReflect()))
	if err != nil {
		return nil, nil, err
	}
	find := func(name string) (word, int, error) {
		w, known := words[fold(name)]
		if !known {
			return w, 0, &Mistake{Message: fmt.Sprintf("%s is not a known name; did you mean %q?", quote(name), words.nearest(name))}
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
			return nil, nil, &Mistake{Message: fmt.Sprintf("%s needs a value, as in %s.", w.name, examples[path])}
		case i < 0:
			all = append(all, member{w, pair{plain(name), value}})
		case isLimit && value.Kind == yaml.ScalarNode && all[i].value.Kind == yaml.MappingNode:
			// encode writes a limit's size first.
			all[i].value.Content[1] = value
		default:
			all[i].value = value
		}
	}
	edited, file := part.ProtoReflect().New(), &File{places: map[string]place{}}
	return edited.Interface().(M), file, file.fill(edited, path, all)
}
