package exchange

import (
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"

	"github.com/go-json-experiment/json/jsontext"
)

// maxSetting is the longest JSON of a setting, such as a model or an end user, that is copied to be read.
const maxSetting = 4 << 10

// A fieldReader reads fields strictly, since upstreams coerce types in different ways. It keeps the
// first error, in the outermost reader.
type fieldReader struct {
	fields object
	parent *fieldReader
	path   string
	err    error
}

func (r *fieldReader) fail(name, problem string) {
	if r.parent != nil {
		r.parent.fail(r.path+"."+name, problem)
	} else if r.err == nil {
		r.err = BadRequest(name, name+" "+problem+".")
	}
}

// checkNames refuses a repeated field, and one that a lenient parser would take for a known one.
func (r *fieldReader) checkNames(known []string) {
	seen := make(map[string]bool, len(r.fields))
	for _, m := range r.fields {
		if seen[m.name] {
			r.fail(fmt.Sprintf("%.64s", m.name), "is given twice")
		}
		seen[m.name] = true
		if slices.Contains(known, m.name) {
			continue
		}
		loose := loosen(m.name)
		for _, name := range known {
			if strings.EqualFold(loose, loosen(name)) {
				r.fail(fmt.Sprintf("%.64s", m.name), "must be written "+name)
			}
		}
	}
}

var separators = strings.NewReplacer("_", "", "-", "", " ", "")

// loosen drops what some parsers ignore in a name: separators, and all from a NUL on.
func loosen(name string) string {
	name, _, _ = strings.Cut(name, "\x00")
	return separators.Replace(name)
}

// child returns the reader of a nested object, which is empty if the field is absent.
func (r *fieldReader) child(name string, known ...string) *fieldReader {
	child := &fieldReader{parent: r, path: name}
	if value := r.fields.get(name); value != nil {
		var err error
		if child.fields, err = parseObject(value); err != nil {
			r.fail(name, "must be an object of at most "+strconv.Itoa(maxMembers)+" fields")
		}
		child.checkNames(known)
	}
	return child
}

func (r *fieldReader) text(name string) string {
	value := r.fields.get(name)
	if value == nil {
		return ""
	}
	if len(value) > maxSetting {
		r.fail(name, "must be at most 4 KiB long")
		return ""
	}
	text, err := jsontext.AppendUnquote(nil, value)
	if err != nil {
		r.fail(name, "must be a string of valid Unicode")
	}
	return string(text)
}

func (r *fieldReader) flag(name string) bool {
	value := r.fields.get(name)
	if value != nil && value.Kind() != 't' && value.Kind() != 'f' {
		r.fail(name, "must be true or false")
	}
	return value.Kind() == 't'
}

func (r *fieldReader) count(name string) int64 {
	value := r.fields.get(name)
	if value == nil {
		return 0
	}
	number, err := strconv.ParseFloat(string(value), 64)
	if err != nil || number < 0 || number > math.MaxInt32 || number != math.Trunc(number) {
		r.fail(name, "must be a whole number from 0 to 2147483647")
		return 0
	}
	return int64(number)
}
