package pricelist

import (
	"fmt"
	"slices"
	"strings"

	"google.golang.org/protobuf/proto"

	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
	"github.com/weir-limits/weir/server/internal/base/fault"
	"github.com/weir-limits/weir/server/internal/core/policy"
)

const maxFilters = 100

// Matches reports whether a whole name fits a pattern, in any letter case. "*" stands for any text,
// slashes included.
func Matches(pattern, name string) bool {
	parts := strings.Split(strings.ToLower(pattern), "*")
	rest, ok := strings.CutPrefix(strings.ToLower(name), parts[0])
	if len(parts) == 1 {
		return ok && rest == ""
	}
	for i := 1; ok && i < len(parts)-1; i++ {
		_, rest, ok = strings.Cut(rest, parts[i])
	}
	return ok && strings.HasSuffix(rest, parts[len(parts)-1])
}

// Select returns the entries that a request asks for, one for each slug and in their order.
func (l *List) Select(request *weirv1.ImportPricesRequest) ([]*Entry, error) {
	entries, err := matching(l.Entries, "providers", request.Providers, func(e *Entry) string { return e.Provider })
	if err != nil {
		return nil, err
	}
	named := make([]*Entry, len(entries))
	for i, entry := range entries {
		named[i] = l.prepare(*entry, request)
	}
	if named, err = matching(named, "patterns", request.Patterns, func(e *Entry) string { return e.Slug }); err != nil {
		return nil, err
	}
	slices.SortStableFunc(named, bySlug)
	return distinct(named)
}

// prepare names an entry as a request asks, and skips it if it must not be imported.
func (l *List) prepare(e Entry, request *weirv1.ImportPricesRequest) *Entry {
	e.Source = l.Format
	// The source keeps the provider, so that a later import of another's model does not replace this one.
	if bare, ok := strings.CutPrefix(e.Slug, e.Provider+"/"); ok && bare != "" && request.StripProvider {
		e.Slug, e.Source = bare, fmt.Sprintf("%s:%.200s", l.Format, e.Provider)
	}
	if e.Slug == policy.AnyModel {
		e.skip("its name would stand for every model")
	} else if policy.IsPattern(e.Slug) {
		e.skip("its name would stand for a family of models")
	} else if request.SkipFree && slices.ContainsFunc(e.Notes, func(n Note) bool { return n.Kind == Free }) {
		e.skip("it is free")
	}
	return &e
}

// matching keeps the entries that match any of a filter's patterns. One that matches nothing is most
// likely misspelt, and is refused.
func matching(entries []*Entry, param string, patterns []string, name func(*Entry) string) ([]*Entry, error) {
	if len(patterns) == 0 {
		return entries, nil
	} else if len(patterns) > maxFilters {
		return nil, fault.Field(param, "must have at most %d items", maxFilters)
	}
	matched := map[*Entry]bool{}
	for i, text := range patterns {
		at := fmt.Sprintf("%s[%d]", param, i)
		if err := fault.RequiredText(at, text); err != nil {
			return nil, err
		}
		found := false
		for _, entry := range entries {
			if Matches(text, name(entry)) {
				matched[entry], found = true, true
			}
		}
		if !found {
			return nil, &fault.Error{Kind: fault.Invalid, Code: "invalid_argument", Param: at, Message: fmt.Sprintf("No entry matches %q.%s", text, suggest(entries, text, name))}
		}
	}
	return slices.DeleteFunc(slices.Clone(entries), func(e *Entry) bool { return !matched[e] }), nil
}

// suggest offers a few names that hold a pattern.
func suggest(entries []*Entry, text string, name func(*Entry) string) string {
	names := map[string]bool{}
	for _, entry := range entries {
		if len(names) < 3 && Matches("*"+text+"*", name(entry)) {
			names[quote(name(entry))] = true
		}
	}
	if len(names) == 0 {
		return ""
	}
	return " The list has " + strings.Join(sorted(names), ", ") + "."
}

// distinct keeps one of the entries that share a slug, unless they have different prices.
func distinct(entries []*Entry) (kept []*Entry, err error) {
	for _, entry := range entries {
		switch last := len(kept) - 1; {
		case last < 0 || kept[last].Slug != entry.Slug:
			kept = append(kept, entry)
		case kept[last].Price == nil:
			kept[last] = entry
		case entry.Price != nil && !proto.Equal(entry.Price, kept[last].Price):
			return nil, malformed("Entries of the providers %s and %s would give %s two prices. Import one provider at a time, or leave the providers in the slugs.",
				quote(kept[last].Provider), quote(entry.Provider), quote(entry.Slug))
		}
	}
	return kept, nil
}
