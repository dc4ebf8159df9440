package analytics

import (
	"slices"
	"strings"

	"github.com/weir-limits/weir/server/internal/core/catalog"
	"github.com/weir-limits/weir/server/internal/core/ledger"
)

// demands finds, among many, those that an entry may be in.
type demands[T any] map[string][]T

func (all demands[T]) add(d *demand, value T) {
	if d.heirs == nil {
		all[d.Counter.Scope.ID] = append(all[d.Counter.Scope.ID], value)
	}
	for id := range d.heirs {
		all[id] = append(all[id], value)
	}
}

// each visits the values under an entry's key, user, model and groups, once for each name.
func (all demands[T]) each(e *ledger.Entry, visit func(under string, value T)) {
	names := append(make([]string, 0, 3+catalog.MaxDepth), e.Key, e.User, e.Model)
	for rest := strings.Trim(e.GroupPath, "/"); rest != ""; {
		var id string
		id, rest, _ = strings.Cut(rest, "/")
		names = append(names, id)
	}
	for i, name := range names {
		if values := all[name]; len(values) > 0 && !slices.Contains(names[:i], name) {
			for _, value := range values {
				visit(name, value)
			}
		}
	}
}

// isUnder reports whether an entry that was found under a name is the demand's. An heir's is found under each of
// its ancestors as well.
func (d *demand) isUnder(name string, e *ledger.Entry) bool {
	return (d.heirs == nil || name == e.Group) && d.selects(e)
}

// meet visits the values whose demands have an entry: as it was billed, and again where its caller stands now.
func (all demands[T]) meet(e *ledger.Entry, moved map[caller]caller, demandOf func(T) *demand, visit func(T, *ledger.Entry)) {
	from := callerOf(e)
	to, hasMoved := moved[from]
	all.each(e, func(name string, value T) {
		if d := demandOf(value); d.isUnder(name, e) && (!hasMoved || !d.arrivals[from].sameCounter) {
			visit(value, e)
		}
	})
	if !hasMoved {
		return
	}
	there := to.making(*e)
	all.each(there, func(name string, value T) {
		d := demandOf(value)
		if _, arrived := d.arrivals[from]; arrived && d.isUnder(name, there) {
			visit(value, there)
		}
	})
}
