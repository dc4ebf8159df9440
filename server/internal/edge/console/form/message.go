package form

import (
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strings"
	"time"

	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protoreflect"
	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/weir-limits/weir/server/internal/base/fault"
	"github.com/weir-limits/weir/server/internal/base/spelling"
	"github.com/weir-limits/weir/server/internal/base/wirejson"
)

const (
	limitMessage = "weir.v1.Limit"
	// amountField is the one input of a limit that takes both a threshold and a budget.
	amountField = ".threshold"
)

// Of returns the form that saves a message as it is. A map becomes a list of rows with a key and a
// value, and a list of plain values becomes one text.
func Of(message proto.Message) *Form { return &Form{root: *messageNode(message.ProtoReflect())} }

func messageNode(message protoreflect.Message) *node {
	n := &node{}
	for field, value := range message.Range {
		name := string(field.Name())
		if message.Descriptor().FullName() == limitMessage && name == "usd" {
			name = amountField[1:]
		}
		*n.field(name) = *fieldNode(field, value)
	}
	return n
}

func fieldNode(field protoreflect.FieldDescriptor, value protoreflect.Value) *node {
	n := &node{}
	switch {
	case field.IsMap():
		for key, entry := range value.Map().Range {
			n.items = append(n.items, &node{fields: map[string]*node{"key": {text: key.String()}, "value": valueNode(field.MapValue(), entry)}})
		}
		slices.SortFunc(n.items, func(a, b *node) int { return strings.Compare(a.field("key").text, b.field("key").text) })
	case field.IsList():
		var texts []string
		for i := range value.List().Len() {
			if row := valueNode(field, value.List().Get(i)); isMessage(field) {
				n.items = append(n.items, row)
			} else {
				texts = append(texts, row.text)
			}
		}
		if n.text = strings.Join(texts, ", "); field.Kind() == protoreflect.StringKind {
			n.text = strings.Join(texts, "\n")
		}
	default:
		return valueNode(field, value)
	}
	return n
}

func valueNode(field protoreflect.FieldDescriptor, value protoreflect.Value) *node {
	switch {
	case isMessage(field):
		return messageNode(value.Message())
	case field.Message() != nil:
		return &node{text: value.Message().Interface().(*timestamppb.Timestamp).AsTime().Format(time.RFC3339Nano)}
	case field.Enum() != nil && field.Enum().Values().ByNumber(value.Enum()) != nil:
		return &node{text: wirejson.BareName(field.Enum().Values().ByNumber(value.Enum()))}
	}
	return &node{text: fmt.Sprint(value.Interface())}
}

// isMessage reports whether a field has fields of its own. A timestamp is one text.
func isMessage(field protoreflect.FieldDescriptor) bool {
	return field.Message() != nil && field.Message().FullName() != "google.protobuf.Timestamp"
}

// Decode fills an empty message. A blank text leaves its field unset, and so does a message with
// nothing in it.
func (f *Form) Decode(message proto.Message) error {
	f.renamed = map[string]string{}
	return f.decodeMessage(&f.root, message.ProtoReflect(), "")
}

func (f *Form) decodeMessage(n *node, message protoreflect.Message, path string) error {
	fields := n.fields
	if message.Descriptor().FullName() == limitMessage {
		fields = limitFields(n)
	}
	for _, name := range slices.Sorted(maps.Keys(fields)) {
		if !fields[name].filled() {
			continue
		}
		field, err := wirejson.FieldNamed(message.Descriptor(), path, name)
		if err == nil {
			err = f.decodeField(fields[name], message, field, join(path, name))
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// limitFields reads a limit's row by its type: the amount of a budget is in dollars, and
// concurrency has no unit, whatever the menu that the page hides for it says.
func limitFields(row *node) map[string]*node {
	kind, amount := row.field("type").text, row.field(amountField[1:])
	fields := maps.Clone(row.fields)
	switch kind {
	case "COST":
		delete(fields, amountField[1:])
		fields["usd"] = &node{text: amount.text}
	case "CONCURRENT_REQUEST":
		delete(fields, "unit")
	}
	return fields
}

func (f *Form) decodeField(n *node, message protoreflect.Message, field protoreflect.FieldDescriptor, path string) error {
	switch {
	case field.IsMap():
		return f.decodeMap(n, message.Mutable(field).Map(), field, path)
	case field.IsList():
		list, rows := message.Mutable(field).List(), n.items
		if !isMessage(field) {
			rows = split(n.text, field.Kind() == protoreflect.StringKind)
		}
		for i, row := range rows {
			value, err := f.decodeValue(row, list.NewElement(), field, item(path, i))
			if err != nil {
				return err
			}
			list.Append(value)
		}
		return nil
	}
	value, err := f.decodeValue(n, message.NewField(field), field, path)
	if err == nil {
		message.Set(field, value)
	}
	return err
}

func (f *Form) decodeMap(n *node, entries protoreflect.Map, field protoreflect.FieldDescriptor, path string) error {
	for i, row := range n.items {
		at, name := item(path, i), row.field("key").text
		key := protoreflect.ValueOfString(name).MapKey()
		if err := fault.RequiredText(at+".key", name); err != nil {
			return err
		}
		if entries.Has(key) {
			return fault.Taken(at+".key", name)
		}
		value, err := f.decodeValue(row.field("value"), entries.NewValue(), field.MapValue(), at+".value")
		if err != nil {
			return err
		}
		entries.Set(key, value)
		f.renamed[join(path, name)] = at + ".value"
	}
	return nil
}

var decimals = regexp.MustCompile(`\.\d{1,9}$`)

// decodeValue reads one value. A message is read into empty.
func (f *Form) decodeValue(n *node, empty protoreflect.Value, field protoreflect.FieldDescriptor, path string) (protoreflect.Value, error) {
	if isMessage(field) {
		return empty, f.decodeMessage(n, empty.Message(), path)
	}
	text, err := spelling.Field(field, n.text)
	if err != nil {
		return empty, fault.Field(path, "%v", err)
	}
	if field.Kind() != protoreflect.StringKind {
		text = strings.TrimSpace(text)
	} else if cents := decimals.FindString(n.text); cents != "" && text != n.text && strings.HasSuffix(cents, "0") {
		// Money keeps its trailing zeros, so that saving a form changes nothing that was left alone.
		text, _, _ = strings.Cut(text, ".")
		text += cents
	}
	return wirejson.Scalar(field, path, text)
}

// split reads a list of plain values. Names take a line each, since they may hold commas and spaces.
func split(text string, names bool) (rows []*node) {
	separators := ", %"
	if names {
		separators = "\r\n"
	}
	for part := range strings.FieldsFuncSeq(text, func(r rune) bool { return strings.ContainsRune(separators, r) }) {
		rows = append(rows, &node{text: part})
	}
	return rows
}
