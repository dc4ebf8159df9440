package catalog

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protoreflect"

	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
	"github.com/weir-limits/weir/server/internal/base/fault"
	"github.com/weir-limits/weir/server/internal/core/auth"
	"github.com/weir-limits/weir/server/internal/core/policy"
)

const (
	whyTop         = "it binds the token's own group"
	whyIndependent = "each group of an independent tree has counters of its own"
	whyAbove       = "it would also hold for the limits of the token's own group"
)

// confine checks each document that a group's token writes, whichever method wrote it, and returns it as it must
// be stored. A kind or a field that is not listed here is refused, so a new one is safe by default.
func (tx *Tx) confine(spec proto.Message, st state) (proto.Message, error) {
	switch spec := spec.(type) {
	case *weirv1.Group:
		return tx.confineGroup(spec, st)
	case *weirv1.Key:
		return spec, tx.confineKey(spec, st)
	case *weirv1.EndUser:
		return spec, tx.confineEndUser(spec, st)
	case *weirv1.Grant:
		return spec, tx.CheckGrantee(HolderOf(spec))
	case *weirv1.Token:
		return spec, tx.confineToken(spec, st)
	}
	return nil, auth.ErrConfined
}

// WhyFixed says why a group's token cannot change the limits of a group in its view. It is empty if the token can.
func (w *Workspace) WhyFixed(groupID string) string {
	switch {
	case w.Top == "":
		return ""
	case groupID == w.Top:
		return whyTop
	case !w.AnyGroup(w.Top).cascading():
		return whyIndependent
	}
	return ""
}

// changedBeyond returns the first field in which two messages differ, ignoring the fields in free. old may be nil.
func changedBeyond(old, next proto.Message, free ...string) string {
	fields := next.ProtoReflect().Descriptor().Fields()
	only := func(of proto.Message, field protoreflect.FieldDescriptor) proto.Message {
		part := of.ProtoReflect().Type().New()
		if of.ProtoReflect().Has(field) {
			part.Set(field, of.ProtoReflect().Get(field))
		}
		return part.Interface()
	}
	for i := range fields.Len() {
		if field := fields.Get(i); !slices.Contains(free, string(field.Name())) && !proto.Equal(only(old, field), only(next, field)) {
			return string(field.Name())
		}
	}
	return ""
}

func (tx *Tx) confineGroup(spec *weirv1.Group, st state) (*weirv1.Group, error) {
	var old *weirv1.Group
	if g := tx.AnyGroup(spec.Id); g != nil {
		old = g.Spec
	}
	if spec.Id == tx.Top {
		return tx.confineTop(old, spec, st)
	}
	if tx.AnyGroup(spec.Hierarchy.GetParentGroupId()) == nil {
		return nil, auth.Confined("parent_group_id", "must be the token's group or one below it")
	}
	if why := tx.WhyFixed(spec.Id); why != "" && old == nil {
		return nil, auth.Confined("", "cannot create a group here, since %s", why)
	} else if field := changedBeyond(old, spec, "metadata", "disabled"); why != "" && field != "" {
		return nil, cannotChange(field, why)
	}
	if old == nil {
		if err := tx.checkExternalID(spec); err != nil {
			return nil, err
		}
	}
	for i, model := range spec.Models {
		listed := slices.ContainsFunc(old.GetModels(), func(m *weirv1.ModelConfig) bool { return m.Slug == model.Slug })
		if !listed && !tx.MayList(model.Slug) {
			return nil, modelNotListed(fmt.Sprintf("models[%d].slug", i))
		}
	}
	if field := changedBeyond(old, spec, "id", "metadata", "models", "hierarchy", "created_at", "policy", "disabled"); field != "" {
		return nil, cannotChange(field, whyAbove)
	}
	return spec, confinePolicy(old.GetPolicy(), spec.Policy)
}

// confineTop lets a token change only the name of its own group. It cannot change the layer, because reports for
// the whole workspace sum by layer.
func (tx *Tx) confineTop(old, spec *weirv1.Group, st state) (*weirv1.Group, error) {
	if !st.live() {
		return nil, auth.Confined("", "cannot delete its own group")
	}
	if field := changedBeyond(old.Metadata, spec.Metadata, "name"); field != "" {
		return nil, cannotChange("metadata."+field, whyTop)
	}
	if field := changedBeyond(old, spec, "metadata"); field != "" {
		return nil, cannotChange(field, whyTop)
	}
	spec = proto.CloneOf(spec)
	spec.Hierarchy = tx.whole.AnyGroup(tx.Top).Spec.Hierarchy
	return spec, nil
}

// checkExternalID refuses an external id that could be mistaken for a group outside the token's subtree, in a
// look-up or on a bill.
func (tx *Tx) checkExternalID(spec *weirv1.Group) error {
	const param = "metadata.external_entity_id"
	id := spec.Metadata.ExternalEntityId
	if strings.HasPrefix(id, "grp_") {
		return auth.Confined(param, `must not begin with "grp_", as Weir's own ids do`)
	}
	for g := range valuesWithPrefix(&tx.whole.groups, "") {
		if g.ExternalID() == id && tx.AnyGroup(g.ID()) == nil {
			return fault.Taken(param, id)
		}
	}
	return nil
}

