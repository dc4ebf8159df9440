package catalog

import (
	"iter"
	"maps"
	"slices"
	"strings"

	"google.golang.org/protobuf/proto"

	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
	"github.com/weir-limits/weir/server/internal/base/fault"
	"github.com/weir-limits/weir/server/internal/core/policy"
)

// Group is a group with its limits checked.
type Group struct {
	// Spec lacks the effective fields, which Show adds.
	Spec  *weirv1.Group
	Scope *policy.Scope
	state
}

// ID is the group's id.
func (g *Group) ID() string { return g.Spec.Id }

// ParentID is empty for a root.
func (g *Group) ParentID() string { return g.Spec.Hierarchy.GetParentGroupId() }

// ExternalID is the id that the group's owner gave it.
func (g *Group) ExternalID() string { return g.Spec.Metadata.ExternalEntityId }

func (g *Group) cascading() bool {
	return g.Spec.Hierarchy.LimitEnforcement == weirv1.LimitEnforcement_LIMIT_ENFORCEMENT_CASCADING
}

func parseGroup(spec *weirv1.Group, st state) (*Group, error) {
	models, modelsErr := policy.ParseModels(spec.Models)
	rules, rulesErr := policy.ParseRules(spec.Policy)
	scope := &policy.Scope{Kind: policy.GroupScope, ID: spec.Id, Label: spec.Metadata.GetLayer(), History: st.History, Rules: rules, Models: models, Disabled: spec.GetDisabled()}
	return &Group{spec, scope, st}, fault.First(modelsErr, rulesErr)
}

func (w *Workspace) setGroup(spec *weirv1.Group, st state) error {
	g, err := parseGroup(spec, st)
	if err == nil {
		w.indexGroup(g)
	}
	return err
}

func (w *Workspace) indexGroup(g *Group) {
	st := g.state
	if old, replaced := w.groups.Set(g.ID(), g); replaced {
		w.groupsByParent.Delete(joinKey(old.ParentID(), positionKey(old.Position)))
	}
	setOrDelete(&w.groupsInOrder, positionKey(st.Position), g, st.live())
	setOrDelete(&w.groupsByParent, joinKey(g.ParentID(), positionKey(st.Position)), g, st.live())
	// One write may delete a group and give its external id to another, in either order here.
	if holder := w.GroupByExternalID(g.ExternalID()); st.live() || holder != nil && holder.ID() == g.ID() {
		setOrDelete(&w.groupsByExternalID, g.ExternalID(), g, st.live())
	}
}

// Group returns a live group.
func (w *Workspace) Group(id string) (*Group, error) {
	if g := w.AnyGroup(id); g != nil && g.live() {
		return g, nil
	}
	return nil, fault.Missing("group_id", "group")
}

// AnyGroup returns a group even if it has been deleted, or nil.
func (w *Workspace) AnyGroup(id string) *Group {
	g, _ := w.groups.Get(id)
	return g
}

// GroupByExternalID returns a live group, or nil.
func (w *Workspace) GroupByExternalID(id string) *Group {
	g, _ := w.groupsByExternalID.Get(id)
	return g
}

// Groups yields the live groups, oldest first.
func (w *Workspace) Groups() iter.Seq[*Group] { return valuesWithPrefix(&w.groupsInOrder, "") }

// GroupsAfter is Groups from a position on, each with its own position.
func (w *Workspace) GroupsAfter(position string) iter.Seq2[string, *Group] {
	return entriesAfter(&w.groupsInOrder, "", position)
}

// Children yields a group's children, or the roots for an empty id, oldest first.
func (w *Workspace) Children(id string) iter.Seq[*Group] {
	return valuesWithPrefix(&w.groupsByParent, joinKey(id, ""))
}

// Subtree returns a group and then its descendants.
func (w *Workspace) Subtree(root *Group) []*Group {
	groups := []*Group{root}
	for i := 0; i < len(groups); i++ {
		groups = slices.AppendSeq(groups, w.Children(groups[i].ID()))
	}
	return groups
}

// Lineage returns a group's scope and its ancestors'.
func (w *Workspace) Lineage(g *Group) policy.Lineage {
	lineage := policy.Lineage{Cascading: g.cascading()}
	for ; g != nil; g = w.AnyGroup(g.ParentID()) {
		lineage.Groups = append(lineage.Groups, g.Scope)
	}
	return lineage
}

// Path is PathOf a group where it stands now.
func (w *Workspace) Path(g *Group) string { return PathOf(w.Lineage(g)) }

// PathOf returns the ids from the root of a lineage down to its group, as "/root/child/".
func PathOf(lineage policy.Lineage) string {
	var path strings.Builder
	for _, scope := range slices.Backward(lineage.Groups) {
		path.WriteString("/" + scope.ID)
	}
	return path.String() + "/"
}

// Show returns a group with its effective limits.
func (w *Workspace) Show(g *Group) *weirv1.Group {
	shown, lineage := proto.CloneOf(g.Spec), w.Lineage(g)
	if !lineage.Cascading {
		// What an independent group inherits are limits on its own counters, so a view shows them too.
		lineage = w.Inherited(g)
	}
	for _, model := range g.Spec.Models {
		shown.EffectiveModels = append(shown.EffectiveModels, lineage.EffectiveModel(model.Slug))
	}
	shown.EffectivePolicy = lineage.EffectivePolicy()
	if w.Top != "" && shown.EffectivePolicy.GetAlerts() != nil {
		// An ancestor's URL may hold a secret.
		shown.EffectivePolicy.Alerts = w.Lineage(g).EffectivePolicy().GetAlerts()
	}
	return shown
}

// ListGroups returns a page of groups, oldest first. Either filter may be empty.
func (w *Workspace) ListGroups(page Page, externalID, parentID string) ([]*weirv1.Group, *weirv1.Pagination) {
	switch {
	case externalID != "":
		if g := w.GroupByExternalID(externalID); g != nil && (parentID == "" || parentID == g.ParentID()) {
			return []*weirv1.Group{w.Show(g)}, Continue("")
		}
		return nil, Continue("")
	case parentID != "":
		return paged(&w.groupsByParent, joinKey(parentID, ""), page, w.Show)
	}
	return paged(&w.groupsInOrder, "", page, w.Show)
}

// slugs lists a group's models. The group may be nil.
func (g *Group) slugs() []string {
	if g == nil {
		return nil
	}
	return slices.Collect(maps.Keys(g.Scope.Models))
}
