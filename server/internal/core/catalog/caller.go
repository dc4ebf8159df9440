package catalog

import "github.com/weir-limits/weir/server/internal/core/policy"

// Caller is whom a request is for: the holder of a key, or a member of a group who has none.
type Caller struct {
	// Key is nil for a caller without one.
	Key *Key
	// Group is an id. User may be empty.
	Group, User string
}

// Caller returns the key's holder.
func (k *Key) Caller() Caller { return Caller{k, k.Spec.GroupId, k.Spec.GetUserId()} }

// Prefix is that of the caller's key, or empty.
func (c Caller) Prefix() string {
	if c.Key == nil {
		return ""
	}
	return c.Key.Spec.Prefix
}

// KeyScope is nil for a caller without a key.
func (c Caller) KeyScope() *policy.Scope {
	if c.Key == nil {
		return nil
	}
	return c.Key.Scope
}

// narrowed lists the models to which a key narrows its group's. It is empty if nothing does.
func (c Caller) narrowed() []string {
	if c.Key == nil {
		return nil
	}
	return c.Key.Spec.Models
}

// GroupNamed returns the live group with an id or an external id, or nil. An id is never read as an
// external id, even once its group has been deleted, so no group can draw another's requests to itself.
func (w *Workspace) GroupNamed(name string) *Group {
	switch g := w.AnyGroup(name); {
	case g == nil:
		return w.GroupByExternalID(name)
	case g.live():
		return g
	}
	return nil
}
