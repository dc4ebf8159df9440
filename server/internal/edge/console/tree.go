package console

import (
	"iter"
	"slices"
	"strings"

	"github.com/weir-limits/weir/server/internal/core/catalog"
)

const (
	// pageSize is the most rows of a list, and the most groups at the top of a page of the tree.
	pageSize = 100
	// A page of the tree opens groups until it has treeRows, and shows treeChildren of each at most.
	treeRows     = 250
	treeChildren = 12
	// treeLimits is how many of its limits a row shows.
	treeLimits = 3
)

// treeRow is a group in the tree or among a search's results.
type treeRow struct {
	link
	ExternalID, Layer, Mode string
	Models, Keys, Children  int64
	Limits                  []limitLine
	Paused                  bool
	MoreLimits              int
	// Within is the way down to a search's result.
	Within []link
	// Shown are the children on this page, and All leads to every one of them if some are not.
	Shown []*treeRow
	All   string

	group *catalog.Group
}

func size[T any](items iter.Seq[T]) (n int64) {
	for range items {
		n++
	}
	return n
}

func (v *visit) treeRow(g *catalog.Group) *treeRow {
	row := &treeRow{
		link: v.groupLink(g.ID()), ExternalID: g.ExternalID(), Layer: g.Spec.Metadata.GetLayer(), group: g, Paused: g.Spec.GetDisabled(),
		Models: int64(len(g.Spec.Models)), Keys: size(v.workspace.Keys(g.ID())), Children: size(v.workspace.Children(g.ID())),
	}
	limits := slices.Clone(g.Spec.Policy.GetLimits())
	for _, model := range g.Spec.Models {
		limits = append(append(limits, model.RateLimits...), model.UsageLimits...)
	}
	row.Limits = v.limitLines(limits[:min(len(limits), treeLimits)], "")
	row.MoreLimits = len(limits) - len(row.Limits)
	if g.ParentID() == "" {
		row.Mode = enumWords(g.Spec.Hierarchy.LimitEnforcement)
	}
	if row.Children > 0 {
		row.All = address("/groups", "parent", g.ID())
	}
	return row
}

// open adds children to the rows, level by level, while the page has room.
func (v *visit) open(rows []*treeRow) {
	rows = slices.Clone(rows)
	for i := 0; i < len(rows); i++ {
		row := rows[i]
		for child := range v.workspace.Children(row.group.ID()) {
			if len(row.Shown) == treeChildren || len(rows) >= treeRows {
				break
			}
			row.Shown = append(row.Shown, v.treeRow(child))
			rows = append(rows, row.Shown[len(row.Shown)-1])
		}
		if int64(len(row.Shown)) == row.Children {
			row.All = ""
		}
	}
}

// search finds groups by name, id or layer, and the first page of keys by name, prefix or user.
func (v *visit) search(query string) (groups []*catalog.Group, keys []keyRow) {
	query = strings.ToLower(query)
	matches := func(texts ...string) bool {
		return slices.ContainsFunc(texts, func(text string) bool { return strings.Contains(strings.ToLower(text), query) })
	}
	for g := range v.workspace.Groups() {
		// Ids are random, so a part of one would match by chance.
		if matches(g.Spec.Metadata.GetName(), g.ExternalID(), g.Spec.Metadata.GetLayer()) || strings.EqualFold(g.ID(), query) {
			groups = append(groups, g)
		}
		for key := range v.workspace.Keys(g.ID()) {
			if len(keys) < pageSize && (matches(key.Spec.GetName(), key.Spec.GetUserId()) || strings.HasPrefix(strings.ToLower(key.Spec.Prefix), query)) {
				keys = append(keys, v.keyRow(key.Spec))
			}
		}
	}
	return groups, keys
}

func showTree(v *visit) error {
	var data struct {
		Query, Total, Parent string
		Rows                 []*treeRow
		Keys                 []keyRow
		Pager                pager
	}
	p := page{template: "tree", Title: "Groups", Section: "/groups", Data: &data}
	data.Query, data.Parent = strings.TrimSpace(v.query("q")), v.query("parent")
	data.Total = plural(size(v.workspace.Groups()), "group")

	var groups []*catalog.Group
	if data.Query != "" {
		groups, data.Keys = v.search(data.Query)
	} else if groups = slices.Collect(v.workspace.Children(data.Parent)); data.Parent != "" {
		if _, err := v.workspace.Group(data.Parent); err != nil {
			return err
		}
		p.Title, p.Crumbs = "Subgroups", v.trail(data.Parent)
	}

	groups, data.Pager = pageOf(v, groups, "group")
	for _, g := range groups {
		row := v.treeRow(g)
		if data.Query != "" {
			row.Within, row.All = v.trail(g.ParentID())[1:], ""
		}
		data.Rows = append(data.Rows, row)
	}
	if data.Query == "" {
		v.open(data.Rows)
	}
	return v.render(p)
}
