package memory

import "maps"

// table is a map of values that expire. Its zero value is ready to use.
type table[V interface{ Dead(now int64) bool }] struct {
	items map[string]V
	peak  int
}

func (t *table[V]) put(name string, value V) {
	if t.items == nil {
		t.items = map[string]V{}
	}
	t.items[name] = value
}

// sweep drops the expired values in a random sample, and reports whether they were over a tenth.
func (t *table[V]) sweep(now int64) bool {
	const sample = 1000
	t.peak = max(t.peak, len(t.items))
	seen, dropped := 0, 0
	for name, value := range t.items {
		if value.Dead(now) {
			delete(t.items, name)
			dropped++
		}
		if seen++; seen == sample {
			break
		}
	}
	t.items = shrink(t.items, &t.peak)
	return seen == sample && dropped*10 > seen
}

// shrink copies a map that is far below its peak size, since a Go map never gives memory back.
func shrink[K comparable, V any](items map[K]V, peak *int) map[K]V {
	if *peak = max(*peak, len(items)); *peak < 64 || len(items) > *peak/8 {
		return items
	}
	*peak = len(items)
	smaller := make(map[K]V, len(items))
	maps.Copy(smaller, items)
	return smaller
}
