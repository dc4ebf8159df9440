package console

import (
	"slices"

	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
	rpc "github.com/weir-limits/weir/gen/weir/v1/weirv1connect"
	"github.com/weir-limits/weir/server/internal/base/fault"
)

// addPause gives a scope's page its state and the button that changes it. self is the page's path, and
// query alternates the names and values that say whose it is.
func (s *scope) addPause(paused bool, self string, query ...string) {
	action := link{"Pause", address(self+"/pause", query...)}
	if s.Paused = paused; paused {
		action = link{"Resume", address(self+"/resume", query...)}
	}
	s.Actions = slices.Insert(s.Actions, 0, action)
}

// notePauseAbove says so if a group, or one above it, is paused. That stops all that stands under it.
func (v *visit) notePauseAbove(s *scope, group string) {
	if g := v.workspace.AnyGroup(group); g != nil {
		if paused := v.workspace.PausedGroup(g); paused != nil {
			s.Facts = append(s.Facts, fact{"Paused with", v.groupLink(paused.ID())})
		}
	}
}

// confirmPause asks before a pause or its end. whose says which requests that concerns.
func confirmPause(v *visit, disabled bool, crumbs []link, self link, whose string, act func() error) error {
	c := confirmation{Submit: "Resume", Back: self.URL, Warning: "The requests " + whose + " are admitted again, unless something else is paused."}
	if disabled {
		c.Submit, c.Warning = "Pause", "The requests "+whose+" are refused until you resume. Requests in progress still settle."
	}
	c.page = page{Title: c.Submit + " " + self.Text + "?", Section: crumbs[0].URL, Crumbs: crumbs}
	return confirm(v, c, func() error { return v.done(act(), "saved", self.URL) })
}

func pauseGroup(disabled bool) func(*visit) error {
	return func(v *visit) error {
		g, err := v.group(v.query("id"))
		if err != nil {
			return err
		}
		return confirmPause(v, disabled, v.trail(g.Id), v.groupLink(g.Id), "of this group and all below it", func() error {
			_, err := call[*weirv1.UpdateGroupResponse](v, rpc.GroupServiceUpdateGroupProcedure, &weirv1.UpdateGroupRequest{GroupId: g.Id, Disabled: &disabled})
			return err
		})
	}
}

func pauseKey(disabled bool) func(*visit) error {
	return withKey(func(v *visit, key *weirv1.Key) error {
		return confirmPause(v, disabled, v.trail(key.GroupId), v.keyLink(key.Prefix), "of this key", func() error {
			_, err := call[*weirv1.UpdateKeyResponse](v, rpc.KeyServiceUpdateKeyProcedure, &weirv1.UpdateKeyRequest{GroupId: key.GroupId, Prefix: key.Prefix, Disabled: &disabled})
			return err
		})
	})
}

func pauseUser(disabled bool) func(*visit) error {
	return func(v *visit) error {
		id, err := v.recordID()
		if err != nil {
			return err
		}
		return confirmPause(v, disabled, usersTrail, v.linkTo("user", id, ""), "of all their keys", func() error {
			_, err := call[*weirv1.UpdateUserResponse](v, rpc.UserServiceUpdateUserProcedure, &weirv1.UpdateUserRequest{UserId: id, Disabled: &disabled})
			return err
		})
	}
}

func pauseEndUser(disabled bool) func(*visit) error {
	return func(v *visit) error {
		id, idErr := v.recordID()
		g, err := v.group(v.query("group"))
		if err = fault.First(idErr, err); err != nil {
			return err
		}
		return confirmPause(v, disabled, v.trail(g.Id), v.linkTo("end_user", id, g.Id), "for them in this group and all below it", func() error {
			_, err := call[*weirv1.UpdateEndUserResponse](v, rpc.EndUserServiceUpdateEndUserProcedure, &weirv1.UpdateEndUserRequest{GroupId: g.Id, EndUser: id, Disabled: &disabled})
			return err
		})
	}
}
