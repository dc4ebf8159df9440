package reconcile

import (
	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
	"github.com/weir-limits/weir/server/internal/core/catalog"
)

// Export describes a workspace, parents before their children. The result shares its parts with the workspace,
// so it must not be changed.
func Export(w *catalog.Workspace, importedPrices bool) *weirv1.Config {
	config := &weirv1.Config{Users: exportUsers(w), Models: exportModels(w), IdentityProviders: exportProviders(w)}
	if !importedPrices {
		config.Models = withoutImportedPrices(config.Models)
	}
	for _, g := range w.ParentsFirst() {
		entry := exportGroup(w, g)
		entry.EndUsers = exportEndUsers(w, g)
		for key := range w.Keys(g.ID()) {
			entry.Keys = append(entry.Keys, exportKey(key))
		}
		config.Groups = append(config.Groups, entry)
	}
	return config
}

// exportGroup leaves out the group's keys and end users.
func exportGroup(w *catalog.Workspace, g *catalog.Group) *weirv1.ConfigGroup {
	spec := g.Spec
	entry := &weirv1.ConfigGroup{ExternalEntityId: g.ExternalID(), Name: spec.Metadata.Name, Layer: spec.Metadata.Layer, Models: spec.Models, Policy: spec.Policy, Disabled: spec.Disabled}
	if parent := w.AnyGroup(g.ParentID()); parent != nil {
		entry.Parent = new(parent.ExternalID())
	} else {
		entry.LimitEnforcement = spec.Hierarchy.LimitEnforcement
	}
	return entry
}

func exportKey(key *catalog.Key) *weirv1.ConfigKey {
	spec := key.Spec
	return &weirv1.ConfigKey{Prefix: &spec.Prefix, Name: spec.Name, UserId: spec.UserId, Models: spec.Models, Policy: spec.Policy, ExpiresAt: spec.ExpiresAt, Disabled: spec.Disabled}
}

func exportEndUsers(w *catalog.Workspace, g *catalog.Group) (entries []*weirv1.ConfigEndUser) {
	for record := range w.EndUsers(g.ID()) {
		entry := exportEndUser(record.Spec)
		if tier := entry.Tier; tier != nil && !w.Inherited(g).HasTier(*tier) {
			// A record whose tier is gone has no effect, and a file may not name such a tier.
			entry.Tier, entry.DefaultLimits = nil, new(true)
		}
		entries = append(entries, entry)
	}
	return entries
}

func exportEndUser(spec *weirv1.EndUser) *weirv1.ConfigEndUser {
	return &weirv1.ConfigEndUser{EndUser: spec.EndUser, Limits: spec.Limits, Tier: spec.Tier, Disabled: spec.Disabled, DefaultLimits: spec.DefaultLimits}
}

func exportUsers(w *catalog.Workspace) (entries []*weirv1.User) {
	for user := range w.Users() {
		entries = append(entries, user.Spec)
	}
	return entries
}

func exportModels(w *catalog.Workspace) (entries []*weirv1.Model) {
	for model := range w.Models() {
		entries = append(entries, model.Spec)
	}
	return entries
}
