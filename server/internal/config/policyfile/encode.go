package policyfile

import (
	"bytes"
	"errors"
	"regexp"
	"slices"
	"strings"

	"go.yaml.in/yaml/v4"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protoreflect"

	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
	"github.com/weir-limits/weir/server/internal/base/spelling"
)

// Format writes a config as YAML in shorthand, with each group nested in its parent.
func Format(config *weirv1.Config) ([]byte, error) {
	root, roots := mapping(), mapping()
	root.Content = append(root.Content, plain("groups"), roots)
	bodies := map[string]*yaml.Node{}
	children := map[string]*yaml.Node{"": roots}
	for _, group := range config.Groups {
		body := encode(group.ProtoReflect(), "external_entity_id", "parent")
		parent := group.GetParent()
		if children[parent] == nil {
			if bodies[parent] == nil {
				return nil, errors.New("the config lists a group before its parent")
			}
			children[parent] = mapping()
			put(bodies[parent], "groups", children[parent])
		}
		children[parent].Content = append(children[parent].Content, text(group.ExternalEntityId), body)
		bodies[group.ExternalEntityId] = body
	}
	root.Content = append(root.Content, encode(config.ProtoReflect(), "groups").Content...)
	return dump(root)
}

// FormatPart writes a policy or a price as YAML in shorthand.
func FormatPart(part proto.Message) ([]byte, error) { return dump(encode(part.ProtoReflect())) }

func dump(root *yaml.Node) ([]byte, error) {
	var out bytes.Buffer
	dumper, err := yaml.NewDumper(&out, yaml.WithIndent(2), yaml.WithCompactSeqIndent(false), yaml.WithLineWidth(-1))
	if err != nil {
		return nil, err
	}
	err = errors.Join(dumper.Dump(root), dumper.Close())
	return out.Bytes(), err
}

func mapping() *yaml.Node { return &yaml.Node{Kind: yaml.MappingNode} }

func plain(value string) *yaml.Node { return &yaml.Node{Kind: yaml.ScalarNode, Value: value} }

func put(into *yaml.Node, name string, value *yaml.Node) {
	into.Content = append(into.Content, plain(name), value)
}

var simpleText = regexp.MustCompile(`^[A-Za-z]([\w./ -]*[\w./-])?$`)

// text quotes all but the plainest words, so that any YAML reader takes them as text.
func text(value string) *yaml.Node {
	node := plain(value)
	if _, isTruth := truths[strings.ToLower(value)]; isTruth || isNull(node) || !simpleText.MatchString(value) {
		node.Style = yaml.DoubleQuotedStyle
	}
	return node
}

// compact puts a collection on one line if it is short and holds no mapping.
func compact(node *yaml.Node) *yaml.Node {
	if len(node.Content) <= 8 && !slices.ContainsFunc(node.Content, func(n *yaml.Node) bool { return n.Kind == yaml.MappingNode }) {
		node.Style = yaml.FlowStyle
	}
	return node
}

// FieldName returns the name under which a file is written with a field.
func FieldName(field protoreflect.FieldDescriptor) string {
	if field.Name() == "limit_enforcement" {
		return "mode"
	}
	return strings.TrimSuffix(string(field.Name()), perMillion)
}

func encode(m protoreflect.Message, skip ...string) *yaml.Node {
	node, fields := mapping(), m.Descriptor().Fields()
	for i := range fields.Len() {
		field := fields.Get(i)
		name, value := string(field.Name()), m.Get(field)
		required := field.FullName() == "weir.v1.ConfigGroup.models"
		switch {
		case slices.Contains(skip, name) || !m.Has(field) && !required:
		case name == "policy" && NeedsEmptyPolicy(m.Interface()):
			put(node, name, compact(mapping()))
		case name == "policy" || IsInline(field):
			node.Content = append(node.Content, encodeField(field, value).Content...)
		default:
			put(node, FieldName(field), encodeField(field, value))
		}
	}
	return node
}

func encodeField(field protoreflect.FieldDescriptor, value protoreflect.Value) *yaml.Node {
	switch {
	case field.IsMap():
		node := mapping()
		for _, key := range Keys(value.Map()) {
			node.Content = append(node.Content, text(key.String()), encodeValue(field.MapValue(), value.Map().Get(key)))
		}
		return compact(node)
	case !field.IsList():
		return encodeValue(field, value)
	case isLimitList(field):
		return encodeLimits(value.List())
	// Keys may share a name, or have none, so they stay a list.
	case nameFieldOf(field) != "" && field.Name() != "keys":
		return encodeByName(value.List(), nameFieldOf(field))
	}
	node := &yaml.Node{Kind: yaml.SequenceNode}
	for i := range value.List().Len() {
		node.Content = append(node.Content, encodeValue(field, value.List().Get(i)))
	}
	return compact(node)
}

func encodeValue(field protoreflect.FieldDescriptor, value protoreflect.Value) *yaml.Node {
	switch {
	case !IsScalar(field):
		return compact(encode(value.Message()))
	case field.Kind() == protoreflect.MessageKind || field.Kind() == protoreflect.StringKind && !spelling.IsDollars(field):
		return text(Text(field, value))
	}
	return plain(Text(field, value))
}

// encodeByName writes a mapping by name, or a list of the names if no entry has more.
func encodeByName(list protoreflect.List, nameField string) *yaml.Node {
	node, names := mapping(), &yaml.Node{Kind: yaml.SequenceNode}
	for i := range list.Len() {
		entry := list.Get(i).Message()
		name, body := text(entry.Get(fieldOf(entry, nameField)).String()), compact(encode(entry, nameField))
		if _, isProvider := entry.Interface().(*weirv1.IdentityProvider); isProvider {
			// Its URLs and mappings are too long for one line.
			body.Style = 0
		}
		if node.Content = append(node.Content, name, body); len(body.Content) == 0 {
			names.Content = append(names.Content, name)
		}
	}
	if len(names.Content) == list.Len() {
		return compact(names)
	}
	return node
}

func encodeLimits(list protoreflect.List) *yaml.Node {
	node := mapping()
	for i := range list.Len() {
		limit := list.Get(i).Message()
		body := compact(encode(limit, "type", "unit", "soft"))
		if onlyAmount := len(body.Content) == 2; onlyAmount {
			body = body.Content[1]
		}
		put(node, LimitName(limit.Interface().(*weirv1.Limit)), body)
	}
	return compact(node)
}
