package catalog

import (
	"fmt"
	"iter"
	"strings"

	"github.com/tidwall/btree"
)

// entriesAfter yields, in order, the entries whose keys are the prefix and then a name later than after. It gives
// each name without the prefix.
func entriesAfter[V any](tree *btree.Map[string, V], prefix, after string) iter.Seq2[string, V] {
	return func(yield func(string, V) bool) {
		tree.Ascend(prefix+after, func(key string, value V) bool {
			name, ok := strings.CutPrefix(key, prefix)
			return ok && (name == after || yield(name, value))
		})
	}
}

func valuesWithPrefix[V any](tree *btree.Map[string, V], prefix string) iter.Seq[V] {
	return func(yield func(V) bool) {
		for _, value := range entriesAfter(tree, prefix, "") {
			if !yield(value) {
				return
			}
		}
	}
}

// setOrDelete puts a live value in a tree, and takes a deleted one out.
func setOrDelete[V any](tree *btree.Map[string, V], key string, value V, live bool) {
	if live {
		tree.Set(key, value)
	} else {
		tree.Delete(key)
	}
}

// joinKey joins an id and a name into the key of an index. No id holds a control character, so keys cannot
// collide.
func joinKey(id, name string) string { return id + "\x1f" + name }

func positionKey(position int64) string { return fmt.Sprintf("%016x", position) }
