package policyfile

import (
	"regexp"
	"strconv"
	"strings"
	"time"

	"go.yaml.in/yaml/v4"
	"google.golang.org/protobuf/reflect/protoreflect"
	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/weir-limits/weir/server/internal/base/spelling"
	"github.com/weir-limits/weir/server/internal/base/wirejson"
	"github.com/weir-limits/weir/server/internal/core/money"
)

var (
	bareOffset = regexp.MustCompile(`([+-]\d\d)(\d\d)$`)
	truths     = map[string]bool{"true": true, "yes": true, "on": true, "false": false, "no": false, "off": false}
)

// scalar reads one value from its text as written, so that YAML's guesses at types play no part:
// the id 007 keeps its zeros, and money never passes through a float. name is for messages.
func scalar(field protoreflect.FieldDescriptor, name string, node *yaml.Node) (none protoreflect.Value, err error) {
	if node.Kind != yaml.ScalarNode {
		return none, mistake(node, "%s must be a single value.", name)
	}
	if isNull(node) {
		return none, mistake(node, "%s needs a value.", name)
	}
	if node.Style&yaml.TaggedStyle != 0 && node.Tag != "!!str" {
		return none, mistake(node, "%s has the tag %s; a policy file takes none.", name, quote(node.Tag))
	}
	text := node.Value
	switch field.Kind() {
	case protoreflect.EnumKind:
		return enum(field.Enum(), name, node)
	case protoreflect.BoolKind:
		if truth, ok := truths[fold(text)]; ok {
			return protoreflect.ValueOfBool(truth), nil
		}
	case protoreflect.MessageKind:
		text = bareOffset.ReplaceAllString(strings.Replace(strings.ToUpper(text), " ", "T", 1), "$1:$2")
	default:
		if text, err = spelling.Field(field, text); err != nil {
			return none, mistake(node, "%s %v.", name, err)
		}
	}
	value, err := wirejson.Scalar(field, name, text)
	if err != nil {
		return none, mistake(node, "%v", err)
	}
	return value, nil
}

func enum(values protoreflect.EnumDescriptor, name string, node *yaml.Node) (protoreflect.Value, error) {
	var names []string
	for i := 1; i < values.Values().Len(); i++ {
		value := values.Values().Get(i)
		bare := strings.ToLower(wirejson.BareName(value))
		if given := fold(node.Value); given == fold(bare) || given == fold(string(value.Name())) {
			return protoreflect.ValueOfEnum(value.Number()), nil
		}
		names = append(names, bare)
	}
	return protoreflect.Value{}, mistake(node, "%s cannot be %s; did you mean %q? It takes %s.", name, quote(node.Value), nearest(node.Value, names), strings.Join(names, ", "))
}

// Text writes one value of a scalar field as a file would. Equal values give equal text.
func Text(field protoreflect.FieldDescriptor, value protoreflect.Value) string {
	switch field.Kind() {
	case protoreflect.EnumKind:
		if known := field.Enum().Values().ByNumber(value.Enum()); known != nil {
			return strings.ToLower(wirejson.BareName(known))
		}
	case protoreflect.Int64Kind:
		return shortCount(value.Int())
	case protoreflect.DoubleKind:
		// Adding zero turns a negative zero into a plain one.
		return strconv.FormatFloat(value.Float()+0, 'f', -1, 64)
	case protoreflect.MessageKind:
		return value.Message().Interface().(*timestamppb.Timestamp).AsTime().Format(time.RFC3339Nano)
	case protoreflect.StringKind:
		if nanos, err := money.Parse(value.String(), money.Max); spelling.IsDollars(field) && err == nil {
			return money.Format(nanos)
		}
	}
	return value.String()
}

// shortCount writes 600, 60_000 or 2M.
func shortCount(n int64) string {
	suffix := ""
	if n > 0 && n%1_000_000 == 0 {
		n, suffix = n/1_000_000, "M"
	}
	text := strconv.FormatInt(n, 10)
	for i := len(text) - 3; i > 0 && n >= 10_000; i -= 3 {
		text = text[:i] + "_" + text[i:]
	}
	return text + suffix
}
