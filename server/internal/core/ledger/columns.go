package ledger

import (
	"iter"
	"slices"
	"strings"
)

// GroupsIn yields the ids of a group's path, from the root down.
func GroupsIn(path string) iter.Seq[string] {
	return strings.FieldsFuncSeq(path, func(r rune) bool { return r == '/' })
}

// joint stands between the columns of a split. No stored name has a control character.
const joint = " || '\t' || "

// ByAll splits by each combination of some columns.
func ByAll(columns ...Split) Split {
	names := make([]string, len(columns))
	for i, column := range columns {
		names[i] = string(column)
	}
	return Split(strings.Join(names, joint))
}

// reads reports whether the split needs a column.
func (s Split) reads(column Split) bool {
	return slices.Contains(strings.Split(string(s), joint), string(column)) || s == ByEndUserOfGroup && (column == ByGroup || column == ByEndUser)
}

// Entry returns an entry that has only the columns of one of the split's values.
func (s Split) Entry(value string) (e Entry) {
	fields := [len(columns)]*string{&e.Model, &e.Group, &e.GroupPath, &e.Key, &e.User, &e.EndUser, &e.IP}
	for column := range strings.SplitSeq(string(s), joint) {
		if i := slices.Index(columns[:], Split(column)); i >= 0 {
			*fields[i], value, _ = strings.Cut(value, "\t")
		}
	}
	return e
}
