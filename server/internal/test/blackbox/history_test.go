package blackbox

import (
	"cmp"
	"strings"
	"testing"
	"time"

	. "github.com/weir-limits/weir/server/internal/test/servertest"
)

func TestKeysAreFoundWithTheirStatusAndLastUse(t *testing.T) {
	Both(t, func(t *testing.T, w *Weir) {
		search := func(request M) Reply { return w.B.Do("POST", "/v1/gateway/api_keys/search", request) }
		root := w.Group(M{"metadata": M{"external_entity_id": "acme"}})
		child, other := w.Group(Under(root)), w.Group()
		used := w.Key(child, M{"name": "Web shop", "user_id": "ann"})
		revoked, expired := w.Key(root), w.Key(other, M{"expires_at": w.Clock.Now()})
		const imported = "sk-imported=0123456789abcdef"
		importedPrefix := w.Write("POST", "/v1/gateway/api_keys/import", M{"keys": List(M{"group": other, "key": imported})}).Text("items.0.prefix")
		w.Write("DELETE", keyPath(root, revoked), nil)
		w.Patch(other, M{"disabled": true})
		spend(w.Client, used, 1)
		w.Clock.Advance(5 * time.Second)
		spend(w.Client, used, 1)

		const prefixes = "items.#.key.prefix"
		all := []string{importedPrefix, prefixOf(expired), prefixOf(revoked), prefixOf(used)}
		search(M{}).Is(200, prefixes, all, "items.#.status", []string{"paused", "expired", "revoked", "active"},
			"items.#.last_used_at", []string{"2026-01-14T12:00:05Z"}, "items.2.external_entity_id", "acme", "items.2.revoked_at", "2026-01-14T12:00:00Z")
		search(M{"cursor": search(M{"limit": 3}).Has(prefixes, all[:3]).Text("pagination.cursor")}).Has(prefixes, all[3:], "pagination.has_more", false)
		search(M{"group_id": root}).Has(prefixes, all[2:])
		search(M{"status": "expired"}).Has(prefixes, all[1:2])
		for query, want := range map[string][]string{
			"SHOP": all[3:], "ann": all[3:], "acme": all[2:3], all[3][:10]: all[3:], used: all[3:], used + "typo": all[3:], revoked: all[2:3],
			imported: all[:1], "-H 'Authorization: Bearer " + expired + "'": all[1:2], "KEY=" + used: all[3:], used[16:]: {},
		} {
			reply := search(M{"query": query}).Is(200, prefixes, want)
			equal(t, "the reply holds a secret", strings.Contains(reply.Raw, used[16:]) || strings.Contains(reply.Raw, imported), false)
		}
		search(M{"query": strings.Repeat("x", 1025)}).Is(400, param, "query")
		search(M{"status": "gone"}).Is(400, param, "status")
		search(M{"cursor": "dzE6eA"}).Is(400, param, "cursor")
	})
}

func TestRequestsAndBillingEventsTakeTheSameFilters(t *testing.T) {
	Both(t, func(t *testing.T, w *Weir) {
		w.Price(Model, dollar, "0")
		root := w.Group(everyModel)
		child := w.Group(Under(root), everyModel)
		first, second, outside := w.Key(root), w.Key(child, M{"user_id": "ann"}), w.Key(w.Group())
		spend(w.Client, first, 1, M{"request_id": "a", "end_user": "eve"})
		w.Clock.Advance(time.Second)
		spend(w.B, second, 2, M{"request_id": "b", "model": "other"})
		w.Clock.Advance(time.Second)
		spend(w.Client, outside, 3, M{"request_id": "c", "end_user": "eve"})
		w.Clock.Advance(time.Second)
		w.Settle(w.Do("POST", "/v1/admit", M{"group": child, "user_id": "ann", "model": Model, "request_id": "d"}).Text("reservation"), 4).Is(200)
		w.Clock.Advance(time.Second)
		w.Reserve(first, 5, M{"lease_seconds": 1, "max_output_tokens": 0})
		w.Clock.Advance(time.Minute)
		Eventually(t, "the lease has ended", func() bool { return w.Get(reports+"requests").Get("items.#").Int() == 5 })

		ids := func(path string) (joined string) {
			for _, id := range w.B.Get(path).Get("items.#.request_id").Array() {
				// Only Settle brings a request's id to the ledger.
				joined += cmp.Or(id.String(), "e")
			}
			return joined
		}
		check := func() {
			for filter, want := range map[string][2]string{
				"": {"edcba", "abcd"}, "group_id=" + root: {"edba", "abd"}, "key=" + prefixOf(first): {"ea", "a"}, "user_id=ann": {"db", "bd"}, "end_user=eve": {"ca", "ac"},
				"model=other": {"b", "b"}, "request_id=c": {"c", "c"}, "end_user=eve&group_id=" + root: {"a", "a"}, "request_id=none": {},
				"user_id=ann&start_time=2026-01-14T12:00:01Z&end_time=2026-01-14T12:00:03Z": {"b", "b"},
			} {
				equal(t, filter, [2]string{ids(reports + "requests?" + filter), ids("/v1/gateway/events?" + filter)}, want)
			}
		}
		check()
		Eventually(t, "the ledger is folded", func() bool {
			w.Clock.Advance(10 * time.Minute)
			return w.Number("SELECT count(*) FROM ledger_blocks") > 0
		})
		check()

		page := w.Get(reports+"requests?limit=2").Has("items.#.status", []string{"expired", "settled"}, "items.#.cost_usd", []string{"5", "4"},
			"items.#.tokens.input_tokens", []int{5, 4}, "items.#.key", []string{prefixOf(first), ""}, "items.1.user_id", "ann", "items.1.group_id", child)
		equal(t, "the next page", ids(reports+"requests?cursor="+page.Text("pagination.cursor")), "cba")
		w.Do("GET", reports+"requests?key=wk_none", nil).Is(404, param, "key")
		w.Do("GET", "/v1/gateway/events?request_id=%00", nil).Is(400, param, "request_id")
	})
}
