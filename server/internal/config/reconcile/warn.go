package reconcile

import (
	"fmt"
	"strings"

	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
	"github.com/weir-limits/weir/server/internal/config/warning"
)

// warn adds the warnings about all that the config lists. It runs last, since a price or a child that
// comes later in the config can give a setting its effect.
func (a *applier) warn() {
	config, find := a.request.Config, warning.In(a.tx.Workspace)
	add := func(found warning.List, path string, index int) {
		for _, w := range found {
			param := fmt.Sprintf("%s[%d].%s", path, index, w.Param)
			a.response.Warnings = append(a.response.Warnings, &weirv1.ConfigWarning{Code: w.Code, Param: param, Message: param + strings.TrimPrefix(w.Message, w.Param)})
		}
	}
	for i, model := range config.Models {
		add(find.Model(model), "config.models", i)
	}
	for i, user := range config.Users {
		add(find.User(user.UserId), "config.users", i)
	}
	for i, entry := range config.Groups {
		g := a.tx.GroupByExternalID(entry.ExternalEntityId)
		add(find.Group(g), "config.groups", i)
		for j, key := range entry.Keys {
			add(find.Key(&weirv1.Key{GroupId: g.ID(), UserId: key.UserId, Models: key.Models, Policy: key.Policy}), groupPath(i)+".keys", j)
		}
		for j, record := range entry.EndUsers {
			add(find.EndUser(g, record.Limits), groupPath(i)+".end_users", j)
		}
	}
}
