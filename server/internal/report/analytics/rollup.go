package analytics

import (
	"context"
	"maps"
	"slices"

	"github.com/weir-limits/weir/server/internal/core/ledger"
)

// byPath gives the traffic of each group with the ids that led to it at the time, from top down, or from the root
// if top is empty. Traffic without a group has no ids.
func (s *Service) byPath(ctx context.Context, q Query, top string, visit func(ids []string, t Traffic)) error {
	q.Split = ledger.ByPath
	all, err := s.Traffic(ctx, q)
	for _, t := range all {
		ids := idsIn(t.Value)
		visit(ids[max(0, slices.Index(ids, top)):], t)
	}
	return err
}

func idsIn(path string) []string { return slices.Collect(ledger.GroupsIn(path)) }

// RolledUp sums each subtree into the first group on the way down from top that picks accepts, and the rest into
// the empty id. The top has depth 1. It returns the sums in the order of their ids.
func (s *Service) RolledUp(ctx context.Context, q Query, top string, picks func(id string, depth int) bool) ([]Traffic, error) {
	sums := map[string]Traffic{}
	err := s.byPath(ctx, q, top, func(ids []string, t Traffic) {
		t.Value = ""
		for i, id := range ids {
			if picks(id, i+1) {
				t.Value = id
				break
			}
		}
		t.add(sums[t.Value])
		sums[t.Value] = t
	})
	return slices.SortedFunc(maps.Values(sums), inOrder), err
}

// Branch is a group with the traffic of its subtree. A group that has been moved has a branch in each of its places.
type Branch struct {
	Traffic
	// Own is the part that is not a child's.
	Own      Traffic
	Parent   string
	Depth    int
	Children map[string]*Branch
}

// Tree returns the trunk of the query's tree, which has all of the traffic. Its children are the roots, or the
// query's subtree, and the empty id if there was traffic without a group.
func (s *Service) Tree(ctx context.Context, q Query) (*Branch, error) {
	trunk := &Branch{}
	err := s.byPath(ctx, q, q.Subtree, func(ids []string, t Traffic) {
		if len(ids) == 0 {
			ids = []string{""}
		}
		at := trunk
		at.add(t)
		for _, id := range ids {
			at = at.child(id)
			at.add(t)
		}
		at.Own.add(t)
	})
	return trunk, err
}

func (b *Branch) child(id string) *Branch {
	if b.Children == nil {
		b.Children = map[string]*Branch{}
	}
	if b.Children[id] == nil {
		b.Children[id] = &Branch{Parent: b.Value, Depth: b.Depth + 1}
		b.Children[id].Value = id
	}
	return b.Children[id]
}

// Flatten lists the branches below b, each followed by its children from the highest down. most says how many
// of a branch's children to take.
func (b *Branch) Flatten(rank *Ranking, most func(*Branch) int) (all []*Branch) {
	children := slices.SortedFunc(maps.Values(b.Children), func(x, y *Branch) int { return rank.highestFirst(x.Traffic, y.Traffic) })
	for _, child := range children[:min(len(children), most(b))] {
		all = append(append(all, child), child.Flatten(rank, most)...)
	}
	return all
}
