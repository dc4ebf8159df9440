package console

import (
	"cmp"
	"maps"
	"slices"

	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
	rpc "github.com/weir-limits/weir/gen/weir/v1/weirv1connect"
	"github.com/weir-limits/weir/server/internal/config/warning"
)

// endUser reads a record of the group in the address.
func (v *visit) endUser(id string) (*weirv1.EndUser, error) {
	found, err := call[*weirv1.GetEndUserResponse](v, rpc.EndUserServiceGetEndUserProcedure, &weirv1.GetEndUserRequest{GroupId: v.query("group"), EndUser: id})
	return orNone(found.GetEndUser(), err)
}

// showEndUser shows an end user within a group, or their traffic in every group if none is named.
func showEndUser(v *visit) error {
	id, err := v.recordID()
	if err != nil {
		return err
	}
	group, s := v.query("group"), &scope{Kind: "End user"}
	p := page{Title: id, Section: "/groups", Crumbs: v.trail(group)}
	if group == "" {
		return v.showScope(p, s, filter{"end_user": id}, "group")
	}
	if _, err := v.group(group); err != nil {
		return err
	}
	record, err := v.endUser(id)
	if err != nil {
		return err
	}
	s.Edit = address("/end-user/edit", "group", group, "id", id)
	s.Actions, s.Facts = []link{{"Set limits", s.Edit}}, facts("Record", "None, so the group's defaults apply")
	if record != nil {
		s.Remove = link{"Remove record", address("/end-user/delete", "group", group, "id", id)}
		s.Facts = facts("Record", "Replaces the group's defaults", "Tier", record.GetTier())
		s.Warnings = warning.In(v.workspace).EndUser(v.workspace.AnyGroup(group), record.Limits)
		s.Policy = v.policyView(&weirv1.Policy{Limits: record.Limits}, "")
	}
	if record.GetDefaultLimits() {
		s.Facts = facts("Record", "Keeps the group's defaults")
	}
	s.addPause(record.GetDisabled(), "/end-user", "group", group, "id", id)
	s.Facts = append(s.Facts, fact{"Group", v.groupLink(group)})
	return v.showScope(p, s, filter{"group_id": group, "end_user": id}, "model")
}

func editEndUser(v *visit) error {
	g, err := v.group(v.query("group"))
	if err != nil {
		return err
	}
	id := v.query("id")
	record, err := v.endUser(id)
	if err != nil {
		return err
	}
	record = cmp.Or(record, &weirv1.EndUser{})
	e := v.recordEditor("end-user-form", "end-user record", v.trail(g.Id), v.linkTo("end_user", id, g.Id))
	e.Tiers = slices.Sorted(maps.Keys(g.EffectivePolicy.GetTiers()))
	stored := &weirv1.PutEndUserRequest{Limits: record.Limits, Tier: record.Tier}
	if record.GetDefaultLimits() {
		stored.DefaultLimits = record.DefaultLimits
	}
	return edit(v, e, stored, func(request *weirv1.PutEndUserRequest) error {
		if len(request.Limits) > 0 || request.Tier != nil {
			request.DefaultLimits = nil
		}
		request.GroupId, request.EndUser = g.Id, cmp.Or(id, request.EndUser)
		err := checkNew(e.Creating, "end_user", request.EndUser, v.endUser)
		if err == nil {
			_, err = call[*weirv1.PutEndUserResponse](v, rpc.EndUserServicePutEndUserProcedure, request)
		}
		return v.done(err, "saved", v.linkTo("end_user", request.EndUser, g.Id).URL)
	})
}

func deleteEndUser(v *visit) error {
	group := v.query("group")
	self := v.linkTo("end_user", v.query("id"), group)
	return confirm(v, confirmation{
		page: page{Title: "Remove the record of " + self.Text + "?", Section: "/groups", Crumbs: append(v.trail(group), self)}, Submit: "Remove record", Back: self.URL,
		Warning: "The group's default end-user limits apply to them again, and a pause here ends.",
	}, func() error {
		_, err := call[*weirv1.DeleteEndUserResponse](v, rpc.EndUserServiceDeleteEndUserProcedure, &weirv1.DeleteEndUserRequest{GroupId: group, EndUser: self.Text})
		return v.done(err, "deleted", v.groupLink(group).URL)
	})
}
