package wirejson

import (
	"errors"
	"math"
	"math/big"
	"strconv"
	"strings"
	"time"
	"unicode/utf8"

	"google.golang.org/protobuf/reflect/protoreflect"
	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/weir-limits/weir/server/internal/base/fault"
)

const timestampName = "google.protobuf.Timestamp"

// Scalar reads the text of a single value: from JSON, a path or a query.
func Scalar(field protoreflect.FieldDescriptor, path, text string) (protoreflect.Value, error) {
	switch field.Kind() {
	case protoreflect.StringKind:
		if utf8.ValidString(text) {
			return protoreflect.ValueOfString(text), nil
		}
		return protoreflect.Value{}, fault.Field(path, "must be valid UTF-8")
	case protoreflect.BoolKind:
		if value, err := strconv.ParseBool(text); err == nil {
			return protoreflect.ValueOfBool(value), nil
		}
	case protoreflect.Int32Kind, protoreflect.Int64Kind:
		return integer(field, path, text)
	case protoreflect.DoubleKind:
		if value, err := strconv.ParseFloat(text, 64); err == nil && !math.IsInf(value, 0) && !math.IsNaN(value) {
			return protoreflect.ValueOfFloat64(value), nil
		}
	case protoreflect.EnumKind:
		if value := enumValue(field.Enum(), text); value != nil {
			return protoreflect.ValueOfEnum(value.Number()), nil
		}
	case protoreflect.MessageKind:
		if at, ok := timestamp(text); ok && field.Message().FullName() == timestampName {
			return protoreflect.ValueOfMessage(at.ProtoReflect()), nil
		}
	}
	return protoreflect.Value{}, fault.Field(path, "must be %s", expected(field))
}

func integer(field protoreflect.FieldDescriptor, path, text string) (protoreflect.Value, error) {
	value, err := strconv.ParseInt(text, 10, 64)
	// Some encoders write a whole number as 1000.0 or 1e6. The bound keeps the exact check cheap.
	if approximate, floatErr := strconv.ParseFloat(text, 64); errors.Is(err, strconv.ErrSyntax) && floatErr == nil && len(text) < 40 {
		if size := math.Abs(approximate); size >= math.MaxInt64 {
			err = strconv.ErrRange
		} else if size >= 1 || strings.Trim(text, "-0.") == "" {
			if exact, ok := new(big.Rat).SetString(text); ok && exact.IsInt() {
				value, err = exact.Num().Int64(), nil
			}
		}
	}
	narrow := field.Kind() == protoreflect.Int32Kind
	switch {
	case errors.Is(err, strconv.ErrRange) || narrow && value != int64(int32(value)):
		return protoreflect.Value{}, fault.Field(path, "is out of range")
	case err != nil:
		return protoreflect.Value{}, fault.Field(path, "must be %s", expected(field))
	case narrow:
		return protoreflect.ValueOfInt32(int32(value)), nil
	}
	return protoreflect.ValueOfInt64(value), nil
}

// timestamp reads RFC 3339. A date, or a time without an offset, is in UTC.
func timestamp(text string) (*timestamppb.Timestamp, bool) {
	// An offset's plus sign turns into a space in a query that was not escaped.
	text = strings.Replace(text, " ", "+", 1)
	for _, layout := range []string{time.RFC3339, "2006-01-02T15:04:05", time.DateOnly} {
		if at, err := time.Parse(layout, text); err == nil {
			return timestamppb.New(at), timestamppb.New(at).IsValid()
		}
	}
	return nil, false
}

// BareName is an enum value's name without its type's prefix, such as "TOKEN".
func BareName(value protoreflect.EnumValueDescriptor) string {
	zero := value.Parent().(protoreflect.EnumDescriptor).Values().Get(0)
	return strings.TrimPrefix(string(value.Name()), strings.TrimSuffix(string(zero.Name()), "UNSPECIFIED"))
}

func enumValue(enum protoreflect.EnumDescriptor, text string) protoreflect.EnumValueDescriptor {
	for i := range enum.Values().Len() {
		value := enum.Values().Get(i)
		if strings.EqualFold(text, BareName(value)) || strings.EqualFold(text, string(value.Name())) || text == strconv.Itoa(int(value.Number())) {
			return value
		}
	}
	return nil
}

func expected(field protoreflect.FieldDescriptor) string {
	switch field.Kind() {
	case protoreflect.StringKind:
		return "a string"
	case protoreflect.BoolKind:
		return "true or false"
	case protoreflect.DoubleKind:
		return "a number"
	case protoreflect.MessageKind:
		return `a timestamp such as "2026-12-24T18:00:00Z"`
	case protoreflect.EnumKind:
		var names []string
		for i := 1; i < field.Enum().Values().Len(); i++ {
			names = append(names, BareName(field.Enum().Values().Get(i)))
		}
		return "one of " + strings.Join(names, ", ")
	}
	return "an integer"
}
