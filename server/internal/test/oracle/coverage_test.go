package oracle

import (
	"fmt"
	"maps"
	"slices"
	"strings"
	"testing"

	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protopath"
	"google.golang.org/protobuf/reflect/protorange"
	"google.golang.org/protobuf/reflect/protoreflect"
	"google.golang.org/protobuf/reflect/protoregistry"
	"google.golang.org/protobuf/types/descriptorpb"
)

// methods has every RPC of the API, by name.
var methods = func() map[string]protoreflect.MethodDescriptor {
	all := map[string]protoreflect.MethodDescriptor{}
	protoregistry.GlobalFiles.RangeFilesByPackage("weir.v1", func(file protoreflect.FileDescriptor) bool {
		for i := range file.Services().Len() {
			service := file.Services().Get(i).Methods()
			for j := range service.Len() {
				all[string(service.Get(j).Name())] = service.Get(j)
			}
		}
		return true
	})
	return all
}()

// leftOut has the services whose writes are not drawn, and why.
var leftOut = map[protoreflect.Name]string{
	"WorkspaceService":        "workspaces and tokens have no limits",
	"WebhookService":          "deliveries follow decisions and change none",
	"IdentityProviderService": "a JWT only yields a group and a user, which the traffic also names directly",
	"ConfigService":           "a file makes the same writes as the other services",
	"PriceService":            "an import makes the same writes as PutModel with a price_source",
}

func writes(method protoreflect.MethodDescriptor) bool {
	options, _ := method.Options().(*descriptorpb.MethodOptions)
	return options.GetIdempotencyLevel() != descriptorpb.MethodOptions_NO_SIDE_EFFECTS && leftOut[method.Parent().Name()] == ""
}

func changesConfiguration(method protoreflect.MethodDescriptor) bool {
	return writes(method) && method.Parent().Name() != "AdmissionService"
}

// sendable returns every field and enum value that a write can hold.
func sendable() (fields map[string]protoreflect.FieldDescriptor, values map[string]protoreflect.EnumValueDescriptor) {
	fields, values = map[string]protoreflect.FieldDescriptor{}, map[string]protoreflect.EnumValueDescriptor{}
	var visit func(protoreflect.MessageDescriptor)
	visit = func(message protoreflect.MessageDescriptor) {
		for _, field := range fieldsOf(message) {
			if fields[nameOf(field)] != nil {
				continue
			}
			if fields[nameOf(field)] = field; field.IsMap() {
				field = field.MapValue()
			}
			if inner := field.Message(); inner != nil && inner.ParentFile().Package() == "weir.v1" {
				visit(inner)
			}
			for i := 1; field.Enum() != nil && i < field.Enum().Values().Len(); i++ {
				values[string(field.Enum().Values().Get(i).Name())] = field.Enum().Values().Get(i)
			}
		}
	}
	for _, method := range methods {
		if writes(method) {
			visit(method.Input())
		}
	}
	return fields, values
}

func namesOf[E interface {
	comparable
	fmt.Stringer
}, V any](table map[E]V) (names []string) {
	for value := range maps.Keys(table) {
		names = append(names, value.String())
	}
	return names
}

// unknowns says what must be added for the histories to cover the API as it is now.
func unknowns() (problems []string) {
	for name, method := range methods {
		if writes(method) && weights[name] == 0 {
			problems = append(problems, fmt.Sprintf("the method %s: add it to weights in draw_test.go, and what it does to world.change", name))
		}
	}
	fields, values := sendable()
	for name := range fields {
		if _, ok := recipes[name]; !ok {
			problems = append(problems, fmt.Sprintf("the field %s: teach the oracle what it does, and add its recipe to fields_test.go or record_fields_test.go", name))
		}
	}
	known := slices.Concat(namesOf(measures), namesOf(units), namesOf(algorithms), namesOf(actions), namesOf(cascades))
	for name := range values {
		if !slices.Contains(known, name) {
			problems = append(problems, fmt.Sprintf("the value %s: add it to its table in meanings_test.go", name))
		}
	}
	slices.Sort(problems)
	return problems
}

func TestTheOracleKnowsTheWholeAPI(t *testing.T) {
	for _, problem := range unknowns() {
		t.Error("the oracle does not know", problem)
	}
	fields, _ := sendable()
	for name := range recipes {
		if fields[name] == nil {
			t.Errorf("the recipe %s is for no field", name)
		}
	}
}

// A tally counts what came up in histories.
type tally map[string]int

func (t tally) add(what string) { t[what]++ }

func (t tally) addIf(happened bool, what string) {
	if happened {
		t.add(what)
	}
}

// addFields notes the fields and enum values of a request that was accepted.
func (t tally) addFields(m proto.Message) {
	_ = protorange.Range(m.ProtoReflect(), func(at protopath.Values) error {
		if last := at.Index(-1); last.Step.Kind() == protopath.FieldAccessStep {
			field := last.Step.FieldDescriptor()
			t.add(nameOf(field))
			if number, ok := last.Value.Interface().(protoreflect.EnumNumber); ok {
				t.add(string(field.Enum().Values().ByNumber(number).Name()))
			}
		}
		return nil
	})
}

// rare lists what only a long run must bring up.
var rare = []string{"denial model_not_priced", "a cap took the last of the room", "admitted from a queue", "a read passed a spent budget", "a free model passed a spent budget"}

// expected lists what the default seeds must bring up between them.
func expected() []string {
	all := []string{
		"admitted", "dry run", "repeated request id", "fell back", "must wait", "admitted by a burst", "soft limit passed",
		"an old secret in its grace", "admitted without a key", "settled without a key", "denial unknown_group",
		"denial invalid_api_key", "denial model_not_allowed", "denial end_user_required", "denial request_too_large",
		"denial by a key", "denial by a user", "denial by a group", "denial by a model", "denial by an inherited limit", "denial by an ancestor's counter",
		"denial by one group's end user", "denial by open reservations", "denial by a spent budget",
		"fitting switched off", "a cap fitted whole", "a cap was lowered", "a cap was more than a rate limit had left",
		"a rise was granted", "a rise was granted in part", "a rise was denied", "a rise to what was held",
		"a rise was settled", "a rise was never settled",
		"denial disabled", "denial by a lockdown", "settled after a move",
		"settled late", "settled too late", "settled again", "never settled", "settled after the loss of Redis", "settled after its key was gone",
		"settled at a variant", "settled at former variants", "settled at another model's price",
		"renewed", "renewed too late", "read an exact quota", "refusal " + aboveCeiling, "refusal " + knownSecret,
		"admitted on granted room", "grant repeated", "reset what was used", "denial by prepaid credit", "refusal " + noSuchLimit, "refusal " + keyIsTaken,
		"crossed a midnight", "crossed a month's end", "crossed a change of daylight saving",
		"event " + restart, "event " + flushRedis, "event " + coldStart,
	}
	for source := range strings.FieldsSeq("models limits schedule brake end_user_limits ip_limits tier end_user") {
		all = append(all, "denial by source "+source)
	}
	for _, name := range slices.Concat(namesOf(measures), namesOf(units), namesOf(actions)) {
		all = append(all, "denial by "+name)
	}
	for _, a := range algorithms {
		all = append(all, "denial by a "+a.name)
	}
	fields, values := sendable()
	maps.DeleteFunc(fields, func(name string, _ protoreflect.FieldDescriptor) bool {
		return recipes[name].chance == outputOnly.chance
	})
	return slices.Concat(all, slices.Sorted(maps.Keys(fields)), slices.Sorted(maps.Keys(values)))
}
