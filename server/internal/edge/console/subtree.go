package console

import (
	"net/url"
	"slices"
	"strings"

	"github.com/weir-limits/weir/server/internal/base/fault"
	"github.com/weir-limits/weir/server/internal/core/catalog"
	"github.com/weir-limits/weir/server/internal/core/policy"
)

// workspaceSections has the first parts of the paths of pages about what belongs to no group.
var workspaceSections = []string{"users", "user", "models", "model", "providers", "provider", "webhooks"}

var errNotOffered = &fault.Error{Kind: fault.Forbidden, Message: "Your access is to one group, and this belongs to the whole workspace or would change what binds that group."}

// offers reports whether an address is of any use to the visitor. The API is what confines a group's token.
// This only spares its holder the links and forms that would end in a refusal.
func (v *visit) offers(address string) bool {
	to, err := url.Parse(address)
	if err != nil || v.workspace == nil || v.workspace.Top == "" || v.workspace.Err() != nil {
		return true
	}
	w, query := v.workspace, to.Query()
	switch section, _, _ := strings.Cut(strings.TrimPrefix(to.Path, "/"), "/"); to.Path {
	case "/group/pause", "/group/resume", "/group/delete":
		return query.Get("id") != w.Top
	case "/group/edit", "/group/move":
		return w.WhyFixed(query.Get("id")) == ""
	case "/group/new":
		return query.Get("parent") != "" && w.Lineage(w.AnyGroup(w.Top)).Cascading
	case "/end-user/pause", "/end-user/resume":
		return query.Get("group") != w.Top
	case "/end-user/edit", "/end-user/delete":
		return w.WhyFixed(query.Get("group")) == ""
	case "/grant/new":
		return query.Get("key") != "" || w.CheckGrantee(policy.Holder{Kind: policy.GroupScope, ID: query.Get("group_id")}) == nil
	case "/grant/withdraw":
		grant, err := w.Grant(query.Get("id"))
		return err != nil || w.CheckGrantee(catalog.HolderOf(grant)) == nil
	default:
		return !slices.Contains(workspaceSections, section) && to.Path != importPath
	}
}

// offered returns an address, or "" if it is of no use to the visitor.
func (v *visit) offered(address string) string {
	if v.offers(address) {
		return address
	}
	return ""
}

// keepOffered takes from a scope's page the buttons that are of no use to the visitor.
func (v *visit) keepOffered(s *scope) {
	s.Actions = slices.DeleteFunc(s.Actions, func(action link) bool { return !v.offers(action.URL) })
	s.Edit, s.Remove.URL = v.offered(s.Edit), v.offered(s.Remove.URL)
}

// Offers lets a template ask whether an address is of any use to the visitor.
func (p page) Offers(address string) bool { return p.visit.offers(address) }
