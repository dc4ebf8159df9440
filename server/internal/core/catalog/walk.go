package catalog

import (
	_ "embed"
	"fmt"

	"google.golang.org/protobuf/reflect/protoreflect"
)

type fieldVisitor func(path string, field protoreflect.FieldDescriptor, value protoreflect.Value) error

// eachField visits every value that is set in a message, at any depth, until one gives an error. It
// visits the items of lists and maps singly, and does not look inside Protobuf's own types.
func eachField(message protoreflect.Message, prefix string, visit fieldVisitor) (err error) {
	for field, value := range message.Range {
		switch path := prefix + string(field.Name()); {
		case field.IsList():
			for i := 0; i < value.List().Len() && err == nil; i++ {
				err = visitValue(fmt.Sprintf("%s[%d]", path, i), field, value.List().Get(i), visit)
			}
		case field.IsMap():
			err = visit(path, field, value)
			for key, item := range value.Map().Range {
				if err == nil {
					err = visitValue(path+"."+key.String(), field.MapValue(), item, visit)
				}
			}
		default:
			err = visitValue(path, field, value, visit)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func visitValue(path string, field protoreflect.FieldDescriptor, value protoreflect.Value, visit fieldVisitor) error {
	if err := visit(path, field, value); err != nil || field.Message() == nil || field.Message().ParentFile().Package() == "google.protobuf" {
		return err
	}
	return eachField(value.Message(), path+".", visit)
}
