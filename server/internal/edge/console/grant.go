package console

import (
	"cmp"
	"crypto/rand"
	"strings"

	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
	rpc "github.com/weir-limits/weir/gen/weir/v1/weirv1connect"
	"github.com/weir-limits/weir/server/internal/base/fault"
	"github.com/weir-limits/weir/server/internal/core/auth"
	"github.com/weir-limits/weir/server/internal/core/policy"
)

// holder is whose counter a grant is on, or is asked for.
type holder interface {
	GetGroupId() string
	GetKey() string
	GetUserId() string
	GetEndUser() string
}

// holderLink leads to the page that lists a holder's grants.
func (v *visit) holderLink(h holder) link {
	owner := cmp.Or(v.linkTo("group", h.GetGroupId(), ""), v.linkTo("key", h.GetKey(), ""), v.linkTo("user", h.GetUserId(), ""))
	if h.GetEndUser() == "" {
		return owner
	}
	if h.GetGroupId() != "" && owner.URL != "" {
		owner.URL = v.linkTo("end_user", h.GetEndUser(), h.GetGroupId()).URL
	}
	return link{h.GetEndUser() + " of " + owner.Text, owner.URL}
}

// topUpURL is the address of the form that adds room to a counter, or empty if the visitor can add none.
func (v *visit) topUpURL(c *weirv1.Counter, f filter) string {
	if !v.principal.Can(auth.Manage) || policy.CheckQuotaKind(c.Type, c.Unit) != nil || c.GetModel() == policy.AnyModel {
		return ""
	}
	form := address("/grant/new", "type", c.Type.String(), "unit", c.Unit.String(), "model", c.GetModel())
	switch kind := v.scopeKind(c.Layer, c.ScopeId); kind {
	case "group":
		return address(form, "group_id", c.ScopeId)
	case "key":
		return address(form, "key", c.ScopeId)
	case "user":
		return address(form, "user_id", c.ScopeId)
	case "end_user":
		// An independent group keeps the counters of what it inherits, and a cascading one only its own.
		group := f["group_id"]
		if g := v.workspace.AnyGroup(group); g != nil && v.workspace.Lineage(g).Cascading {
			group = c.GetSourceGroup()
		}
		if group != "" && cmp.Or(c.GetEndUserGroup(), group) == group {
			return address(form, "group_id", group, "end_user", c.ScopeId)
		}
	}
	return ""
}

var errGrantedAlready = &fault.Error{Kind: fault.Closed, Message: "This form has made a grant already. Open it again to make another."}

func createGrant(v *visit) error {
	on := &weirv1.CreateGrantRequest{
		GroupId: v.query("group_id"), Key: v.query("key"), UserId: v.query("user_id"), EndUser: v.query("end_user"), Model: v.query("model"),
		Type: weirv1.LimitType(weirv1.LimitType_value[v.query("type")]), Unit: weirv1.LimitUnit(weirv1.LimitUnit_value[v.query("unit")]),
	}
	if err := policy.CheckQuotaKind(on.Type, on.Unit); err != nil {
		return err
	}
	self, lasts := v.holderLink(on), "until the limit's period ends"
	if on.Unit == total {
		lasts = "for good"
	}
	e := editor{
		page:   page{template: "grant-form", Title: "Top up " + self.Text, Section: "/groups", Crumbs: append(v.trail(""), self)},
		Submit: "Grant", Back: cmp.Or(self.URL, "/groups"), Creating: true,
		Note: grantedLimit(on.Type, on.Unit, on.Model) + ". The room lasts " + lasts + ". Usage and billing do not change.",
	}
	// The form carries its own idempotency key, so sending it twice makes one grant.
	on.IdempotencyKey = "console-" + strings.ToLower(rand.Text())
	return edit(v, e, on, func(request *weirv1.CreateGrantRequest) error {
		_, err := call[*weirv1.CreateGrantResponse](v, rpc.GrantServiceCreateGrantProcedure, request)
		if err != nil && fault.From(err).Param == "idempotency_key" {
			return errGrantedAlready
		}
		return v.done(err, "granted", e.Back)
	})
}

func grantedLimit(kind weirv1.LimitType, unit weirv1.LimitUnit, model string) string {
	if model != "" {
		return limitName(kind, unit) + " on " + model
	}
	return limitName(kind, unit)
}

// grantRow is a grant in a list.
type grantRow struct {
	Grant       *weirv1.Grant
	Limit, Room string
	// Live says that it has neither ended nor been withdrawn.
	Live bool
}

func (v *visit) grantRow(g *weirv1.Grant) grantRow {
	row := grantRow{Grant: g, Limit: grantedLimit(g.Type, g.Unit, g.GetModel()), Room: amount(g.GetAmount(), g.GetUsd())}
	row.Live = g.WithdrawnAt == nil && (g.ExpiresAt == nil || g.ExpiresAt.AsTime().After(v.api.Catalog.Now()))
	return row
}

func (v *visit) grants(f filter) (grants listing[grantRow], err error) {
	request := filtered(f, &weirv1.ListGrantsRequest{Limit: new(int32(sideRows)), Cursor: v.query("grants")})
	found, err := call[*weirv1.ListGrantsResponse](v, rpc.GrantServiceListGrantsProcedure, request)
	grants.Pager = v.paging("grants", found.GetPagination())
	for _, g := range found.GetItems() {
		grants.Rows = append(grants.Rows, v.grantRow(g))
	}
	return grants, err
}

func withdrawGrant(v *visit) error {
	found, err := call[*weirv1.GetGrantResponse](v, rpc.GrantServiceGetGrantProcedure, &weirv1.GetGrantRequest{GrantId: v.query("id")})
	if err != nil {
		return err
	}
	row, self := v.grantRow(found.Grant), v.holderLink(found.Grant)
	back := cmp.Or(self.URL, "/groups")
	return confirm(v, confirmation{
		page: page{Title: "Withdraw " + row.Room + " from " + self.Text + "?", Section: "/groups", Crumbs: append(v.trail(""), self)}, Submit: "Withdraw grant", Back: back,
		Warning: row.Limit + " falls by that much at once, even if the room has been used. The grant stays in the list.",
	}, func() error {
		_, err := call[*weirv1.WithdrawGrantResponse](v, rpc.GrantServiceWithdrawGrantProcedure, &weirv1.WithdrawGrantRequest{GrantId: found.Grant.Id})
		return v.done(err, "withdrawn", back)
	})
}

// grantSubject names a grant in the audit log.
func (v *visit) grantSubject(id string) link {
	g, err := v.workspace.Grant(id)
	if err != nil {
		return link{Text: id}
	}
	row, to := v.grantRow(g), v.holderLink(g)
	return link{row.Room + " for " + to.Text + " · " + row.Limit, to.URL}
}
