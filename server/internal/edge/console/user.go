package console

import (
	"cmp"

	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
	rpc "github.com/weir-limits/weir/gen/weir/v1/weirv1connect"
	"github.com/weir-limits/weir/server/internal/config/warning"
)

var usersTrail = []link{{"Users", "/users"}}

func (v *visit) user(id string) (*weirv1.User, error) {
	found, err := call[*weirv1.GetUserResponse](v, rpc.UserServiceGetUserProcedure, &weirv1.GetUserRequest{UserId: id})
	return orNone(found.GetUser(), err)
}

func listUsers(v *visit) error {
	found, err := call[*weirv1.ListUsersResponse](v, rpc.UserServiceListUsersProcedure, &weirv1.ListUsersRequest{Cursor: v.query("cursor")})
	if err != nil {
		return err
	}
	users := listing[recordRow]{Pager: v.paging("cursor", found.Pagination)}
	for _, user := range found.Items {
		users.Rows = append(users.Rows, recordRow{link: v.linkTo("user", user.UserId, ""), Limits: v.limitLines(user.Policy.GetLimits(), ""), Paused: user.GetDisabled()})
	}
	return v.render(page{template: "users", Title: "Users", Section: "/users", Data: users})
}

func showUser(v *visit) error {
	id, err := v.recordID()
	if err != nil {
		return err
	}
	user, err := v.user(id)
	if err != nil {
		return err
	}
	s := &scope{Kind: "User", Policy: v.policyView(user.GetPolicy(), ""), Edit: address("/user/edit", "id", id)}
	s.Warnings = warning.In(v.workspace).User(id)
	if s.Actions = []link{{"Edit policy", s.Edit}}; user != nil {
		s.Remove = link{"Remove policy", address("/user/delete", "id", id)}
	}
	s.addPause(user.GetDisabled(), "/user", "id", id)
	for g := range v.workspace.Groups() {
		for key := range v.workspace.Keys(g.ID()) {
			if key.Spec.GetUserId() == id && len(s.Keys) < pageSize {
				s.Keys = append(s.Keys, v.keyRow(key.Spec))
			}
		}
	}
	return v.showScope(page{Title: id, Section: "/users", Crumbs: usersTrail}, s, filter{"user_id": id}, "key")
}

func editUser(v *visit) error {
	id := v.query("id")
	user, err := v.user(id)
	if err != nil {
		return err
	}
	e := v.recordEditor("user-form", "user policy", usersTrail, v.linkTo("user", id, ""))
	return edit(v, e, &weirv1.PutUserRequest{Policy: user.GetPolicy()}, func(request *weirv1.PutUserRequest) error {
		request.UserId, request.Policy = cmp.Or(id, request.UserId), cmp.Or(request.Policy, &weirv1.Policy{})
		err := checkNew(e.Creating, "user_id", request.UserId, v.user)
		if err == nil {
			_, err = call[*weirv1.PutUserResponse](v, rpc.UserServicePutUserProcedure, request)
		}
		return v.done(err, "saved", v.linkTo("user", request.UserId, "").URL)
	})
}

func deleteUser(v *visit) error {
	self := v.linkTo("user", v.query("id"), "")
	return confirm(v, confirmation{
		page: page{Title: "Remove the policy of " + self.Text + "?", Section: "/users", Crumbs: append(usersTrail, self)}, Submit: "Remove policy", Back: self.URL,
		Warning: "Their keys go on working, under the limits of each key and its groups alone. A pause ends too.",
	}, func() error {
		_, err := call[*weirv1.DeleteUserResponse](v, rpc.UserServiceDeleteUserProcedure, &weirv1.DeleteUserRequest{UserId: self.Text})
		return v.done(err, "deleted", "/users")
	})
}
