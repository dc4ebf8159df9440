package main

import (
	"regexp"
	"strings"

	"google.golang.org/protobuf/reflect/protoreflect"

	"github.com/weir-limits/weir/server/internal/base/wirejson"
)

// schemas has the named schemas that have been referred to so far.
type schemas map[string]*schema

// A message has one schema for requests and another for replies, which differ in what may be left out.
type direction bool

const (
	taken direction = true
	sent  direction = false

	inputSuffix    = "Input"
	warningsSuffix = "WithWarnings"
)

// A field's comment marks it with one of these sentences.
var (
	isRequired   = regexp.MustCompile(`(^|\. )Required\.`).MatchString
	isOutputOnly = regexp.MustCompile(`(^|\. )Output only\.`).MatchString
)

func commentOf(d protoreflect.Descriptor) string {
	return strings.Join(strings.Fields(d.ParentFile().SourceLocations().ByDescriptor(d).LeadingComments), " ")
}

func (all schemas) message(m protoreflect.MessageDescriptor, way direction) *schema {
	name := string(m.Name())
	switch {
	case m.FullName() == "google.protobuf.Timestamp":
		return &schema{Type: "string", Format: "date-time"}
	case m.FullName() == "google.protobuf.Struct":
		return &schema{Type: "object"}
	case m.FullName() == "google.protobuf.FieldMask":
		return &schema{Type: "string", Pattern: `^[a-zA-Z.,]*$`}
	case way == sent && wirejson.IsBareList(m):
		return all.field(m.Fields().Get(0), way)
	case way == taken && !strings.HasSuffix(name, "Request"):
		name += inputSuffix
	}
	if all[name] == nil {
		all[name] = &schema{Type: "object", Description: commentOf(m)}
		if way == taken {
			// A reply's schema stays open, since a later release may add to it.
			all[name].Others = false
		}
		all.addFields(all[name], m, way)
	}
	return ref(name)
}

// withWarnings returns the schema of a resource that has a write's warnings among its fields.
func (all schemas) withWarnings(resource protoreflect.MessageDescriptor, warnings protoreflect.FieldDescriptor) *schema {
	name, s := string(resource.Name())+warningsSuffix, &schema{Type: "object", Description: commentOf(resource)}
	all.addFields(s, resource, sent)
	s.Properties.add(string(warnings.Name()), all.field(warnings, sent))
	all[name] = s
	return ref(name)
}

func (all schemas) addFields(object *schema, m protoreflect.MessageDescriptor, way direction) {
	isPatch := m.Fields().ByName("update_mask") != nil
	for i := range m.Fields().Len() {
		field := m.Fields().Get(i)
		s, comment := all.field(field, way), commentOf(field)
		required, nullable := wirejson.ShowsZero(field) || wirejson.ShowsNull(field), wirejson.ShowsNull(field)
		if way == taken {
			required, s.ReadOnly = isRequired(comment), isOutputOnly(comment)
			// In a patch null clears a field. Elsewhere it is the same as leaving the field out.
			nullable = isPatch && field.HasPresence() || field.HasOptionalKeyword() && !required
		}
		if nullable {
			s = orNull(s)
		}
		if required {
			object.Required = append(object.Required, string(field.Name()))
		}
		if wirejson.HasTwins(field) {
			all.addTwins(field.Message())
		}
		s.Description = comment
		object.Properties.add(string(field.Name()), s)
	}
}

// addTwins adds the camelCase names to a reply's schema and to those inside it. They are patterns, which generators
// of clients pass over. As properties, they would give a generated type each field twice under one name.
func (all schemas) addTwins(m protoreflect.MessageDescriptor) {
	object := all[string(m.Name())]
	if object == nil || object.Patterned != nil {
		return
	}
	for i := range m.Fields().Len() {
		field := m.Fields().Get(i)
		if name := string(field.Name()); name != field.JSONName() {
			twin := *object.Properties.get(name)
			twin.Description = "In the list of billing events, a copy of " + name + "."
			object.Patterned.add("^"+field.JSONName()+"$", &twin)
		}
		if field.Message() != nil {
			all.addTwins(field.Message())
		}
	}
}

func orNull(s *schema) *schema {
	if s.Ref != "" {
		return &schema{AnyOf: []*schema{s, {Type: "null"}}}
	}
	s.Type = []any{s.Type, "null"}
	return s
}

func (all schemas) field(field protoreflect.FieldDescriptor, way direction) *schema {
	switch {
	case field.IsMap():
		return &schema{Type: "object", Others: all.value(field.MapValue(), way)}
	case field.IsList():
		return &schema{Type: "array", Items: all.value(field, way)}
	}
	return all.value(field, way)
}

func (all schemas) value(field protoreflect.FieldDescriptor, way direction) *schema {
	switch kind := field.Kind(); kind {
	case protoreflect.MessageKind:
		return all.message(field.Message(), way)
	case protoreflect.EnumKind:
		return all.enum(field.Enum())
	case protoreflect.BoolKind:
		return &schema{Type: "boolean"}
	case protoreflect.Int32Kind, protoreflect.Int64Kind:
		return &schema{Type: "integer", Format: kind.String()}
	case protoreflect.DoubleKind:
		return &schema{Type: "number", Format: "double"}
	case protoreflect.StringKind:
		return &schema{Type: "string"}
	}
	panic("wirejson cannot write the type of " + field.FullName())
}

// enum leaves out the unspecified value, for which the field itself is left out.
func (all schemas) enum(enum protoreflect.EnumDescriptor) *schema {
	s := &schema{Type: "string", Description: commentOf(enum)}
	for i := 1; i < enum.Values().Len(); i++ {
		value := enum.Values().Get(i)
		s.Enum = append(s.Enum, wirejson.BareName(value))
		if comment := commentOf(value); comment != "" {
			s.Description += "\n- " + wirejson.BareName(value) + ": " + comment
		}
	}
	all[string(enum.Name())] = s
	return ref(string(enum.Name()))
}
