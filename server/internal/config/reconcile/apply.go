// Package reconcile brings a workspace in line with a Config, and describes a workspace as one.
package reconcile

import (
	"cmp"
	"fmt"
	"strings"

	"google.golang.org/protobuf/proto"

	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
	"github.com/weir-limits/weir/server/internal/base/fault"
	"github.com/weir-limits/weir/server/internal/core/catalog"
)

// The actions of a change.
const (
	Create = "create"
	Update = "update"
	Delete = "delete"
)

// applier is one run of Apply.
type applier struct {
	tx       *catalog.Tx
	request  *weirv1.ApplyConfigRequest
	response *weirv1.ApplyConfigResponse
	// listed has the index in the config of each group so far, by external id.
	listed map[string]int
	// offline is set by Check, which has no workspace to look in. It assumes that the keys and groups which the
	// config refers to exist.
	offline bool
	// moved has the groups that have moved.
	moved []*catalog.Group
	// keyGroups has, for each prefix, the external id of the group under which the config lists it.
	keyGroups map[string]string
}

// Apply makes the writes that a request calls for. The caller drops tx after an error or a dry run.
// An error names its field under "config".
func Apply(tx *catalog.Tx, request *weirv1.ApplyConfigRequest) (*weirv1.ApplyConfigResponse, error) {
	a := &applier{tx: tx, request: request}
	err := a.run()
	return a.response, err
}

// Check makes every check of Apply that does not depend on what a workspace already holds. Its
// warnings are those of an empty workspace.
func Check(config *weirv1.Config) ([]*weirv1.ConfigWarning, error) {
	a := &applier{tx: catalog.Scratch(), request: &weirv1.ApplyConfigRequest{Config: config}, offline: true}
	err := a.run()
	return a.response.GetWarnings(), err
}

func (a *applier) run() error {
	config := a.request.Config
	if config == nil {
		return fault.Field("config", "is required")
	}
	a.response, a.listed = &weirv1.ApplyConfigResponse{}, map[string]int{}
	a.findKeyGroups()
	// A key may rely on its user's fallback chain, so users come before groups.
	if err := a.applyModels(); err != nil {
		return under("config", err)
	}
	if err := a.applyUsers(); err != nil {
		return under("config", err)
	}
	for i, group := range config.Groups {
		if err := a.applyGroup(i, group); err != nil {
			return under(groupPath(i), err)
		}
	}
	if a.request.Prune {
		if err := a.pruneGroups(); err != nil {
			return err
		}
	}
	if err := a.applyProviders(); err != nil {
		return under("config", err)
	}
	if err := fault.First(a.checkDepths(), a.blameCeiling(a.tx.CheckCeilings())); err != nil {
		return err
	}
	a.warn()
	return nil
}

func groupPath(i int) string { return fmt.Sprintf("config.groups[%d]", i) }

// under moves an error's field beneath a path.
func under(path string, err error) error {
	if err == nil || fault.Is(err, fault.Internal) {
		return err
	}
	moved := *fault.From(err)
	old := moved.Param
	// A config has a group's metadata and hierarchy at the top of its entry.
	field := strings.TrimPrefix(strings.TrimPrefix(old, "metadata."), "hierarchy.")
	if field == "parent_group_id" {
		field = "parent"
	}
	moved.Param = strings.TrimSuffix(path+"."+field, ".")
	if rest, ok := strings.CutPrefix(moved.Message, old+" "); ok {
		moved.Message = moved.Param + " " + rest
	}
	return &moved
}

func (a *applier) record(change *weirv1.ConfigChange) {
	a.response.Changes = append(a.response.Changes, change)
}

// records describes a list whose entries are named, and are put and deleted whole.
type records[M proto.Message] struct {
	// kind is as in a change. With an "s" it is the field of the list.
	kind, nameField string
	group           *string
	name            func(M) string
	put             func(M) error
	remove          func(name string) error
}

func applyRecords[M proto.Message](a *applier, r records[M], present, wanted []M) error {
	old, seen := map[string]M{}, map[string]bool{}
	for _, record := range present {
		old[r.name(record)] = record
	}
	for i, record := range wanted {
		path, name := fmt.Sprintf("%ss[%d]", r.kind, i), r.name(record)
		if seen[name] {
			return fault.Field(path+"."+r.nameField, "repeats %q", name)
		}
		seen[name] = true
		before, existed := old[name]
		change := &weirv1.ConfigChange{Action: Create, Kind: r.kind, Name: name, Group: r.group, Fields: Difference(before, record, r.nameField)}
		if existed && len(change.Fields) == 0 {
			continue
		} else if existed {
			change.Action = Update
		}
		if err := r.put(record); err != nil {
			return under(path, err)
		}
		a.record(change)
	}
	for _, record := range present {
		if name := r.name(record); a.request.Prune && !seen[name] {
			if err := r.remove(name); err != nil {
				return err
			}
			a.record(&weirv1.ConfigChange{Action: Delete, Kind: r.kind, Name: name, Group: r.group})
		}
	}
	return nil
}

func (a *applier) applyUsers() error {
	return applyRecords(a, records[*weirv1.User]{
		kind: "user", nameField: "user_id", name: (*weirv1.User).GetUserId,
		put: func(user *weirv1.User) error {
			return a.tx.PutUser(&weirv1.User{UserId: user.UserId, Policy: cmp.Or(user.Policy, &weirv1.Policy{}), Disabled: new(user.GetDisabled())})
		},
		remove: func(id string) error { _, err := a.tx.DeleteUser(id); return err },
	}, exportUsers(a.tx.Workspace), a.usersWithPauses())
}

func (a *applier) applyEndUsers(g *catalog.Group, wanted []*weirv1.ConfigEndUser) error {
	return applyRecords(a, records[*weirv1.ConfigEndUser]{
		kind: "end_user", nameField: "end_user", group: new(g.ExternalID()), name: (*weirv1.ConfigEndUser).GetEndUser,
		put: func(e *weirv1.ConfigEndUser) error {
			spec := importEndUser(g, e)
			spec.Disabled, spec.DefaultLimits = new(e.GetDisabled()), new(e.GetDefaultLimits())
			return a.tx.PutEndUser(spec)
		},
		remove: func(name string) error { _, err := a.tx.DeleteEndUser(g.ID(), name); return err },
	}, exportEndUsers(a.tx.Workspace, g), wanted)
}
