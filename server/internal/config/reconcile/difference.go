package reconcile

import (
	"fmt"
	"slices"
	"strings"

	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protoreflect"

	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
	"github.com/weir-limits/weir/server/internal/base/spelling"
	"github.com/weir-limits/weir/server/internal/config/policyfile"
)

// Difference lists the values that differ between two entries, apart from some of their top fields.
// Either may be nil. What has no bearing on a request is no difference: the order of limits, variants and
// a group's models, how a sum of money is spelt, and an empty policy or name against none.
func Difference(before, after proto.Message, skip ...string) (changes []*weirv1.FieldChange) {
	old, next := flatten(before, skip), flatten(after, skip)
	for _, name := range next.names {
		was, existed := old.values[name]
		switch now := next.values[name]; {
		case !existed:
			changes = append(changes, &weirv1.FieldChange{Field: name, After: &now})
		case was != now:
			changes = append(changes, &weirv1.FieldChange{Field: name, Before: &was, After: &now})
		}
	}
	for _, name := range old.names {
		if _, kept := next.values[name]; !kept {
			changes = append(changes, &weirv1.FieldChange{Field: name, Before: new(old.values[name])})
		}
	}
	return changes
}

// flat is an entry as a list of named values.
type flat struct {
	names  []string
	values map[string]string
}

func flatten(e proto.Message, skip []string) *flat {
	f := &flat{values: map[string]string{}}
	if e != nil {
		f.fields("", e.ProtoReflect(), skip...)
	}
	if policyfile.NeedsEmptyPolicy(e) {
		f.add("policy", "{}")
	}
	return f
}

func (f *flat) add(name, value string) {
	// A repeat is a mistake, which must show as a difference so that the write refuses it.
	if _, repeated := f.values[name]; repeated {
		name = fmt.Sprintf("%s #%d", name, len(f.names))
	}
	f.names, f.values[name] = append(f.names, name), value
}

func join(path, name string) string { return strings.Trim(path+"."+name, ".") }

func (f *flat) fields(path string, m protoreflect.Message, skip ...string) {
	fields := m.Descriptor().Fields()
	for i := range fields.Len() {
		if field := fields.Get(i); m.Has(field) && !slices.Contains(skip, string(field.Name())) {
			f.field(path, field, m.Get(field))
		}
	}
}

func (f *flat) field(path string, field protoreflect.FieldDescriptor, value protoreflect.Value) {
	name := string(field.Name())
	at := join(path, name)
	switch {
	case field.IsMap():
		for _, key := range policyfile.Keys(value.Map()) {
			if entry, item := fmt.Sprintf("%s[%q]", at, key), value.Map().Get(key); policyfile.IsScalar(field.MapValue()) {
				f.add(entry, policyfile.Text(field.MapValue(), item))
			} else {
				f.present(entry, item.Message())
			}
		}
	case policyfile.IsScalar(field) && field.IsList():
		items := make([]string, value.List().Len())
		for i := range items {
			items[i] = policyfile.Text(field, value.List().Get(i))
		}
		f.add(at, fmt.Sprintf("%q", items))
	case policyfile.IsScalar(field):
		// An empty name is the same as none. An empty price is a mistake, so it must show as a difference.
		if text := policyfile.Text(field, value); text != "" || spelling.IsDollars(field) {
			f.add(at, text)
		}
	case field.IsList():
		if policyfile.IsInline(field) {
			at = path
		}
		for i := range value.List().Len() {
			f.item(at, i, value.List().Get(i).Message())
		}
	case name == "policy":
		f.fields(path, value.Message())
	case name == "alerts":
		f.fields(at, value.Message())
	default:
		f.present(at, value.Message())
	}
}

func (f *flat) item(path string, i int, m protoreflect.Message) {
	switch item := m.Interface().(type) {
	case *weirv1.Limit:
		at, amount := join(path, policyfile.LimitName(item)), policyfile.AmountField(item)
		f.add(at, policyfile.Text(amount, m.Get(amount)))
		f.fields(at, m, "type", "unit", "soft", string(amount.Name()))
	case *weirv1.ModelConfig:
		at := fmt.Sprintf("%s[%q]", path, item.Slug)
		f.add(at, "allowed")
		f.fields(at, m, "slug")
	case *weirv1.PriceVariant:
		// The order of variants has no bearing, so each goes by its conditions.
		at := fmt.Sprintf("%s[%s]", path, policyfile.Conditions(item))
		if item.Price == nil {
			f.add(at, "no price")
		} else {
			f.present(at, item.Price.ProtoReflect())
		}
	default:
		f.present(fmt.Sprintf("%s[%d]", path, i), m)
	}
}

// present adds a message that counts even when it is empty.
func (f *flat) present(path string, m protoreflect.Message) {
	before := len(f.names)
	if f.fields(path, m); len(f.names) == before {
		f.add(path, "{}")
	}
}