// MayList reports whether a view's top group lists every model that a slug stands for.
func (w *Workspace) MayList(slug string) bool {
	return w.Top == "" || slices.ContainsFunc(w.AnyGroup(w.Top).Spec.Models, func(own *weirv1.ModelConfig) bool {
		prefix, open := strings.CutSuffix(own.Slug, "*")
		return own.Slug == slug || open && strings.HasPrefix(strings.TrimSuffix(slug, "*"), prefix)
	})
}

// confinePolicy lets a group's token change only the settings that affect the policy's own limits. For the other
// settings the nearest policy wins, so a child or a key could use them to reserve less from the top group's
// budget, or to get past it. Alerts are refused because they are signed with the workspace's secret and may reach
// its private networks.
func confinePolicy(old, next *weirv1.Policy) error {
	free := []string{"limits", "end_user_limits", "tiers", "ip_limits", "require_end_user", "algorithm", "time_zone", "on_exceed",
		"max_wait_seconds", "fallback_chain", "burst", "schedule", "brake", "end_users_per_group"}
	if next.GetOnBudgetExceeded() != weirv1.Action_ACTION_REJECT_WRITES {
		free = append(free, "on_budget_exceeded")
	}
	switch field := changedBeyond(old, next, free...); field {
	case "":
		return nil
	case "alerts":
		return cannotChange("policy.alerts", "webhooks belong to the workspace")
	default:
		return cannotChange("policy."+field, whyAbove)
	}
}

func (tx *Tx) confineKey(spec *weirv1.Key, st state) error {
	var old *weirv1.Key
	if key := tx.AnyKey(spec.Prefix); key != nil {
		old = key.Spec
	} else if _, known := tx.whole.claimTo(hash(st.Hash)); known || tx.whole.AnyKey(spec.Prefix) != nil {
		return errKeyUsed
	}
	if tx.AnyGroup(spec.GroupId) == nil {
		return fault.Missing("group_id", "group")
	}
	if field := changedBeyond(old, spec, "prefix", "name", "group_id", "models", "policy", "expires_at", "created_at", "disabled"); field != "" {
		return cannotChange(field, "it reaches beyond the token's group")
	}
	for i, slug := range spec.Models {
		if !slices.Contains(old.GetModels(), slug) && !tx.MayList(slug) {
			return modelNotListed(fmt.Sprintf("models[%d]", i))
		}
	}
	return confinePolicy(old.GetPolicy(), spec.Policy)
}

func (tx *Tx) confineEndUser(spec *weirv1.EndUser, st state) error {
	if tx.AnyGroup(spec.GroupId) == nil {
		return fault.Missing("group_id", "group")
	}
	// Having no record is the same as having one that keeps the default limits.
	none := &weirv1.EndUser{DefaultLimits: new(true)}
	old, next := none, spec
	if record, err := tx.EndUser(spec.GroupId, spec.EndUser); err == nil {
		old = record.Spec
	}
	if !st.live() {
		next = none
	}
	onlyPauses := old.GetDefaultLimits() == next.GetDefaultLimits() && changedBeyond(old, next, "group_id", "end_user", "disabled", "default_limits") == ""
	goesWithGroup := tx.deleting[spec.GroupId]
	if why := tx.WhyFixed(spec.GroupId); why == whyTop || why != "" && !onlyPauses && !goesWithGroup {
		return auth.Confined("", "cannot change this end-user record, since %s", why)
	}
	// Naming a tier replaces the default limits of every ancestor that defines a tier of that name.
	if next.Tier != nil && next.GetTier() != old.GetTier() && tx.Lineage(tx.AnyGroup(tx.Top)).HasTier(*next.Tier) {
		return auth.Confined("tier", "must be a tier that only groups below the token's own define, since %s", whyAbove)
	}
	return nil
}

// CheckGrantee fails if a group's token may not grant room to this holder.
func (w *Workspace) CheckGrantee(h policy.Holder) error {
	switch {
	case w.Top == "":
		return nil
	case h.Kind == policy.UserScope:
		return auth.ErrConfined
	case !w.holds(h):
		return fault.Missing(map[policy.ScopeKind]string{policy.GroupScope: "group_id", policy.KeyScope: "key"}[h.Kind], string(h.Kind))
	case h.Kind == policy.GroupScope && w.WhyFixed(h.ID) != "":
		return auth.Confined("", "cannot change this group's room, since %s", w.WhyFixed(h.ID))
	}
	return nil
}

func (tx *Tx) confineToken(spec *weirv1.Token, st state) error {
	if tx.AnyGroup(spec.GetGroupId()) == nil {
		return auth.Confined("group_id", "must be the token's group or one below it")
	}
	for _, name := range spec.Scopes {
		if st.live() && !tx.by.Can(auth.ParseScope(name)) {
			return auth.Confined("scopes", "must be among the token's own")
		}
	}
	return nil
}

func cannotChange(field, why string) error {
	return auth.Confined(cmp.Or(map[string]string{"hierarchy": "parent_group_id"}[field], field), "cannot be changed by a group's token, since %s", why)
}

func modelNotListed(param string) error {
	return auth.Confined(param, "must be a model that the token's group lists")
}
