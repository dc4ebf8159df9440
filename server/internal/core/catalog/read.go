package catalog

import (
	"bytes"
	"crypto/sha256"
	"encoding/json"
	"errors"
	"fmt"
	"regexp"
	"slices"

	"google.golang.org/protobuf/encoding/protojson"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protoreflect"

	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
	"github.com/weir-limits/weir/server/internal/core/auth"
)

var errUnknownKind = errors.New("its kind is unknown")

// apply puts a document in the draft. If it does not understand all of the document, it moves only
// the versions, and returns an error that is safe to log.
func (d *draft) apply(doc document) (err error) {
	defer func() {
		if cause := recover(); cause != nil {
			err = fmt.Errorf("reading it caused a panic: %v", cause)
		}
	}()
	d.Version = doc.Version
	if doc.Workspace == "" {
		return d.setFormat(doc)
	}
	w := d.editable(doc.Workspace)
	w.Version = doc.Version
	switch doc.Kind {
	case workspaceKind:
		return load(doc, (*weirv1.Workspace).GetId, w.setSpec)
	case tokenKind:
		return load(doc, (*weirv1.Token).GetId, func(spec *weirv1.Token, st state) error { return d.setToken(w, spec, st) })
	case groupKind:
		return load(doc, (*weirv1.Group).GetId, w.setGroup)
	case keyKind:
		return load(doc, (*weirv1.Key).GetPrefix, w.setKey)
	case endUserKind:
		return load(doc, endUserID, w.setEndUser)
	case userKind:
		return load(doc, (*weirv1.User).GetUserId, w.setUser)
	case modelKind:
		return load(doc, (*weirv1.Model).GetSlug, w.setModel)
	case providerKind:
		return load(doc, (*weirv1.IdentityProvider).GetName, w.setProvider)
	case grantKind:
		return load(doc, (*weirv1.Grant).GetId, w.setGrant)
	}
	return errUnknownKind
}

// unknownName finds the complaints of Protobuf's parser that quote a name. Others may quote a secret.
var unknownName = regexp.MustCompile(`(unknown field|invalid value for enum field \w+:) "\w{1,100}"`)

// load parses a stored document and passes it to set. It fails on any field or value that this release does not
// know.
func load[T any, M interface {
	*T
	proto.Message
}](doc document, idOf func(M) string, set func(M, state) error) error {
	var b body
	if err := decodeStrictly(doc.Body, &b); err != nil {
		return err
	}
	spec := M(new(T))
	if err := protojson.Unmarshal(b.Spec, spec); err != nil {
		if name := unknownName.FindString(err.Error()); name != "" {
			return errors.New(name)
		}
		return errors.New("its spec does not parse")
	}
	if err := eachField(spec.ProtoReflect(), "", checkEnum); err != nil {
		return err
	}
	if err := checkShape(spec, b.state); err != nil {
		return err
	}
	if idOf(spec) != doc.ID {
		return errors.New("its spec has another id")
	}
	return set(spec, b.state)
}

func decodeStrictly(text []byte, into any) error {
	decoder := json.NewDecoder(bytes.NewReader(text))
	decoder.DisallowUnknownFields()
	if err := decoder.Decode(into); err != nil {
		return err
	}
	if len(bytes.TrimSpace(text[decoder.InputOffset():])) > 0 {
		return errors.New("it has text after its end")
	}
	return nil
}

// checkEnum refuses an unknown value that is stored as a number, which Protobuf's parser lets by.
func checkEnum(path string, field protoreflect.FieldDescriptor, value protoreflect.Value) error {
	if field.Enum() != nil && field.Enum().Values().ByNumber(value.Enum()) == nil {
		return fmt.Errorf("%s has the unknown value %d", path, value.Enum())
	}
	return nil
}

// checkShape checks what the rest of the package assumes of a document.
func checkShape(spec proto.Message, st state) error {
	hashed := len(st.Hash) == sha256.Size && (st.OldHash == nil || len(st.OldHash) == sha256.Size) &&
		!slices.ContainsFunc(st.FormerHashes, func(sum []byte) bool { return len(sum) != sha256.Size })
	switch spec := spec.(type) {
	case *weirv1.Group:
		if spec.Metadata == nil || spec.Hierarchy == nil {
			return errors.New("it lacks metadata or hierarchy")
		}
	case *weirv1.Key:
		if !hashed {
			return errors.New("its hash is not a SHA-256")
		}
	case *weirv1.Token:
		if !hashed {
			return errors.New("its hash is not a SHA-256")
		}
		for _, name := range spec.Scopes {
			if auth.ParseScope(name) == 0 {
				return fmt.Errorf("unknown scope %.100q", name)
			}
			if spec.GroupId != nil && (*spec.GroupId == "" || auth.ParseScope(name)&auth.GroupScopes == 0) {
				return errors.New("its group_id is empty, or does not go with its scopes")
			}
		}
	}
	return nil
}

// checkLinks looks for the groups that a key or a group stands under.
func (w *Workspace) checkLinks(kind, id string) error {
	switch kind {
	case keyKind:
		if w.AnyGroup(w.AnyKey(id).Spec.GroupId) == nil {
			return errors.New("its group is missing")
		}
	case groupKind:
		// A deleted group can stand deeper, since a move of its parent takes no account of it.
		for depth, steps := 0, 0; id != ""; steps++ {
			g := w.AnyGroup(id)
			if g != nil && g.live() {
				depth++
			}
			if g == nil || depth > MaxDepth || steps == w.groups.Len() {
				return fmt.Errorf("its parents do not lead to a root within %d levels", MaxDepth)
			}
			id = g.ParentID()
		}
	}
	return nil
}
