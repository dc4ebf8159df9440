// Package warning finds the settings that are valid, but will not do what they seem to. It only reads
// configuration.
package warning

import (
	"fmt"
	"slices"
	"strconv"
	"strings"

	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
	"github.com/weir-limits/weir/server/internal/core/catalog"
	"github.com/weir-limits/weir/server/internal/core/policy"
)

// List is the warnings about one record.
type List = []*weirv1.ConfigWarning

// warn returns a warning whose message begins with its field, as an error's does.
func warn(code, param, format string, args ...any) List {
	return List{{Code: code, Param: param, Message: param + " " + fmt.Sprintf(format, args...)}}
}

// EmptyModels is the warning for a key that was given an empty list of models. Only the caller can tell
// that from a key that was given none.
func EmptyModels() List {
	return warn("empty_models", "models", "is empty, which lets the key call all of its group's models. List those that it may call, or disable or revoke the key to stop it.")
}

// A Finder judges records against one version of a workspace.
type Finder struct {
	w *catalog.Workspace
	// keysOf has the keys by user, once a user has needed it.
	keysOf map[string][]*catalog.Key
}

// In returns a Finder for a workspace, which must not change while the Finder is used.
func In(w *catalog.Workspace) *Finder { return &Finder{w: w} }

// Group returns the warnings about a group.
func (f *Finder) Group(g *catalog.Group) List {
	found := slices.Concat(ofPolicy(g.Scope.Rules), f.schedule(g), f.groupPrices(g))
	for _, model := range g.Spec.Models {
		found = append(found, burstPercent("models", g.Scope.Models[model.Slug], g.Spec.Policy)...)
	}
	if setsFallback(g.Spec.Policy) {
		below := f.w.Subtree(g)
		found = append(found, f.fallback(g.Spec.Policy, f.w.Lineage(g).Groups, below, func(slug string) bool {
			return slices.ContainsFunc(below, func(g *catalog.Group) bool { return g.Scope.Models.Match(slug) != "" })
		})...)
	}
	return slices.CompactFunc(found, func(a, b *weirv1.ConfigWarning) bool { return a.Message == b.Message })
}

// Key returns the warnings about a key, which need not be stored, of a group that is.
func (f *Finder) Key(spec *weirv1.Key) List {
	rules, err := policy.ParseRules(spec.Policy)
	if spec.Policy == nil || err != nil {
		return nil
	}
	key, g, found := &catalog.Key{Spec: spec}, f.w.AnyGroup(spec.GroupId), ofPolicy(rules)
	if hasHardBudget(rules.Declared()) {
		found = append(found, f.unpriced("policy", f.modelsOf(key))...)
	}
	if setsFallback(spec.Policy) {
		above := f.w.Lineage(g).Groups
		if user := f.w.UserScope(spec.GetUserId()); user != nil {
			above = slices.Insert(above, 0, user)
		}
		found = append(found, f.fallback(spec.Policy, above, []*catalog.Group{g}, func(slug string) bool { return f.w.Allows(key.Caller(), slug) })...)
	}
	return found
}

// User returns the warnings about a user's policy.
func (f *Finder) User(id string) List {
	scope := f.w.UserScope(id)
	if scope == nil {
		return nil
	}
	found := ofPolicy(scope.Rules)
	budgeted, fallsBack := hasHardBudget(scope.Declared()), setsFallback(scope.Spec)
	if !budgeted && !fallsBack {
		return found
	}
	keys := f.keys(id)
	var models []string
	var groups []*catalog.Group
	for _, key := range keys {
		models, groups = append(models, f.modelsOf(key)...), append(groups, f.w.AnyGroup(key.Spec.GroupId))
	}
	if budgeted {
		found = append(found, f.unpriced("policy", models)...)
	}
	if fallsBack && len(keys) > 0 {
		found = append(found, f.fallback(scope.Spec, nil, groups, func(slug string) bool {
			return slices.ContainsFunc(keys, func(key *catalog.Key) bool { return f.w.Allows(key.Caller(), slug) })
		})...)
	}
	return found
}

func (f *Finder) keys(user string) []*catalog.Key {
	if f.keysOf == nil {
		f.keysOf = map[string][]*catalog.Key{}
		for g := range f.w.Groups() {
			for key := range f.w.Keys(g.ID()) {
				if id := key.Spec.GetUserId(); id != "" {
					f.keysOf[id] = append(f.keysOf[id], key)
				}
			}
		}
	}
	return f.keysOf[user]
}

// Model returns the warnings about a model's record, which may be nil.
func (f *Finder) Model(spec *weirv1.Model) List {
	rules, err := policy.ParseRules(spec.GetPolicy())
	if err != nil {
		return nil
	}
	found := ofPolicy(rules)
	if hasHardBudget(rules.Declared()) {
		found = append(found, f.unpriced("policy", []string{spec.Slug})...)
	}
	return found
}

// EndUser returns the warnings about the limits of an end user's record on a group.
func (f *Finder) EndUser(g *catalog.Group, specs []*weirv1.Limit) List {
	limits, _ := policy.ParseLimits("limits", specs)
	found := burstPercent("limits", limits, g.Spec.Policy)
	if hasHardBudget(limits) {
		found = append(found, f.unpriced("limits", f.modelsBelow(g))...)
	}
	return found
}

// quoteFew lists up to five slugs, and says how many more there are.
func quoteFew(slugs []string) string {
	const most = 5
	var names []string
	for _, slug := range slugs[:min(most, len(slugs))] {
		names = append(names, strconv.Quote(slug))
	}
	if len(slugs) > most {
		return fmt.Sprintf("%s and %d more", strings.Join(names, ", "), len(slugs)-most)
	}
	return strings.Join(names, ", ")
}
