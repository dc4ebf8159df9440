package catalog

import (
	"iter"

	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
	"github.com/weir-limits/weir/server/internal/base/fault"
	"github.com/weir-limits/weir/server/internal/core/policy"
)

// User is the policy of a key's owner.
type User struct {
	Spec  *weirv1.User
	scope *policy.Scope
	state
}

func parseUser(spec *weirv1.User, st state) (*User, error) {
	rules, err := policy.ParseRules(spec.Policy)
	return &User{spec, &policy.Scope{Kind: policy.UserScope, ID: spec.UserId, History: st.History, Rules: rules, Disabled: spec.GetDisabled()}, st}, err
}

func (w *Workspace) setUser(spec *weirv1.User, st state) error {
	user, err := parseUser(spec, st)
	if err == nil {
		setOrDelete(&w.users, spec.UserId, user, st.live())
	}
	return err
}

// User returns a user's record.
func (w *Workspace) User(id string) (*User, error) {
	if user, ok := w.users.Get(id); ok {
		return user, nil
	}
	return nil, fault.Missing("user_id", "user")
}

// UserScope returns nil for a user without a record.
func (w *Workspace) UserScope(id string) *policy.Scope {
	if user, ok := w.users.Get(id); ok {
		return user.scope
	}
	return nil
}

// Users yields the users' records, by id.
func (w *Workspace) Users() iter.Seq[*User] { return valuesWithPrefix(&w.users, "") }

// ListUsers returns a page of Users.
func (w *Workspace) ListUsers(page Page) ([]*weirv1.User, *weirv1.Pagination) {
	return paged(&w.users, "", page, func(u *User) *weirv1.User { return u.Spec })
}

// PutUser creates or replaces a user's record, and gives spec its stored form.
func (tx *Tx) PutUser(spec *weirv1.User) error {
	if tx.resolveUser(spec); spec.Policy == nil {
		return fault.Field("policy", "is required")
	}
	next, err := parseUser(spec, state{})
	if err = fault.First(fault.RequiredText("user_id", spec.UserId), err, checkNoTiers(spec.Policy)); err != nil {
		return err
	}
	if err := (&policy.Chain{User: next.scope}).CheckFallback(); err != nil {
		return err
	}
	st, before := state{}, ""
	old, err := tx.User(spec.UserId)
	if err == nil {
		st, before = old.state, old.scope.Quotas()
	}
	return tx.put(upsertAction(err == nil), userKind, spec.UserId, spec, tx.recounted(st, before, next.scope.Quotas()))
}

// DeleteUser removes a user's record, and returns it.
func (tx *Tx) DeleteUser(id string) (*User, error) {
	old, err := tx.User(id)
	if err != nil {
		return nil, err
	}
	return old, tx.put("delete", userKind, id, old.Spec, tx.deleted(old.state))
}
