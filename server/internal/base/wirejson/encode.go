package wirejson

import (
	"encoding/json"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/go-json-experiment/json/jsontext"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protoreflect"
	"google.golang.org/protobuf/types/known/structpb"
	"google.golang.org/protobuf/types/known/timestamppb"
)

// nullWhenUnset has the optional fields that are written as null. Others are left out.
var nullWhenUnset = map[protoreflect.FullName]bool{
	"weir.v1.BillingEvent.end_user":          true,
	"weir.v1.BillingEvent.request_metadata":  true,
	"weir.v1.CreateKeyResponse.name":         true,
	"weir.v1.ErrorDetail.param":              true,
	"weir.v1.GroupHierarchy.parent_group_id": true,
	"weir.v1.GroupMetadata.name":             true,
	"weir.v1.Key.name":                       true,
	"weir.v1.LimitUsage.current_usage":       true,
	"weir.v1.LimitUsage.reset_at":            true,
	"weir.v1.Pagination.cursor":              true,
	"weir.v1.RotateKeyResponse.name":         true,
	"weir.v1.Workspace.alert_webhook_url":    true,
	"weir.v1.Workspace.billing_webhook_url":  true,
}

// sparse has the messages that show only what their author set.
var sparse = map[protoreflect.FullName]bool{
	"weir.v1.Limit":        true,
	"weir.v1.Policy":       true,
	"weir.v1.VariantPrice": true,
}

// omittedWhenEmpty has further fields that are left out while they are zero.
var omittedWhenEmpty = map[protoreflect.FullName]bool{
	"weir.v1.BillingEvent.prompts":               true,
	"weir.v1.BillingEvent.uses":                  true,
	"weir.v1.Config.identity_providers":          true,
	"weir.v1.GetGroupUsageResponse.policy_usage": true,
	"weir.v1.Price.fees_usd":                     true,
	"weir.v1.Price.variants":                     true,
	"weir.v1.ScheduleEntry.cron":                 true,
	"weir.v1.ScheduleEntry.from":                 true,
	"weir.v1.ScheduleEntry.until":                true,
}

// HasTwins reports whether every name inside a field is written twice, in snake_case and in camelCase. Baseten's
// client reads billing events in camelCase.
func HasTwins(field protoreflect.FieldDescriptor) bool {
	return field.FullName() == "weir.v1.ListBillingEventsResponse.items"
}

// IsBareList reports whether a message is written as its one list.
func IsBareList(message protoreflect.MessageDescriptor) bool {
	return strings.HasSuffix(string(message.Name()), "List")
}

// Append writes a message as REST shows it: snake_case names, integers as numbers, bare enum names,
// and empty lists, false and 0 written out.
func Append(b []byte, message proto.Message) []byte { return appendMessage(b, message, false) }

func appendMessage(b []byte, message proto.Message, twins bool) []byte {
	switch known := message.(type) {
	case *timestamppb.Timestamp:
		return append(known.AsTime().AppendFormat(append(b, '"'), time.RFC3339Nano), '"')
	case *structpb.Struct:
		text, err := json.Marshal(known.AsMap())
		if err != nil {
			return append(b, "null"...)
		}
		return append(b, text...)
	}
	m := message.ProtoReflect()
	fields := m.Descriptor().Fields()
	if IsBareList(m.Descriptor()) {
		return appendField(b, fields.Get(0), m.Get(fields.Get(0)), twins)
	}
	b = append(b, '{')
	for i := range fields.Len() {
		field := fields.Get(i)
		written := m.Has(field) || ShowsZero(field)
		if !written && !ShowsNull(field) {
			continue
		}
		b = appendName(b, string(field.Name()))
		start := len(b)
		if written {
			b = appendField(b, field, m.Get(field), twins || HasTwins(field))
		} else {
			b = append(b, "null"...)
		}
		if value := b[start:]; twins && field.JSONName() != string(field.Name()) {
			b = append(appendName(b, field.JSONName()), value...)
		}
	}
	return append(b, '}')
}

// Extend adds a field of a message to the object that b ends with.
func Extend(b []byte, m protoreflect.Message, field protoreflect.FieldDescriptor) []byte {
	return append(appendField(appendName(b[:len(b)-1], string(field.Name())), field, m.Get(field), false), '}')
}

// ShowsNull reports whether a field is written as null while it is unset.
func ShowsNull(field protoreflect.FieldDescriptor) bool { return nullWhenUnset[field.FullName()] }

// ShowsZero reports whether a field is written even while it is empty, false or 0.
func ShowsZero(field protoreflect.FieldDescriptor) bool {
	unspecified := field.Kind() == protoreflect.EnumKind && !field.IsList()
	return !field.HasPresence() && !unspecified && !sparse[field.Parent().FullName()] && !omittedWhenEmpty[field.FullName()] && !IsWarnings(field)
}

// IsWarnings reports whether a field holds the warnings of a write. They are left out while there are none.
func IsWarnings(field protoreflect.FieldDescriptor) bool {
	return field.Message() != nil && field.Message().FullName() == "weir.v1.ConfigWarning"
}

func appendName(b []byte, name string) []byte {
	if b[len(b)-1] != '{' {
		b = append(b, ',')
	}
	return append(AppendString(b, name), ':')
}

// AppendString writes a JSON string. Bytes that are not UTF-8 are replaced.
func AppendString(b []byte, text string) []byte {
	b, _ = jsontext.AppendQuote(b, text)
	return b
}

func appendField(b []byte, field protoreflect.FieldDescriptor, value protoreflect.Value, twins bool) []byte {
	switch {
	case field.IsMap():
		var keys []string
		for key := range value.Map().Range {
			keys = append(keys, key.String())
		}
		slices.Sort(keys)
		b = append(b, '{')
		for _, key := range keys {
			b = appendValue(appendName(b, key), field.MapValue(), value.Map().Get(protoreflect.ValueOfString(key).MapKey()), twins)
		}
		return append(b, '}')
	case field.IsList():
		b = append(b, '[')
		for i := range value.List().Len() {
			if i > 0 {
				b = append(b, ',')
			}
			b = appendValue(b, field, value.List().Get(i), twins)
		}
		return append(b, ']')
	}
	return appendValue(b, field, value, twins)
}

func appendValue(b []byte, field protoreflect.FieldDescriptor, value protoreflect.Value, twins bool) []byte {
	switch field.Kind() {
	case protoreflect.MessageKind:
		return appendMessage(b, value.Message().Interface(), twins)
	case protoreflect.BoolKind:
		return strconv.AppendBool(b, value.Bool())
	case protoreflect.Int32Kind, protoreflect.Int64Kind:
		return strconv.AppendInt(b, value.Int(), 10)
	case protoreflect.DoubleKind:
		return strconv.AppendFloat(b, value.Float(), 'f', -1, 64)
	case protoreflect.EnumKind:
		if known := field.Enum().Values().ByNumber(value.Enum()); known != nil {
			return AppendString(b, BareName(known))
		}
		return strconv.AppendInt(b, int64(value.Enum()), 10)
	}
	return AppendString(b, value.String())
}
