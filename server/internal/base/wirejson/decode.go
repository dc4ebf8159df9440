// Package wirejson reads and writes the JSON of the API from the descriptors of its messages.
// Reading is strict about names and lenient about spelling, and an error names the bad field.
package wirejson

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"

	"github.com/go-json-experiment/json/jsontext"
	"google.golang.org/protobuf/encoding/protojson"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protoreflect"
	"google.golang.org/protobuf/types/known/fieldmaskpb"

	"github.com/weir-limits/weir/server/internal/base/fault"
	"github.com/weir-limits/weir/server/internal/base/spelling"
)

const (
	maskField = "update_mask"
	// maxNesting bounds free-form JSON, such as a Settle's metadata.
	maxNesting = 32
	// MaxItems bounds the items of all lists in a body, each of which takes far more memory than bytes.
	MaxItems = 500_000
)

// Unmarshal reads a JSON object into a message. An empty body is an empty object, and null leaves
// a field unset. If the message has an update_mask and the body does not, the mask is made from the
// body's keys.
func Unmarshal(data []byte, message proto.Message) error {
	data = bytes.TrimSpace(bytes.TrimPrefix(data, []byte("\xef\xbb\xbf")))
	if len(data) == 0 {
		return nil
	}
	m := message.ProtoReflect()
	mask := m.Descriptor().Fields().ByName(maskField)
	d := &decoder{Decoder: jsontext.NewDecoder(bytes.NewBuffer(data)), masking: mask != nil}
	if d.PeekKind() != '{' {
		return malformed("", "The body must be a JSON object.")
	}
	if err := d.message(m, ""); err != nil {
		return err
	}
	if _, err := d.ReadToken(); !errors.Is(err, io.EOF) {
		return malformed("", "The body must hold nothing after its JSON object.")
	}
	if mask != nil && !m.Has(mask) && len(d.given) > 0 {
		m.Set(mask, protoreflect.ValueOfMessage((&fieldmaskpb.FieldMask{Paths: d.given}).ProtoReflect()))
	}
	return nil
}

func malformed(param, message string) error {
	return &fault.Error{Kind: fault.Invalid, Code: "invalid_json", Param: param, Message: message}
}

type decoder struct {
	*jsontext.Decoder
	masking bool
	given   []string
	items   int
}

// syntax explains the parser's error without quoting the input, which may hold a secret.
func syntax(path string, err error) error {
	cause, ok := errors.AsType[*jsontext.SyntacticError](err)
	switch {
	case errors.Is(err, jsontext.ErrDuplicateName):
		return fault.Field(join(path, cause.JSONPointer.LastToken()), "is given twice")
	case ok && path != "":
		return malformed(path, fmt.Sprintf("The body is not valid JSON in UTF-8, in %s at byte %d.", path, cause.ByteOffset))
	case ok:
		return malformed("", fmt.Sprintf("The body is not valid JSON in UTF-8, at byte %d.", cause.ByteOffset))
	}
	return malformed(path, "The body is not valid JSON.")
}

func join(path, name string) string {
	if path == "" {
		return name
	}
	return path + "." + name
}

// members calls read for each name of an object.
func (d *decoder) members(path string, read func(name string) error) error {
	return d.container(path, '{', '}', "an object", func(int) error {
		name, err := d.ReadToken()
		if err != nil {
			return syntax(path, err)
		}
		return read(name.String())
	})
}

func (d *decoder) container(path string, open, end jsontext.Kind, noun string, read func(index int) error) error {
	if token, err := d.ReadToken(); err != nil {
		return syntax(path, err)
	} else if token.Kind() != open {
		return fault.Field(path, "must be %s", noun)
	}
	for i := 0; d.PeekKind() != end; i++ {
		if err := read(i); err != nil {
			return err
		}
	}
	_, err := d.ReadToken()
	return err
}

