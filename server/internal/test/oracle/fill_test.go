package oracle

import (
	"hash/fnv"
	"math/rand/v2"
	"reflect"
	"slices"

	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protoreflect"
	"google.golang.org/protobuf/types/known/fieldmaskpb"

	pb "github.com/weir-limits/weir/gen/weir/v1"
)

func fieldsOf(message protoreflect.MessageDescriptor) (fields []protoreflect.FieldDescriptor) {
	for i := range message.Fields().Len() {
		fields = append(fields, message.Fields().Get(i))
	}
	return fields
}

func nameOf(field protoreflect.FieldDescriptor) string {
	return string(field.Parent().Name() + "." + field.Name())
}

// fill draws each field of a message by its recipe, in the order of the proto file.
func fill[M proto.Message](d *drawer, m M) M {
	message := m.ProtoReflect()
	for _, field := range fieldsOf(message.Descriptor()) {
		r := recipes[nameOf(field)]
		// A seed makes a field likelier or rarer, by the odds of its being set.
		odds := r.chance * d.taste(nameOf(field))
		if !d.chance(odds / (odds + 1 - r.chance)) {
			continue
		}
		switch {
		case r.draw != nil:
			set(message, field, r.draw(d, m))
		case field.Message() != nil:
			fill(d, message.Mutable(field).Message().Interface())
		case field.Enum() != nil:
			set(message, field, d.enumValue(field.Enum()))
		default:
			set(message, field, !field.HasPresence() || d.chance(.5))
		}
	}
	return m
}

func set(message protoreflect.Message, field protoreflect.FieldDescriptor, value any) {
	switch reflected := reflect.ValueOf(value); {
	case value == nil:
	case field.IsMap():
		for key, item := range reflected.Seq2() {
			message.Mutable(field).Map().Set(valueOf(key.Interface()).MapKey(), valueOf(item.Interface()))
		}
	case field.IsList():
		for _, item := range reflected.Seq2() {
			message.Mutable(field).List().Append(valueOf(item.Interface()))
		}
	default:
		message.Set(field, valueOf(value))
	}
}

func valueOf(value any) protoreflect.Value {
	switch value := value.(type) {
	case proto.Message:
		return protoreflect.ValueOfMessage(value.ProtoReflect())
	case protoreflect.Enum:
		return protoreflect.ValueOfEnum(value.Number())
	}
	return protoreflect.ValueOf(value)
}

// taste is how much a seed likes a field, a value or a step. Seeds that differ in this reach
// combinations that an even mix would hardly ever draw.
func (d *drawer) taste(name string) float64 {
	hash := fnv.New64()
	hash.Write([]byte(name))
	return []float64{.2, 1, 1, 4}[rand.NewPCG(d.seed, hash.Sum64()).Uint64()%4]
}

func (d *drawer) chance(p float64) bool { return d.Float64() < p }

// weighted draws an index.
func (d *drawer) weighted(count int, weight func(int) float64) (chosen int) {
	var sum float64
	for i := range count {
		w := weight(i)
		if sum += w; d.Float64()*sum < w {
			chosen = i
		}
	}
	return chosen
}

// enumValue draws any value but the unspecified one.
func (d *drawer) enumValue(enum protoreflect.EnumDescriptor) protoreflect.EnumNumber {
	values := enum.Values()
	return values.Get(1 + d.weighted(values.Len()-1, func(i int) float64 { return d.taste(string(values.Get(i + 1).Name())) })).Number()
}

func drawEnum[E interface {
	~int32
	protoreflect.Enum
}](d *drawer) E {
	return E(d.enumValue(E(0).Descriptor()))
}

// pick returns one of some values, or the zero value if there are none.
func pick[T any](d *drawer, values []T) (value T) {
	if len(values) > 0 {
		value = values[d.IntN(len(values))]
	}
	return value
}

// some returns from one to most different values.
func some(d *drawer, most int, values []string) (chosen []string) {
	for range most {
		chosen = append(chosen, pick(d, values))
	}
	return distinct(chosen, func(a, b string) bool { return a == b })
}

func several[M proto.Message](d *drawer, count int, empty M) (messages []M) {
	for range count {
		messages = append(messages, fill(d, proto.CloneOf(empty)))
	}
	return messages
}

func distinct[T any](values []T, same func(a, b T) bool) (kept []T) {
	for _, value := range values {
		if !slices.ContainsFunc(kept, func(other T) bool { return same(value, other) }) {
			kept = append(kept, value)
		}
	}
	return kept
}

func when(condition bool, value any) any {
	if !condition {
		return nil
	}
	return value
}

// limits draws a valid list of limits that fit a place.
func (d *drawer) limits(fit func(*pb.Limit) bool) (limits []*pb.Limit) {
	for count := pick(d, []int{1, 1, 2, 3}); len(limits) < count; {
		if l := fill(d, &pb.Limit{}); fit(l) {
			limits = append(limits, l)
		}
	}
	return distinct(limits, rivals)
}

// require gives a policy a limit of some sort, if it has none.
func (d *drawer) require(p *pb.Policy, sort func(*pb.Limit) bool) {
	if !slices.ContainsFunc(p.Limits, sort) {
		p.Limits = append(p.Limits, d.limits(sort)[0])
	}
}

// size draws a threshold that some requests fit and some do not. Most are whole numbers of typical
// requests, so that counters are often filled exactly.
func (d *drawer) size(l *pb.Limit) int64 {
	typical := measures[l.Type].typical
	return (1+d.Int64N(2*units[l.Unit].requests))*pick(d, []int64{1, 1, 3, 8})*typical + pick(d, []int64{0, 0, d.Int64N(typical)})
}

func (d *drawer) tokens() int64 {
	if d.chance(.02) {
		return 3000
	}
	return pick(d, []int64{0, 1, 50, 100, 100, 200, d.Int64N(300)})
}

func (d *drawer) modelConfigs() []*pb.ModelConfig {
	return distinct(several(d, 3+d.IntN(3), &pb.ModelConfig{}), func(a, b *pb.ModelConfig) bool { return a.Slug == b.Slug })
}

// mask names the fields that an update sets, and at times one that it clears. It may be left out
// when it would say nothing more.
func (d *drawer) mask(m proto.Message) any {
	mask, needed := &fieldmaskpb.FieldMask{}, d.chance(.5)
	for _, field := range fieldsOf(m.ProtoReflect().Descriptor()) {
		switch name, isSet := string(field.Name()), m.ProtoReflect().Has(field); {
		case name == "group_id" || name == "prefix" || name == "update_mask":
		case name == "metadata" && isSet:
			mask.Paths, needed = append(mask.Paths, "metadata.name", "metadata.layer"), true
		case isSet:
			mask.Paths = append(mask.Paths, name)
		case name == "disabled":
		case name == "policy" && (len(mask.Paths) == 0 || d.chance(.2)), d.method == "UpdateKey" && d.chance(.3):
			mask.Paths, needed = append(mask.Paths, name), true
		}
	}
	return when(needed, mask)
}
