package weir

import (
	"encoding/json"
	"math"
	"reflect"
	"slices"
	"strconv"
	"strings"
)

// A node is a JSON value that is parsed only as far as it is read. A nil node is absent or null,
// and has every method.
type node struct {
	raw    []byte
	fields map[string]*node
	items  []*node
}

// parseNode takes JSON, a value of the vendors' packages, or anything that marshals to JSON.
func parseNode(value any) *node {
	var fields map[string]*node
	if json.Unmarshal(asJSON(value), &fields) != nil || fields == nil {
		return nil
	}
	return &node{raw: []byte("{"), fields: fields}
}

func asJSON(reply any) []byte {
	switch reply := reply.(type) {
	case []byte:
		return reply
	case json.RawMessage:
		return reply
	case string:
		return []byte(reply)
	case interface{ RawJSON() string }:
		// The vendors' packages return a nil pointer beside an error.
		if value := reflect.ValueOf(reply); value.Kind() == reflect.Pointer && value.IsNil() {
			return nil
		}
		if raw := reply.RawJSON(); raw != "" {
			return []byte(raw)
		}
	}
	data, _ := json.Marshal(reply)
	return data
}

// UnmarshalJSON implements [json.Unmarshaler].
func (n *node) UnmarshalJSON(data []byte) error {
	n.raw = slices.Clone(data)
	return nil
}

// A path leads from a node to one inside it.
type path []pathStep

type pathStep struct {
	// names are a field's name in snake_case, camelCase and PascalCase.
	names [3]string
	// equals, if set, picks the first item of a list whose field has this text.
	equals string
}

// pathOf reads steps joined by dots: a field's name, 0 for a list's first item, or field=text.
func pathOf(text string) path {
	var p path
	for step := range strings.SplitSeq(text, ".") {
		name, equals, _ := strings.Cut(step, "=")
		var pascal strings.Builder
		for word := range strings.SplitSeq(name, "_") {
			pascal.WriteString(strings.ToUpper(word[:1]) + word[1:])
		}
		p = append(p, pathStep{[3]string{name, name[:1] + pascal.String()[1:], pascal.String()}, equals})
	}
	return p
}

// pathsOf reads paths that are parted by white space.
func pathsOf(text string) []path {
	var paths []path
	for one := range strings.FieldsSeq(text) {
		paths = append(paths, pathOf(one))
	}
	return paths
}

func (n *node) at(p path) *node {
	for _, step := range p {
		if n == nil {
			break
		}
		if step.equals == "" && step.names[0] != "0" {
			n = n.field(step.names)
			continue
		}
		items := n.list()
		n = nil
		for _, item := range items {
			if step.equals == "" || item.field(step.names).text() == step.equals {
				n = item
				break
			}
		}
	}
	return n
}

func (n *node) is(kind byte) bool { return n != nil && n.raw[0] == kind }

func (n *node) field(names [3]string) *node {
	if !n.is('{') {
		return nil
	}
	if n.fields == nil {
		_ = json.Unmarshal(n.raw, &n.fields)
	}
	for _, name := range names {
		if value := n.fields[name]; value != nil {
			return value
		}
	}
	return nil
}

func (n *node) list() []*node {
	if !n.is('[') {
		return nil
	}
	if n.items == nil {
		_ = json.Unmarshal(n.raw, &n.items)
	}
	return n.items
}

func (n *node) text() (text string) {
	if n.is('"') {
		_ = json.Unmarshal(n.raw, &text)
	}
	return text
}

// absent stands for a count that is missing, negative or not a number.
const absent = -1

// count returns the largest number at any of the paths, rounded up and cut to what Settle takes.
func (n *node) count(paths []path) int64 {
	count := int64(absent)
	for _, p := range paths {
		value := n.at(p)
		if value == nil || (value.raw[0] != '-' && (value.raw[0] < '0' || value.raw[0] > '9')) {
			continue
		}
		// A number that is out of range comes back as an infinity.
		if number, _ := strconv.ParseFloat(string(value.raw), 64); number >= 0 {
			count = max(count, int64(min(math.Ceil(number), math.MaxInt32)))
		}
	}
	return count
}
