package ledger

import (
	"fmt"
	"maps"
	"slices"
	"strings"
	"unicode/utf8"
)

// Family selects the models that begin with a prefix. The zero value selects all.
type Family struct {
	Prefix string
	// Except has a line for each model to leave out, or with "*" at its end, for each longer prefix. It is
	// text so that filters can be compared.
	Except string
}

func (f Family) has(model string) bool {
	for slug := range strings.SplitSeq(f.Except, "\n") {
		if prefix, open := strings.CutSuffix(slug, "*"); slug != "" && slug == model || open && strings.HasPrefix(model, prefix) {
			return false
		}
	}
	return strings.HasPrefix(model, f.Prefix)
}

// narrow adds the family's conditions. LIKE would not do, since SQLite's ignores letter case. Prefixes of
// one length share a condition, since SQLite takes fewer of those than a group may have slugs.
func (f Family) narrow(where *Where) {
	if f.Prefix == "" {
		return
	}
	start := func(prefix string) string {
		return fmt.Sprintf("substr(model, 1, %d)", utf8.RuneCountInString(prefix))
	}
	where.And(start(f.Prefix)+" = $%d", f.Prefix)
	lists := map[string][]string{}
	for slug := range strings.SplitSeq(f.Except, "\n") {
		text, open := strings.CutSuffix(slug, "*")
		column := "model"
		if open {
			column = start(text)
		}
		if slug != "" {
			where.Args = append(where.Args, text)
			lists[column] = append(lists[column], fmt.Sprint("$", len(where.Args)))
		}
	}
	for _, column := range slices.Sorted(maps.Keys(lists)) {
		where.SQL += fmt.Sprintf(" AND %s NOT IN (%s)", column, strings.Join(lists[column], ", "))
	}
}
