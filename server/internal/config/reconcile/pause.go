package reconcile

import (
	"google.golang.org/protobuf/proto"

	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
	"github.com/weir-limits/weir/server/internal/core/catalog"
)

// A config that does not mention a pause leaves it as it is. So each entry is given its present disabled field
// before it is compared. Pruning a paused record removes its limits and keeps the pause.

func (a *applier) usersWithPauses() (users []*weirv1.User) {
	listed := map[string]bool{}
	for _, entry := range a.request.Config.Users {
		old, err := a.tx.User(entry.UserId)
		user := proto.CloneOf(entry)
		user.Disabled = catalog.ResolveDisabled(entry.Disabled, err == nil && old.Spec.GetDisabled())
		users, listed[user.UserId] = append(users, user), true
	}
	for old := range a.tx.Users() {
		if a.request.Prune && old.Spec.GetDisabled() && !listed[old.Spec.UserId] {
			users = append(users, &weirv1.User{UserId: old.Spec.UserId, Disabled: new(true)})
		}
	}
	return users
}

func (a *applier) endUsersWithPauses(g *catalog.Group, wanted []*weirv1.ConfigEndUser) (entries []*weirv1.ConfigEndUser) {
	listed := map[string]bool{}
	for _, entry := range wanted {
		old, err := a.tx.EndUser(g.ID(), entry.EndUser)
		spec := importEndUser(g, entry)
		catalog.ResolveEndUser(spec, err == nil && old.Spec.GetDisabled())
		entries, listed[entry.EndUser] = append(entries, exportEndUser(spec)), true
	}
	for old := range a.tx.EndUsers(g.ID()) {
		if a.request.Prune && old.Spec.GetDisabled() && !listed[old.Spec.EndUser] {
			entries = append(entries, &weirv1.ConfigEndUser{EndUser: old.Spec.EndUser, Disabled: new(true), DefaultLimits: new(true)})
		}
	}
	return entries
}

func importEndUser(g *catalog.Group, e *weirv1.ConfigEndUser) *weirv1.EndUser {
	return &weirv1.EndUser{GroupId: g.ID(), EndUser: e.EndUser, Limits: e.Limits, Tier: e.Tier, Disabled: e.Disabled, DefaultLimits: e.DefaultLimits}
}
