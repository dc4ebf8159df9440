package exchange

import (
	"bytes"
	"iter"
	"strconv"

	"github.com/go-json-experiment/json/jsontext"
)

// items yields the values of a valid JSON list, which point into it. Any other value has none.
func items(list jsontext.Value) iter.Seq[jsontext.Value] {
	return func(yield func(jsontext.Value) bool) {
		if list.Kind() != '[' {
			return
		}
		_ = decode(list, func(d *jsontext.Decoder) error {
			_, err := d.ReadToken()
			for err == nil && d.PeekKind() != ']' {
				var value jsontext.Value
				value, err = d.ReadValue()
				if end := int(d.InputOffset()); err == nil && !yield(list[end-len(value):end]) {
					break
				}
			}
			return err
		})
	}
}

func listOf(values [][]byte) jsontext.Value {
	return append(append([]byte{'['}, bytes.Join(values, []byte{','})...), ']')
}

func number(n int64) jsontext.Value { return strconv.AppendInt(nil, n, 10) }

func isZero(value jsontext.Value) bool {
	n, err := strconv.ParseFloat(string(value), 64)
	return err == nil && n == 0
}

// isOff reports whether a value asks for nothing: it is absent, null, false or empty.
func isOff(value jsontext.Value) bool {
	switch value.Kind() {
	case '{', '[':
		return len(bytes.TrimSpace(value[1:len(value)-1])) == 0
	case '"':
		return len(value) == len(`""`)
	}
	return value == nil || value.Kind() == 'n' || value.Kind() == 'f'
}

// child returns a member's own members, or none if it is not an object.
func (o object) child(name string) object {
	value := o.get(name)
	if value.Kind() != '{' {
		return nil
	}
	child, _ := parseObject(value)
	return child
}

// editItem returns a copy of a list in which one of its values is changed.
func editItem(list jsontext.Value, index int, change func(jsontext.Value) jsontext.Value) jsontext.Value {
	edited := append(make([]byte, 0, len(list)+64), '[')
	for value := range items(list) {
		if index--; index == -1 {
			value = change(value)
		}
		edited = append(append(edited, value...), ',')
	}
	return append(bytes.TrimSuffix(edited, []byte{','}), ']')
}
