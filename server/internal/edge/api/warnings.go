package api

import (
	"context"
	"encoding/json"
	"slices"

	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
	"github.com/weir-limits/weir/server/internal/config/warning"
	"github.com/weir-limits/weir/server/internal/core/catalog"
)

// keyWarnings returns the warnings about a key that has just been written. gaveModels says that the
// request had a list of models, even an empty one.
func keyWarnings(tx *catalog.Tx, key *catalog.Key, gaveModels bool) warning.List {
	found := warning.In(tx.Workspace).Key(key.Spec)
	if gaveModels && len(key.Spec.Models) == 0 {
		return slices.Concat(warning.EmptyModels(), found)
	}
	return found
}

// bodyHasModels reports whether a call's raw body has a list of models. Protobuf cannot tell an empty
// list from none, and only JSON can.
func bodyHasModels(ctx context.Context) bool {
	raw, _ := ctx.Value(signatureKey{}).(signature)
	var body struct{ Models []string }
	return json.Unmarshal(raw.body, &body) == nil && body.Models != nil
}

// endUserWarnings returns none for a record whose group is missing, since that write is refused.
func endUserWarnings(tx *catalog.Tx, spec *weirv1.EndUser) warning.List {
	if g := tx.AnyGroup(spec.GroupId); g != nil {
		return warning.In(tx.Workspace).EndUser(g, spec.Limits)
	}
	return nil
}
