package form

import (
	"slices"
	"strings"
)

// Field is a place in a form, with what a template says about it.
type Field struct {
	form *Form
	node *node
	// Path is the name of the field's input.
	Path string
	// Label, Hint and Example are shown above, below and in the input.
	Label, Hint, Example string
	options              []Option
}

// Option is one choice of a menu.
type Option struct{ Value, Label string }

// Root is the whole request.
func (f *Form) Root() Field { return Field{form: f, node: &f.root} }

// At returns a field within this one. words are its label, hint and example, or the first of them.
func (f Field) At(path string, words ...string) Field {
	n, _ := f.node.reach(path)
	words = append(words, "", "", "")
	return Field{form: f.form, node: n, Path: join(f.Path, path), Label: words[0], Hint: words[1], Example: words[2]}
}

// From adds choices to the field's menu: values that alternate with their labels.
func (f Field) From(valuesAndLabels ...string) Field {
	for pair := range slices.Chunk(valuesAndLabels, 2) {
		f.options = append(slices.Clip(f.options), Option{pair[0], pair[1]})
	}
	return f
}

// Options lists the menu's choices. The present value is always among them.
func (f Field) Options() []Option {
	if text := f.node.text; text != "" && !slices.ContainsFunc(f.options, func(o Option) bool { return o.Value == text }) {
		return f.From(text, text).options
	}
	return f.options
}

// Value returns the field's text, for an input that shows it.
func (f Field) Value() string {
	f.node.shown = true
	return f.node.text
}

// Is reports whether the field has some text, which the page need not show.
func (f Field) Is(text string) bool { return f.node.text == text }

// Rows returns the rows of a list.
func (f Field) Rows() (rows []Field) {
	for i, n := range f.node.items {
		rows = append(rows, Field{form: f.form, node: n, Path: item(f.Path, i)})
	}
	return rows
}

// Problem returns the form's error if it is this field's, without the path that it begins with.
func (f Field) Problem() string {
	blamed := f.form.blamed
	// One input holds a whole list of plain values, and takes the errors of each.
	if blamed == "" || blamed != f.Path && (f.node.text == "" || !within(blamed, f.Path)) {
		return ""
	}
	f.form.placed = true
	rest, named := strings.CutPrefix(f.form.problem, blamed+" ")
	switch {
	case !named || rest == "":
		return f.form.problem
	case !f.node.filled() && strings.HasPrefix(rest, "must be "):
		// The API reads a missing number as zero, and gives its bounds.
		return "Is required."
	}
	return strings.ToUpper(rest[:1]) + rest[1:]
}

// Focused reports whether the field is the row that was just added, or the list that just lost one.
func (f Field) Focused() bool { return f.form.focus == f.Path }

// Open reports whether any of the fields within this one has something to see.
func (f Field) Open(paths ...string) bool {
	return slices.ContainsFunc(paths, func(path string) bool {
		inner := f.At(path)
		return inner.node.filled() || within(f.form.blamed, inner.Path) || within(f.form.focus, inner.Path)
	})
}
