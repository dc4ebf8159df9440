package console

import (
	"slices"

	"google.golang.org/protobuf/types/known/fieldmaskpb"

	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
	rpc "github.com/weir-limits/weir/gen/weir/v1/weirv1connect"
	"github.com/weir-limits/weir/server/internal/config/warning"
	"github.com/weir-limits/weir/server/internal/core/catalog"
	"github.com/weir-limits/weir/server/internal/core/policy"
)

// sideRows is the length of a list beside a page's main column.
const sideRows = 20

// groupContents is what only a group's page shows.
type groupContents struct {
	ID       string
	Models   []rules
	Keys     listing[keyRow]
	Records  listing[recordRow]
	Children *treeRow
}

// recordRow is an end-user record in a list.
type recordRow struct {
	link
	Tier                  string
	Limits                []limitLine
	Paused, KeepsDefaults bool
}

func (v *visit) group(id string) (*weirv1.Group, error) {
	found, err := call[*weirv1.GetGroupResponse](v, rpc.GroupServiceGetGroupProcedure, &weirv1.GetGroupRequest{GroupId: id})
	// The read has brought this replica up to date, and the page's names must know the group too.
	v.workspace = v.api.Catalog.Snapshot().SeenBy(v.principal)
	return found.GetGroup(), err
}

func showGroup(v *visit) error {
	g, err := v.group(v.query("id"))
	if err != nil {
		return err
	}
	contents, err := v.groupContents(g)
	if err != nil {
		return err
	}
	trail := v.trail(g.Id)
	s := &scope{
		Kind: "Group", Layer: g.Metadata.GetLayer(), Group: contents, Policy: v.policyView(g.EffectivePolicy, g.Id),
		Edit: address("/group/edit", "id", g.Id), Remove: link{"Delete group", address("/group/delete", "id", g.Id)},
		Facts: facts("External id", g.Metadata.ExternalEntityId, "Id", g.Id, "Enforcement", enumWords(g.Hierarchy.LimitEnforcement), "Created", stamp(g.CreatedAt)),
	}
	s.Warnings = warning.In(v.workspace).Group(v.workspace.AnyGroup(g.Id))
	if len(trail) <= catalog.MaxDepth {
		s.Actions = []link{{"Add subgroup", address("/group/new", "parent", g.Id)}}
	}
	s.addPause(g.GetDisabled(), "/group", "id", g.Id)
	v.notePauseAbove(s, g.Hierarchy.GetParentGroupId())
	s.Actions = append(s.Actions, link{"Move", address("/group/move", "id", g.Id)}, link{"Mint key", address("/key/new", "group", g.Id)}, link{"Edit", s.Edit})
	return v.showScope(page{Title: v.groupLink(g.Id).Text, Section: "/groups", Crumbs: trail[:len(trail)-1]}, s, filter{"group_id": g.Id}, "key")
}

func (v *visit) groupContents(g *weirv1.Group) (*groupContents, error) {
	c := &groupContents{ID: g.Id, Children: v.treeRow(v.workspace.AnyGroup(g.Id))}
	v.open([]*treeRow{c.Children})
	for _, model := range g.EffectiveModels {
		title := v.linkTo("model", model.Slug, "")
		if model.Slug == "*" {
			title = link{Text: "* (any other model)"}
		} else if policy.IsPattern(model.Slug) {
			title.Text += " (counted together)"
		}
		c.Models = append(c.Models, rules{title, v.limitLines(slices.Concat(model.RateLimits, model.UsageLimits), g.Id)})
	}

	keys, err := call[*weirv1.ListKeysResponse](v, rpc.KeyServiceListKeysProcedure,
		&weirv1.ListKeysRequest{GroupId: g.Id, Limit: new(int32(sideRows)), Cursor: v.query("keys")})
	if err != nil {
		return nil, err
	}
	c.Keys.Pager = v.paging("keys", keys.Pagination)
	for _, key := range keys.Items {
		c.Keys.Rows = append(c.Keys.Rows, v.keyRow(key))
	}

	records, err := call[*weirv1.ListEndUsersResponse](v, rpc.EndUserServiceListEndUsersProcedure,
		&weirv1.ListEndUsersRequest{GroupId: g.Id, Limit: new(int32(sideRows)), Cursor: v.query("records")})
	c.Records.Pager = v.paging("records", records.GetPagination())
	for _, record := range records.GetItems() {
		c.Records.Rows = append(c.Records.Rows, recordRow{v.linkTo("end_user", record.EndUser, g.Id), record.GetTier(), v.limitLines(record.Limits, ""), record.GetDisabled(), record.GetDefaultLimits()})
	}
	return c, err
}

