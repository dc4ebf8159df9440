package catalog

import (
	"cmp"
	"slices"

	"google.golang.org/protobuf/proto"

	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
	"github.com/weir-limits/weir/server/internal/base/fault"
	"github.com/weir-limits/weir/server/internal/core/policy"
)

// ResolveDisabled returns what to store in a disabled field: true, or nil for false. If a write omits the field,
// asked is nil and the field stays as it was.
func ResolveDisabled(asked *bool, was bool) *bool {
	if *cmp.Or(asked, &was) {
		return new(true)
	}
	return nil
}

// onlyPauses reports whether an update changes nothing but disabled. Such a write is not checked against
// the rest of the tree, so that nothing can stand in the way of a pause.
func onlyPauses[M interface {
	proto.Message
	GetDisabled() bool
}](old, next M) bool {
	paused := proto.CloneOf(old).ProtoReflect()
	field := paused.Descriptor().Fields().ByName("disabled")
	if paused.Clear(field); next.GetDisabled() {
		paused.Set(field, next.ProtoReflect().Get(field))
	}
	return proto.Equal(paused.Interface(), next)
}

// Pause returns the pause that stops all requests of a caller, or nil.
func (w *Workspace) Pause(c Caller) *policy.Pause {
	chain := policy.Chain{Key: c.KeyScope(), User: w.UserScope(c.User), Lineage: w.Lineage(w.AnyGroup(c.Group))}
	return chain.Pause("")
}

// PausedGroup returns the nearest of a group and its ancestors that is paused, or nil.
func (w *Workspace) PausedGroup(g *Group) *Group {
	groups := w.Lineage(g).Groups
	if i := slices.IndexFunc(groups, func(s *policy.Scope) bool { return s.Disabled }); i >= 0 {
		return w.AnyGroup(groups[i].ID)
	}
	return nil
}

// ResolveEndUser gives the record of a write its stored form. wasDisabled is that of the record which it replaces.
func ResolveEndUser(spec *weirv1.EndUser, wasDisabled bool) {
	bare := len(spec.Limits) == 0 && spec.GetTier() == ""
	keepsDefaults := *cmp.Or(spec.DefaultLimits, new(bare && spec.Disabled != nil))
	spec.Disabled, spec.DefaultLimits = ResolveDisabled(spec.Disabled, wasDisabled), nil
	// A paused record that lifts the limits says so, or it would keep the defaults when it is written back.
	if keepsDefaults || bare && spec.GetDisabled() {
		spec.DefaultLimits = &keepsDefaults
	}
}

var errDisabledRequired = fault.Field("disabled", "is required")

// UpdateEndUser pauses or resumes an end user, and returns their record. Resuming one who has no record
// stores nothing.
func (tx *Tx) UpdateEndUser(request *weirv1.UpdateEndUserRequest) (*weirv1.EndUser, error) {
	if _, err := tx.Group(request.GroupId); err != nil {
		return nil, err
	}
	if request.Disabled == nil {
		return nil, errDisabledRequired
	}
	old, err := tx.EndUser(request.GroupId, request.EndUser)
	if err != nil {
		spec := &weirv1.EndUser{GroupId: request.GroupId, EndUser: request.EndUser, DefaultLimits: new(true)}
		if spec.Disabled = ResolveDisabled(request.Disabled, false); spec.Disabled == nil {
			return spec, fault.RequiredText("end_user", spec.EndUser)
		}
		return spec, tx.PutEndUser(spec)
	}
	spec := proto.CloneOf(old.Spec)
	spec.Disabled, spec.DefaultLimits = request.Disabled, new(spec.GetDefaultLimits())
	ResolveEndUser(spec, false)
	return spec, tx.put("update", endUserKind, endUserID(spec), spec, old.state)
}

// UpdateUser pauses or resumes a user, and returns their record. Resuming one who has no record stores
// nothing.
func (tx *Tx) UpdateUser(request *weirv1.UpdateUserRequest) (*weirv1.User, error) {
	if request.Disabled == nil {
		return nil, errDisabledRequired
	}
	spec := &weirv1.User{UserId: request.UserId}
	if _, err := tx.User(spec.UserId); err != nil && !*request.Disabled {
		spec.Policy = &weirv1.Policy{}
		return spec, fault.RequiredText("user_id", spec.UserId)
	}
	spec.Disabled = request.Disabled
	return spec, tx.PutUser(spec)
}

// resolveUser gives the record of a write its stored form.
func (w *Workspace) resolveUser(spec *weirv1.User) {
	var old *weirv1.User
	if user, err := w.User(spec.UserId); err == nil {
		old = user.Spec
	}
	if spec.Policy == nil && spec.Disabled != nil {
		spec.Policy = cmp.Or(old.GetPolicy(), &weirv1.Policy{})
	}
	spec.Disabled = ResolveDisabled(spec.Disabled, old.GetDisabled())
}
