// Package form holds what a person has typed into a form for a request message. An input is named
// by its field's path, such as "policy.limits[0].threshold", which is also how a fault names it. The
// text is kept as typed, so a form that is refused comes back unchanged.
package form

import (
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/weir-limits/weir/server/internal/base/fault"
)

// Form is a tree of text, with at most one error.
type Form struct {
	root node
	// problem is the message of the error, and blamed the path of its field.
	problem, blamed string
	// placed says that the page has shown the error beside a field.
	placed bool
	// focus is the path of the row that has just been added, or of the list that has just lost one.
	focus string
	// renamed maps a path in the request to its path in the form, where the two differ.
	renamed map[string]string
}

// node is a text, a message or a list.
type node struct {
	text   string
	fields map[string]*node
	items  []*node
	// shown says that the page has an input for the text.
	shown bool
}

// A path has at most nine steps, and a list at most 10,000 rows.
var (
	validPath = regexp.MustCompile(`^\w{1,64}(\.\w{1,64}|\[\d{1,4}\]){0,8}$`)
	pathStep  = regexp.MustCompile(`\w+|\[\d+`)
)

// ErrMalformed is the answer to inputs that no page has.
var ErrMalformed error = &fault.Error{Kind: fault.Invalid, Code: "invalid_argument", Message: "The form is malformed. Load the page again."}

// Parse reads a form's inputs. Those whose names begin with "_" belong to the page and are left out.
func Parse(inputs map[string]string) (*Form, error) {
	f := &Form{}
	// Each row has an input, so this bounds the memory that a few large indexes could ask for.
	spare := 4 * len(inputs)
	for path, text := range inputs {
		if strings.HasPrefix(path, "_") {
			continue
		}
		if !validPath.MatchString(path) {
			return nil, ErrMalformed
		}
		n, rows := f.root.reach(path)
		if spare -= rows; spare < 0 {
			return nil, ErrMalformed
		}
		n.text = text
	}
	return f, nil
}

// reach returns the node at a path, which it creates if need be, and how many rows that added.
func (n *node) reach(path string) (_ *node, rows int) {
	for _, step := range pathStep.FindAllString(path, -1) {
		digits, isIndex := strings.CutPrefix(step, "[")
		if !isIndex {
			n = n.field(step)
			continue
		}
		index, _ := strconv.Atoi(digits)
		for ; len(n.items) <= index; rows++ {
			n.items = append(n.items, &node{})
		}
		n = n.items[index]
	}
	return n, rows
}

func (n *node) field(name string) *node {
	if n.fields == nil {
		n.fields = map[string]*node{}
	}
	if n.fields[name] == nil {
		n.fields[name] = &node{}
	}
	return n.fields[name]
}

func (n *node) filled() bool {
	for _, field := range n.fields {
		if field.filled() {
			return true
		}
	}
	return n.text != "" || len(n.items) > 0
}

// Add appends a row to a list, with some texts by their paths within the row.
func (f *Form) Add(list string, texts map[string]string) error {
	if !validPath.MatchString(list) {
		return ErrMalformed
	}
	n, _ := f.root.reach(list)
	row := &node{}
	for path, text := range texts {
		field, _ := row.reach(path)
		field.text = text
	}
	f.focus, n.items = item(list, len(n.items)), append(n.items, row)
	return nil
}

// Remove takes a row out of its list.
func (f *Form) Remove(row string) error {
	if !validPath.MatchString(row) || !strings.HasSuffix(row, "]") {
		return ErrMalformed
	}
	f.focus = row[:strings.LastIndex(row, "[")]
	gone, _ := f.root.reach(row)
	list, _ := f.root.reach(f.focus)
	list.items = slices.DeleteFunc(list.items, func(n *node) bool { return n == gone })
	return nil
}

// Blame puts an error beside the field that it names.
func (f *Form) Blame(err *fault.Error) {
	f.problem, f.blamed = err.Message, err.Param
	longest := ""
	for path := range f.renamed {
		if within(err.Param, path) && len(path) > len(longest) {
			longest = path
		}
	}
	if longest != "" {
		f.blamed = f.renamed[longest] + err.Param[len(longest):]
		f.problem = strings.Replace(f.problem, err.Param, f.blamed, 1)
	}
	if limit, isBudget := strings.CutSuffix(f.blamed, ".usd"); isBudget {
		f.problem, f.blamed = strings.Replace(f.problem, f.blamed, limit+amountField, 1), limit+amountField
	}
}

// Problem says what is wrong, after the page's fields have had their chance to show it.
func (f *Form) Problem() string {
	if f.placed {
		return "Correct the marked field."
	}
	return f.problem
}

// Hidden is an input that the page does not show.
type Hidden struct{ Name, Value string }

// Rest returns the texts that no input has shown so far. A page ends with them as hidden inputs, so
// that saving never drops a field that the page does not know.
func (f *Form) Rest() (rest []Hidden) {
	var walk func(n *node, path string)
	walk = func(n *node, path string) {
		if n.text != "" && !n.shown {
			rest = append(rest, Hidden{path, n.text})
		}
		for _, name := range slices.Sorted(maps.Keys(n.fields)) {
			walk(n.fields[name], join(path, name))
		}
		for i, row := range n.items {
			walk(row, item(path, i))
		}
	}
	walk(&f.root, "")
	return rest
}

func join(path, name string) string { return strings.TrimPrefix(path+"."+name, ".") }

func item(path string, index int) string { return fmt.Sprintf("%s[%d]", path, index) }

// within reports whether a path is that of a field, or of something in it.
func within(path, field string) bool {
	rest, ok := strings.CutPrefix(path, field)
	return ok && (rest == "" || rest[0] == '.' || rest[0] == '[')
}
