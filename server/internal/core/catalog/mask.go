package catalog

import (
	"slices"
	"strings"

	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protoreflect"
	"google.golang.org/protobuf/types/known/fieldmaskpb"

	"github.com/weir-limits/weir/server/internal/base/fault"
)

// update is a request that changes some fields of a message. They have the same paths in both.
type update interface {
	proto.Message
	GetUpdateMask() *fieldmaskpb.FieldMask
}

// patched returns a copy of old with the fields that the request names, out of those that can
// change. Without a mask, the request names those that it sets.
func patched[M proto.Message](old M, request update, mutable ...string) (M, error) {
	paths := request.GetUpdateMask().GetPaths()
	if len(paths) == 0 {
		paths = slices.DeleteFunc(slices.Clone(mutable), func(path string) bool {
			holder, field := fieldAt(request.ProtoReflect(), path, false)
			return !holder.Has(field)
		})
	}
	if len(paths) == 0 {
		return old, &fault.Error{Kind: fault.Invalid, Code: "invalid_argument", Message: "Nothing to update: give one of " + strings.Join(mutable, ", ") + "."}
	}
	next := proto.CloneOf(old)
	for _, path := range paths {
		if !slices.Contains(mutable, path) {
			return old, fault.Field(path, "cannot be changed; only %s can", strings.Join(mutable, ", "))
		}
		from, source := fieldAt(request.ProtoReflect(), path, false)
		into, target := fieldAt(next.ProtoReflect(), path, true)
		switch into.Clear(target); {
		case !from.Has(source):
		case source.IsList():
			for list, i := from.Get(source).List(), 0; i < list.Len(); i++ {
				into.Mutable(target).List().Append(list.Get(i))
			}
		default:
			into.Set(target, from.Get(source))
		}
	}
	return next, nil
}

// fieldAt follows a dotted path to a field and the message that holds it.
func fieldAt(message protoreflect.Message, path string, create bool) (protoreflect.Message, protoreflect.FieldDescriptor) {
	name, rest, nested := strings.Cut(path, ".")
	field := message.Descriptor().Fields().ByName(protoreflect.Name(name))
	switch {
	case !nested:
		return message, field
	case create:
		return fieldAt(message.Mutable(field).Message(), rest, create)
	}
	return fieldAt(message.Get(field).Message(), rest, create)
}

// orUnset turns an empty string into none.
func orUnset(text *string) *string {
	if text == nil || *text == "" {
		return nil
	}
	return text
}
