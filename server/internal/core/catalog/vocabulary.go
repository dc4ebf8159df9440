package catalog

import (
	_ "embed"
	"encoding/json"
	"fmt"
	"maps"
	"slices"
	"strings"

	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protoreflect"

	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
	"github.com/weir-limits/weir/server/internal/base/fault"
	"github.com/weir-limits/weir/server/internal/core/policy"
)

//go:embed format1.txt
var format1Text string

// format1 is all that may be stored until an upgrade from format 1 is complete.
var format1 = parseVocabulary(format1Text)

// vocabulary lists what a release understands of stored documents. Each entry is a message and one of its fields,
// an enum and one of its values, or the like.
type vocabulary map[[2]string]bool

func parseVocabulary(text string) vocabulary {
	v := vocabulary{}
	for line := range strings.Lines(text) {
		if words := strings.Fields(line); len(words) > 0 && words[0] != "#" {
			for _, name := range words[1:] {
				v[[2]string{words[0], name}] = true
			}
		}
	}
	return v
}

func (v vocabulary) has(subject, name string) bool { return v[[2]string{subject, name}] }

const upgradeAdvice = "until the upgrade is complete, because replicas of the previous release would misread it. " +
	"Stop the last of them, and try again in ten seconds"

func tooNew(param, what string) error {
	refusal := fault.Field(param, "cannot %s %s", what, upgradeAdvice)
	refusal.Kind, refusal.Code = fault.Closed, "upgrade_in_progress"
	return refusal
}

// tooNewToStore is tooNew for a part of a document that is no field of the request.
func tooNewToStore(what string) error {
	return &fault.Error{Kind: fault.Closed, Code: "upgrade_in_progress", Message: "This change needs " + what + ", which cannot be stored " + upgradeAdvice + "."}
}

// check refuses a document that has anything from outside the vocabulary.
func (v vocabulary) check(kind string, spec proto.Message, st any) error {
	if !v.has("kinds", kind) {
		return tooNewToStore(fmt.Sprintf("a record of the kind %q", kind))
	}
	err := eachField(spec.ProtoReflect(), "", func(path string, field protoreflect.FieldDescriptor, value protoreflect.Value) error {
		// A map's value is a field of an entry, which goes with the map's own field.
		if owner := field.ContainingMessage(); !owner.IsMapEntry() && !v.has(string(owner.FullName()), string(field.Name())) {
			return tooNew(path, "be set")
		}
		if enum := field.Enum(); enum != nil {
			if name := enum.Values().ByNumber(value.Enum()); name == nil || !v.has(string(enum.FullName()), string(name.Name())) {
				return tooNew(path, "have this value")
			}
		}
		return nil
	})
	if err != nil {
		return err
	}
	if holder, ok := spec.(interface{ GetPolicy() *weirv1.Policy }); ok && policy.HasLockdown(holder.GetPolicy()) {
		return tooNew("policy.schedule", "have a limit of 0")
	}
	if token, ok := spec.(*weirv1.Token); ok {
		for _, scope := range token.Scopes {
			if !v.has("scopes", scope) {
				return tooNew("scopes", "include "+scope)
			}
		}
	}
	stored, err := json.Marshal(st)
	if err != nil {
		return err
	}
	return v.checkState("state", stored)
}

func (v vocabulary) checkState(subject string, stored json.RawMessage) error {
	var fields map[string]json.RawMessage
	// Anything but an object has no fields.
	_ = json.Unmarshal(stored, &fields)
	for _, name := range slices.Sorted(maps.Keys(fields)) {
		if !v.has(subject, name) {
			return tooNewToStore(subject + "." + name)
		}
		if err := v.checkState(subject+"."+name, fields[name]); err != nil {
			return err
		}
	}
	return nil
}
