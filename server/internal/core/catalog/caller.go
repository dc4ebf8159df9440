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

// keyModels is the key's own list of models, which narrows its group's. It is empty if there is no such list.
func (c Caller) keyModels() []string {
	if c.Key == nil {
		return nil
	}
	return c.Key.Spec.Models
}

// GroupNamed returns the live group with an id or an external id, or nil. The id of a deleted group matches
// nothing. Otherwise a group could take that id as its external id, and receive requests meant for the other.
func (w *Workspace) GroupNamed(name string) *Group {
	switch g := w.AnyGroup(name); {
	case g == nil:
		return w.GroupByExternalID(name)
	case g.live():
		return g
	}
	return nil
}
