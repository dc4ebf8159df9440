// Package spelling reads numbers as people write them, and writes lengths of time as people say them.
// Policy files, the console's forms and the command line's flags all read numbers through it.
package spelling

import (
	"cmp"
	"fmt"
	"math/big"
	"regexp"
	"strconv"
	"strings"
	"time"

	"google.golang.org/protobuf/reflect/protoreflect"
)

// Kind is what a number stands for. It decides which signs may go with the number, such as $ or %.
type Kind int

// The kinds of number.
const (
	Plain Kind = iota
	// Count is a number that must be whole. Its reader checks that.
	Count
	Dollars
	Percent
	Seconds
)

// maxLength bounds the text of a number.
const maxLength = 400

var (
	numberForm = regexp.MustCompile(`^([+-]?(?:(?:\d+(?:_\d+)*|[1-9]\d{0,2}(?:,\d{3})+)(?:\.\d*)?|\.\d+)) ?([kmb]|e[+-]?\d{1,2})?$`)
	// dotted matches a number such as 1.500, which means 1500 in some countries and 1.5 in others.
	dotted     = regexp.MustCompile(`^[1-9]\d{0,2}\.\d{3}$`)
	wholeDays  = regexp.MustCompile(`^(\d{1,5})d$`)
	exponents  = map[string]string{"k": "e3", "m": "e6", "b": "e9"}
	separators = strings.NewReplacer("_", "", ",", "")
	examples   = map[Kind]string{Dollars: "4_000 or 0.25", Percent: "80", Seconds: "90 or 10m"}
)

// IsDollars reports whether a field holds dollars as a decimal string. Such a field has "usd" in its name, or is
// the value of a map that does.
func IsDollars(field protoreflect.FieldDescriptor) bool {
	name := string(field.Name())
	inUSDMap := name == "value" && strings.HasSuffix(string(field.Parent().Name()), "UsdEntry")
	return field.Kind() == protoreflect.StringKind && (strings.Contains(name, "usd") || inUSDMap)
}

// kindOf says what a field's number stands for, or that the field holds none.
func kindOf(field protoreflect.FieldDescriptor) (kind Kind, isNumber bool) {
	name, whole := string(field.Name()), field.Kind() == protoreflect.Int64Kind || field.Kind() == protoreflect.Int32Kind
	switch {
	case field.Kind() == protoreflect.StringKind:
		return Dollars, IsDollars(field)
	case !whole && field.Kind() != protoreflect.DoubleKind:
		return Plain, false
	case strings.HasSuffix(name, "_percent"):
		return Percent, true
	case strings.HasSuffix(name, "_seconds"):
		return Seconds, true
	case whole:
		return Count, true
	}
	return Plain, true
}

// Field is Number for the text of a field. If the field holds no number, the text comes back as it is.
func Field(field protoreflect.FieldDescriptor, text string) (string, error) {
	kind, isNumber := kindOf(field)
	if !isNumber {
		return text, nil
	}
	if whole := field.Kind() == protoreflect.Int64Kind || field.Kind() == protoreflect.Int32Kind; whole && dotted.MatchString(strings.TrimSpace(text)) {
		kind = Count
	}
	return Number(kind, text)
}

// Number returns a number as a plain decimal, exactly. Its error continues a sentence that begins with
// the number's name.
func Number(kind Kind, written string) (string, error) {
	text := strings.ToLower(strings.TrimSpace(written))
	switch kind {
	case Dollars:
		text = strings.TrimPrefix(text, "$")
	case Percent:
		text = strings.TrimSuffix(text, "%")
	case Seconds:
		if length, ok := Span(text); ok {
			text = strconv.FormatInt(length.Nanoseconds(), 10) + "e-9"
		}
	case Count:
		if dotted.MatchString(text) {
			return "", fmt.Errorf("is unclear: write %s as %s if it is thousands", text, strings.Replace(text, ".", "_", 1))
		}
	}
	parts := numberForm.FindStringSubmatch(text)
	if parts == nil || len(text) > maxLength {
		// Only the start is quoted, since a long text may be a secret that was pasted in the wrong place.
		return "", fmt.Errorf("must be a number such as %s, not %.16q", cmp.Or(examples[kind], "60_000 or 2M"), written)
	}
	exact, _ := new(big.Rat).SetString(separators.Replace(parts[1]) + cmp.Or(exponents[parts[2]], parts[2]))
	places, _ := exact.FloatPrec()
	return exact.FloatString(places), nil
}

// Span reads a length of time: one of Go's durations, or whole days such as "7d".
func Span(text string) (time.Duration, bool) {
	if parts := wholeDays.FindStringSubmatch(text); parts != nil {
		days, _ := strconv.Atoi(parts[1])
		text = strconv.Itoa(24*days) + "h"
	}
	length, err := time.ParseDuration(text)
	return length, err == nil
}
