package analytics

import (
	"slices"
	"strings"

	"github.com/weir-limits/weir/server/internal/core/catalog"
	"github.com/weir-limits/weir/server/internal/core/ledger"
)

// batch is one query that answers for several keys, users, groups or subtrees.
type batch struct {
	ledger.Query
	has map[string]bool
}

// batchName is what the queries of a batch share.
type batchName struct {
	ledger.Filter
	split ledger.Split
}

// batchOf parts a query that has no split into its scope's id and the rest.
func batchOf(usage ledger.Query) (name batchName, id string) {
	switch name.Filter = usage.Filter; {
	case usage.Key != "":
		id, name.Key, name.split = usage.Key, "", ledger.ByKey
	case usage.User != "":
		id, name.User, name.split = usage.User, "", ledger.ByUser
	case usage.Group != "":
		id, name.Group, name.split = usage.Group, "", ledger.ByGroup
	case usage.Subtree != "":
		id, name.Subtree, name.split = usage.Subtree, "", ledger.ByPath
	}
	return name, id
}

// expect says, before the study's first query, that it will ask about a scope. It then sums all such scopes together.
func (st *study) expect(w *catalog.Workspace, usage ledger.Query) {
	name, id := batchOf(usage)
	var members []*catalog.Group
	if g := w.AnyGroup(usage.Subtree); g != nil {
		members = w.Subtree(g)
	}
	b := st.batches[name]
	if b == nil {
		b = &batch{Query: ledger.Query{Workspace: usage.Workspace, Filter: name.Filter, Split: name.split}, has: map[string]bool{}}
		st.batches[name] = b
	}
	if id == "" || b.has[id] || len(b.has) == ledger.MaxAmong || len(members) > smallSubtree {
		return
	}
	if b.has[id] = true; name.split != ledger.ByPath {
		b.Among = append(b.Among, id)
	}
	// Listing a small subtree's groups lets its sums come from an index.
	for _, member := range members {
		if !slices.Contains(b.Groups, member.ID()) {
			b.Groups = append(b.Groups, member.ID())
		}
	}
}

// partOf picks one scope's totals from the batch's, which are in the order of their steps.
func (b *batch) partOf(id string, all []ledger.Total) (own []ledger.Total) {
	for _, t := range all {
		if t.Value != id && (b.Split != ledger.ByPath || !strings.Contains(t.Value, "/"+id+"/")) {
			continue
		}
		if len(own) == 0 || own[len(own)-1].Start != t.Start {
			own = append(own, ledger.Total{Start: t.Start})
		}
		own[len(own)-1].Add(t)
	}
	return own
}
