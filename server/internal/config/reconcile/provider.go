package reconcile

import (
	"fmt"

	"google.golang.org/protobuf/proto"

	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
	"github.com/weir-limits/weir/server/internal/base/fault"
	"github.com/weir-limits/weir/server/internal/core/catalog"
)

// applyProviders comes after the groups have been made and pruned, since a provider names some.
func (a *applier) applyProviders() error {
	var wanted []*weirv1.IdentityProvider
	for i, listed := range a.request.Config.IdentityProviders {
		listed = proto.CloneOf(listed)
		for _, mapping := range listed.Mappings {
			if !mapping.GetRefuse() {
				// False is no difference from unset.
				mapping.Refuse = nil
			}
		}
		if signIn := listed.SignIn; signIn != nil {
			if signIn.ClientSecret != nil {
				return fault.Field(fmt.Sprintf("identity_providers[%d].sign_in.client_secret", i), "does not belong in a file; set it with \"weir sign-in secret\"")
			}
			signIn.HasClientSecret = nil
			for _, rule := range signIn.Rules {
				if !rule.GetRefuse() {
					rule.Refuse = nil
				}
			}
		}
		wanted = append(wanted, listed)
	}
	return applyRecords(a, records[*weirv1.IdentityProvider]{
		kind: "identity_provider", nameField: "name", name: (*weirv1.IdentityProvider).GetName,
		put:    func(spec *weirv1.IdentityProvider) error { return a.tx.PutProvider(spec, a.idOfGroup) },
		remove: func(name string) error { _, err := a.tx.DeleteProvider(name); return err },
	}, exportProviders(a.tx.Workspace), wanted)
}

// idOfGroup returns the id of the group with an external id, or "".
func (a *applier) idOfGroup(externalID string) string {
	if group := a.tx.GroupByExternalID(externalID); group != nil {
		return group.ID()
	}
	if a.offline {
		// The workspace may have a group that the file does not list.
		return externalID
	}
	return ""
}

func exportProviders(w *catalog.Workspace) (entries []*weirv1.IdentityProvider) {
	for provider := range w.Providers() {
		entry := w.ShowProvider(provider, (*catalog.Group).ExternalID)
		if entries = append(entries, entry); entry.SignIn != nil {
			entry.SignIn.HasClientSecret = nil
		}
	}
	return entries
}
