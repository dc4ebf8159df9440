package console

import (
	"cmp"
	"slices"
	"strings"

	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
	"github.com/weir-limits/weir/server/internal/core/catalog"
)

func groupName(g *catalog.Group) string { return cmp.Or(g.Spec.Metadata.GetName(), g.ExternalID()) }

// groupLink names a group. One that has been deleted leads nowhere.
func (v *visit) groupLink(id string) link {
	g := v.workspace.AnyGroup(id)
	if g == nil {
		return link{Text: id}
	}
	if _, err := v.workspace.Group(id); err != nil {
		return link{Text: groupName(g) + " (deleted)"}
	}
	return link{groupName(g), address("/group", "id", id)}
}

func keyName(key *weirv1.Key) string { return cmp.Or(key.GetName(), key.Prefix) }

// keyLink names a key. One that has been revoked keeps its page.
func (v *visit) keyLink(prefix string) link {
	key := v.workspace.AnyKey(prefix)
	if key == nil {
		return link{Text: prefix}
	}
	to := link{keyName(key.Spec), address("/key", "id", prefix)}
	if key.Revoked() {
		to.Text += " (revoked)"
	}
	return to
}

// linkTo names a subject of some kind. An end user's link takes the group, if one is known.
func (v *visit) linkTo(kind, id, group string) link {
	switch {
	case id == "":
		return link{}
	case kind == "group":
		return v.groupLink(id)
	case kind == "key":
		return v.keyLink(id)
	case kind == "user" || kind == "model":
		return link{id, v.offered(address("/"+kind, "id", id))}
	case kind == "end_user":
		if _, err := v.workspace.Group(group); err != nil {
			group = ""
		}
		return link{id, address("/end-user", "id", id, "group", group)}
	}
	return link{Text: id}
}

// scopeLink names whose counter a limit reads.
func (v *visit) scopeLink(layer, id, group string) link {
	return v.linkTo(v.scopeKind(layer, id), id, group)
}

// scopeKind says what holds a counter. A group's layer may be any label, even "key".
func (v *visit) scopeKind(layer, id string) string {
	if g := v.workspace.AnyGroup(id); g != nil && layer == cmp.Or(g.Spec.Metadata.GetLayer(), "group") {
		return "group"
	}
	return layer
}

// trail returns the way from the tree down to a group, the group included.
func (v *visit) trail(id string) (crumbs []link) {
	for g := v.workspace.AnyGroup(id); g != nil; g = v.workspace.AnyGroup(g.ParentID()) {
		crumbs = append(crumbs, v.groupLink(g.ID()))
	}
	crumbs = append(crumbs, link{"Groups", "/groups"})
	slices.Reverse(crumbs)
	return crumbs
}

// keyNamed returns the prefix of the one key with a prefix or a name, or "".
func (v *visit) keyNamed(name string) (prefix string) {
	keys, _, _ := v.workspace.SearchKeys(catalog.KeySearch{Text: name}, catalog.Page{Size: 1000})
	keys = slices.DeleteFunc(keys, func(key *catalog.Key) bool {
		return key.Spec.Prefix != name && !strings.EqualFold(key.Spec.GetName(), name)
	})
	if live := slices.DeleteFunc(slices.Clone(keys), (*catalog.Key).Revoked); len(live) > 0 {
		keys = live
	}
	if len(keys) != 1 {
		return ""
	}
	return keys[0].Spec.Prefix
}

// groupNamed returns the id of the one group with an id, an external id or a name, or "".
func (v *visit) groupNamed(name string) (id string) {
	if name == "" {
		return ""
	}
	if g := cmp.Or(v.workspace.AnyGroup(name), v.workspace.GroupByExternalID(name)); g != nil {
		return g.ID()
	}
	for g := range v.workspace.Groups() {
		if strings.EqualFold(g.Spec.Metadata.GetName(), name) {
			if id != "" {
				return ""
			}
			id = g.ID()
		}
	}
	return id
}

// groupOrText returns the id of the group that was typed, or else the text, for the API to refuse.
func (v *visit) groupOrText(typed string) string { return cmp.Or(v.groupNamed(typed), typed) }

// typedGroup is what a person would type for a group: its external id, if that still leads to it.
func (v *visit) typedGroup(id string) string {
	if g := v.workspace.AnyGroup(id); g != nil && v.groupNamed(g.ExternalID()) == id {
		return g.ExternalID()
	}
	return id
}