func createGroup(v *visit) error {
	e := editor{page: page{template: "group-form", Title: "New group", Section: "/groups", Crumbs: v.trail("")}, Submit: "Create group", Back: "/groups", Creating: true}
	blank := &weirv1.CreateGroupRequest{Models: []*weirv1.ModelConfig{{}}}
	if id := v.query("parent"); id != "" {
		parent, err := v.group(id)
		if err != nil {
			return err
		}
		e.Title, e.Crumbs, e.Back = "New subgroup", v.trail(id), v.groupLink(id).URL
		// Limits are inherited and access is not, so a child starts with its parent's models.
		blank = &weirv1.CreateGroupRequest{Hierarchy: &weirv1.GroupHierarchy{ParentGroupId: &id}}
		for _, model := range parent.Models {
			blank.Models = append(blank.Models, &weirv1.ModelConfig{Slug: model.Slug})
		}
	}
	return edit(v, e, blank, func(request *weirv1.CreateGroupRequest) error {
		created, err := call[*weirv1.CreateGroupResponse](v, rpc.GroupServiceCreateGroupProcedure, request)
		return v.done(err, "saved", address("/group", "id", created.GetGroup().GetId()))
	})
}

func editGroup(v *visit) error {
	g, err := v.group(v.query("id"))
	if err != nil {
		return err
	}
	e := editor{page: page{template: "group-form", Title: "Edit group", Section: "/groups", Crumbs: v.trail(g.Id)}, Submit: "Save changes", Back: v.groupLink(g.Id).URL}
	return edit(v, e, &weirv1.UpdateGroupRequest{Metadata: g.Metadata, Models: g.Models, Policy: g.Policy}, func(request *weirv1.UpdateGroupRequest) error {
		request.GroupId, request.UpdateMask = g.Id, &fieldmaskpb.FieldMask{Paths: []string{"metadata.name", "metadata.layer", "models", "policy"}}
		_, err := call[*weirv1.UpdateGroupResponse](v, rpc.GroupServiceUpdateGroupProcedure, request)
		return v.done(err, "saved", e.Back)
	})
}

func deleteGroup(v *visit) error {
	g, err := v.group(v.query("id"))
	if err != nil {
		return err
	}
	subtree, keys := v.workspace.Subtree(v.workspace.AnyGroup(g.Id)), int64(0)
	for _, member := range subtree {
		keys += size(v.workspace.Keys(member.ID()))
	}
	self, warning := v.groupLink(g.Id), "This deletes the group"
	if len(subtree) > 1 {
		warning += " with all below it, " + plural(len(subtree), "group") + " in all"
	}
	if keys > 0 {
		warning += ", and revokes " + plural(keys, "key")
	}
	return confirm(v, confirmation{
		page: page{Title: "Delete " + self.Text + "?", Section: "/groups", Crumbs: v.trail(g.Id)}, Submit: "Delete group", Back: self.URL,
		Warning: warning + ". It cannot be undone. Past usage stays in the ledger.",
	}, func() error {
		_, err := call[*weirv1.DeleteGroupResponse](v, rpc.GroupServiceDeleteGroupProcedure, &weirv1.DeleteGroupRequest{GroupId: g.Id})
		return v.done(err, "deleted", "/groups")
	})
}
