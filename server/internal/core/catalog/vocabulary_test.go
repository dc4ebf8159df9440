package catalog

import (
	"errors"
	"maps"
	"strings"
	"testing"

	"google.golang.org/protobuf/encoding/protojson"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protodesc"
	"google.golang.org/protobuf/reflect/protoreflect"
	"google.golang.org/protobuf/reflect/protoregistry"
	"google.golang.org/protobuf/types/descriptorpb"
	"google.golang.org/protobuf/types/dynamicpb"

	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
	"github.com/weir-limits/weir/server/internal/base/fault"
)

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func wantTooNew(t *testing.T, err error, param, mention string) {
	t.Helper()
	refusal, ok := errors.AsType[*fault.Error](err)
	if !ok || refusal.Code != "upgrade_in_progress" || refusal.Param != param || !strings.Contains(refusal.Message, mention) {
		t.Errorf("got %#v, want a refusal of %q that mentions %q", err, param, mention)
	}
}

// laterKey reads a key under the protos of an imagined release, in which a limit has one more field
// and one more unit.
func laterKey(t *testing.T, text string) proto.Message {
	set := &descriptorpb.FileDescriptorSet{}
	for file := range protoregistry.GlobalFiles.RangeFiles {
		copied := protodesc.ToFileDescriptorProto(file)
		for _, message := range copied.MessageType {
			if message.GetName() == "Limit" {
				message.Field = append(message.Field, &descriptorpb.FieldDescriptorProto{Name: new("imagined"), Number: new(int32(999)), Type: descriptorpb.FieldDescriptorProto_TYPE_BOOL.Enum()})
			}
		}
		for _, enum := range copied.EnumType {
			if enum.GetName() == "LimitUnit" {
				enum.Value = append(enum.Value, &descriptorpb.EnumValueDescriptorProto{Name: new("LIMIT_UNIT_FORTNIGHT"), Number: new(int32(999))})
			}
		}
		set.File = append(set.File, copied)
	}
	files, err := protodesc.NewFiles(set)
	must(t, err)
	found, err := files.FindDescriptorByName("weir.v1.Key")
	must(t, err)
	key := dynamicpb.NewMessage(found.(protoreflect.MessageDescriptor))
	must(t, protojson.Unmarshal([]byte(text), key))
	return key
}

func upgrading() *Tx {
	tx := Scratch()
	tx.format = 1
	return tx
}

func TestWhatIsAddedToTheProtosWaitsForTheUpgrade(t *testing.T) {
	for param, text := range map[string]string{
		"policy.limits[1].imagined":             `{"policy": {"limits": [{}, {"imagined": true}]}}`,
		"policy.tiers.paid.limits[0].unit":      `{"policy": {"tiers": {"paid": {"limits": [{"unit": "LIMIT_UNIT_FORTNIGHT"}]}}}}`,
		"policy.brake.limits[0].unit":           `{"policy": {"brake": {"limits": [{"unit": 998}]}}}`,
		"policy.schedule[0].limits[0].imagined": `{"policy": {"schedule": [{"limits": [{"imagined": true}]}]}}`,
	} {
		tx := upgrading()
		wantTooNew(t, tx.put("create", keyKind, "k", laterKey(t, text), state{}), param, "Stop the last of them")
		if tx.Changes() != 0 {
			t.Errorf("%s was refused, and stored all the same", param)
		}
	}
	unused := laterKey(t, `{"created_at": "2026-01-14T12:00:00Z", "policy": {"tiers": {"paid": {"limits": [{"unit": "LIMIT_UNIT_DAY"}]}}}}`)
	must(t, format1.check(keyKind, unused, state{}))
}

func TestNewKindsScopesStateAndMeaningsWaitForTheUpgrade(t *testing.T) {
	wantTooNew(t, upgrading().put("create", "imagined", "id", &weirv1.User{}, state{}), "", `"imagined"`)
	wantTooNew(t, upgrading().put("create", tokenKind, "id", &weirv1.Token{Scopes: []string{"read", "imagined"}}, state{}), "scopes", "imagined")
	type laterState struct {
		state
		Imagined int `json:"imagined,omitempty"`
	}
	must(t, format1.check(userKind, &weirv1.User{}, laterState{state: Scratch().newState()}))
	wantTooNew(t, format1.check(userKind, &weirv1.User{}, laterState{Imagined: 1}), "", "state.imagined")
	wantTooNew(t, format1.check(userKind, &weirv1.User{}, map[string]any{"born": map[string]int{"imagined": 1}}), "", "state.born.imagined")

	wantTooNew(t, upgrading().RequireFormat(2, "slug"), "slug", "slug cannot")
	must(t, Scratch().RequireFormat(2, "slug"))
}

func TestNothingWaitsOnceTheUpgradeIsComplete(t *testing.T) {
	whole := format1
	defer func() { format1 = whole }()
	format1 = maps.Clone(whole)
	delete(format1, [2]string{"weir.v1.Policy", "time_zone"})
	user := &weirv1.User{UserId: "ada", Policy: &weirv1.Policy{TimeZone: "Asia/Tokyo"}}

	tx := upgrading()
	wantTooNew(t, tx.PutUser(user), "policy.time_zone", "policy.time_zone cannot be set")
	must(t, tx.putFormat(false))
	must(t, tx.PutUser(user))
}

// A name that left the protos would make a stored document unreadable.
func TestEveryNameOfFormatOneIsStillInTheProtos(t *testing.T) {
	for pair := range format1 {
		if !strings.HasPrefix(pair[0], "weir.") {
			continue
		}
		found, err := protoregistry.GlobalFiles.FindDescriptorByName(protoreflect.FullName(pair[0]))
		must(t, err)
		message, isMessage := found.(protoreflect.MessageDescriptor)
		if name := protoreflect.Name(pair[1]); isMessage && message.Fields().ByName(name) == nil ||
			!isMessage && found.(protoreflect.EnumDescriptor).Values().ByName(name) == nil {
			t.Errorf("%s no longer has %s", pair[0], name)
		}
	}
}
