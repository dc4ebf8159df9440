package blackbox

import (
	"net/http"
	"testing"

	. "github.com/weir-limits/weir/server/internal/test/servertest"
)

func TestGrantsGoWithAKeyOrGroupThatMoves(t *testing.T) {
	Both(t, func(_ *testing.T, w *Weir) {
		lifetime := Policy(List(Limit("TOKEN", "TOTAL", 100)))
		from, to := w.Group(Cascading, lifetime), w.Group(Cascading, lifetime)
		group := w.Group(Under(from), lifetime)
		key := w.Key(group, lifetime)
		prefix := prefixOf(key)
		for name, on := range map[string]M{"a": {"key": prefix, "amount": 1}, "b": {"group_id": group, "amount": 2}, "c": {"group_id": from, "amount": 4}} {
			grant(w.Client, name, "TOKEN", "TOTAL", on).Is(http.StatusOK)
		}
		spend(w.Client, key, 10)
		w.Write(http.MethodPost, Groups+"/"+group+"/move", M{"parent_group_id": to})
		counters(w.B, "key="+prefix).Has("items.#.remaining", []int{91, 92, 100})
		w.Write(http.MethodPost, Groups+"/"+group+"/api_keys/"+prefix+"/move", M{"group_id": from})
		w.Restart()
		counters(w.B, "key="+prefix).Has("items.#.remaining", []int{91, 94})
	})
}

func TestAGrantNamesAFamilyByItsPatternOrByOneOfItsModels(t *testing.T) {
	t.Parallel()
	w := Embedded(t)
	daily := List(Limit("REQUEST", "DAY", 1))
	group := w.Group(M{"models": List(M{"slug": "acme/*", "usage_limits": daily}, M{"slug": "*", "usage_limits": daily})})
	key, one := w.Key(group), M{"group_id": group, "amount": 1}
	for _, model := range []string{"acme/*", "acme/small", "acme/small"} {
		grant(w.Client, model, "REQUEST", "DAY", one, M{"model": model}).Is(http.StatusOK, "model", "acme/*")
	}
	grant(w.Client, "acme/small", "REQUEST", "DAY", one, M{"model": "other"}).Is(http.StatusBadRequest, "error.param", "idempotency_key")
	grant(w.Client, "unlisted", "REQUEST", "DAY", one, M{"model": "other/*"}).Is(http.StatusBadRequest, "error.param", "type")
	equal(t, "the family's requests", w.Passes(5, key, 0, M{"model": "acme/large"}), 3)
	equal(t, "another model's requests", w.Passes(5, key, 0, M{"model": "other"}), 1)
}
