package ledger

import (
	"fmt"
	"strings"
)

// Filter selects entries. An empty field matches all.
type Filter struct {
	// Group matches the group's own keys, and Subtree those of a group and its descendants.
	Group, Subtree                string
	Key, User, Model, EndUser, IP string
	Family                        Family
	// Within narrows Subtree to the times when it stood under this group.
	Within string
}

// Matches reports whether the filter selects an entry.
func (f *Filter) Matches(e *Entry) bool {
	is := func(want, got string) bool { return want == "" || want == got }
	return is(f.Group, e.Group) && is(f.Key, e.Key) && is(f.User, e.User) && is(f.Model, e.Model) && f.Family.has(e.Model) &&
		is(f.EndUser, e.EndUser) && is(f.IP, e.IP) && (f.Subtree == "" || strings.Contains(e.GroupPath, "/"+f.Subtree+"/")) &&
		(f.Within == "" || strings.Contains(e.GroupPath, "/"+f.Within+"/"))
}

// Split is a column to sum by.
type Split string

// The splits.
const (
	Together  Split = ""
	ByGroup   Split = "group_id"
	ByKey     Split = "key_prefix"
	ByUser    Split = "user_id"
	ByEndUser Split = "end_user"
	ByIP      Split = "client_ip"
	ByModel   Split = "model"
	// ByEndUserOfGroup tells apart end users of one name in different groups. Like ByEndUser, it is empty
	// for a request that names none.
	ByEndUserOfGroup Split = "CASE WHEN end_user = '' THEN '' ELSE group_id || '/' || end_user END"
	// ByPath splits by a group with the ancestors that it had at the time, as "/root/child/".
	ByPath Split = "group_path"
)

// columns lists what entries are selected and split by, in the order of the roll-ups' table.
var columns = [...]Split{ByModel, ByGroup, ByPath, ByKey, ByUser, ByEndUser, ByIP}

// values gives what the filter wants of each of columns.
func (f *Filter) values() [len(columns)]string {
	return [...]string{f.Model, f.Group, f.Subtree, f.Key, f.User, f.EndUser, f.IP}
}

// SQL is the split's column, or an empty string if there is none.
func (s Split) SQL() string {
	if s == Together {
		return "CAST('' AS text)"
	}
	return string(s)
}

// Where is the end of an SQL condition, with the parameters of its whole statement.
type Where struct {
	SQL  string
	Args []any
}

// And adds a condition, in which %d stands for the number of value's parameter.
func (w *Where) And(condition string, value any) {
	w.Args = append(w.Args, value)
	w.SQL += " AND " + fmt.Sprintf(condition, len(w.Args))
}

// Where returns the filter for a table with the ledger's column names. Its parameters follow the
// given ones.
func (f *Filter) Where(args ...any) Where {
	where := Where{Args: args}
	for i, value := range f.values() {
		switch {
		case value == "":
		case columns[i] == ByPath:
			where.And("replace(group_path, $%d, '') <> group_path", "/"+value+"/")
		default:
			where.And(string(columns[i])+" = $%d", value)
		}
	}
	if f.Within != "" && f.Within != f.Subtree {
		where.And("replace(group_path, $%d, '') <> group_path", "/"+f.Within+"/")
	}
	f.Family.narrow(&where)
	return where
}