// FieldNamed returns a message's field by its snake_case or camelCase name.
func FieldNamed(message protoreflect.MessageDescriptor, path, name string) (protoreflect.FieldDescriptor, error) {
	if field := message.Fields().ByName(protoreflect.Name(name)); field != nil {
		return field, nil
	}
	if field := message.Fields().ByJSONName(name); field != nil {
		return field, nil
	}
	if len(name) > fault.MaxText {
		name = strings.ToValidUTF8(name[:fault.MaxText], "") + "…"
	}
	refusal := fault.Field(join(path, name), "is not a known field")
	refusal.Code = "unknown_field"
	return nil, refusal
}

func (d *decoder) message(m protoreflect.Message, path string) error {
	var room [16]int
	seen := room[:0]
	return d.members(path, func(name string) error {
		field, err := FieldNamed(m.Descriptor(), path, name)
		if err != nil {
			return err
		}
		at := join(path, string(field.Name()))
		if slices.Contains(seen, field.Index()) {
			return fault.Field(at, "is given twice")
		}
		seen = append(seen, field.Index())

		null := d.PeekKind() == 'n'
		// Metadata is patched field by field. A null list means "as it is", as in Baseten's API.
		if d.masking && (path == "" && at != "metadata" || path == "metadata") && (!null || !field.IsList()) {
			d.given = append(d.given, at)
		}
		if null {
			if _, err := d.ReadToken(); err != nil {
				return syntax(at, err)
			}
			return nil
		}
		return d.field(m, field, at)
	})
}

func (d *decoder) field(m protoreflect.Message, field protoreflect.FieldDescriptor, path string) error {
	switch {
	case field.IsMap():
		entries := m.Mutable(field).Map()
		return d.members(path, func(key string) error {
			value, err := d.value(field.MapValue(), entries.NewValue, join(path, key))
			if err == nil {
				entries.Set(protoreflect.ValueOfString(key).MapKey(), value)
			}
			return err
		})
	case field.IsList():
		list := m.Mutable(field).List()
		return d.container(path, '[', ']', "a list", func(i int) error {
			if d.items++; d.items > MaxItems {
				return &fault.Error{Kind: fault.TooLarge, Code: "body_too_large", Param: path, Message: fmt.Sprintf("The request must hold at most %d items.", MaxItems)}
			}
			value, err := d.value(field, list.NewElement, fmt.Sprintf("%s[%d]", path, i))
			if err == nil {
				list.Append(value)
			}
			return err
		})
	}
	value, err := d.value(field, func() protoreflect.Value { return m.NewField(field) }, path)
	if err == nil {
		m.Set(field, value)
	}
	return err
}

func (d *decoder) value(field protoreflect.FieldDescriptor, fresh func() protoreflect.Value, path string) (protoreflect.Value, error) {
	if message := field.Message(); message != nil && message.FullName() != timestampName {
		value := fresh()
		if message.ParentFile().Package() == "google.protobuf" {
			return value, d.wellKnown(value.Message(), path)
		}
		return value, d.message(value.Message(), path)
	}
	token, err := d.ReadToken()
	if err != nil {
		return protoreflect.Value{}, syntax(path, err)
	}
	if !accepts(field, token.Kind()) {
		return protoreflect.Value{}, fault.Field(path, "must be %s", expected(field))
	}
	return Scalar(field, path, token.String())
}

func accepts(field protoreflect.FieldDescriptor, kind jsontext.Kind) bool {
	switch field.Kind() {
	case protoreflect.BoolKind:
		return kind == 't' || kind == 'f'
	case protoreflect.StringKind:
		// A number's digits are taken as they are written, so dollars stay exact.
		return kind == '"' || kind == '0' && spelling.IsDollars(field)
	case protoreflect.MessageKind:
		return kind == '"'
	}
	return kind == '"' || kind == '0'
}

func (d *decoder) wellKnown(m protoreflect.Message, path string) error {
	raw, err := d.ReadValue()
	if err != nil {
		return syntax(path, err)
	}
	if (protojson.UnmarshalOptions{RecursionLimit: maxNesting}).Unmarshal(raw, m.Interface()) == nil {
		return nil
	}
	if m.Descriptor().Name() == "Struct" {
		return fault.Field(path, "must be an object, nested at most %d deep", maxNesting-2)
	}
	return fault.Field(path, "is not a valid %s", m.Descriptor().Name())
}
