package blackbox

import (
	"context"
	"testing"
	"time"

	"github.com/weir-limits/weir/server/internal/server"
	. "github.com/weir-limits/weir/server/internal/test/servertest"
	"github.com/weir-limits/weir/server/internal/test/testenv"
)

func movePath(group string) string { return Groups + "/" + group + "/move" }

func moveUnder(c *Client, group string, parent any) {
	c.T.Helper()
	c.Write("POST", movePath(group), M{"parent_group_id": parent}).Has("hierarchy.parent_group_id", parent)
}

// holds checks a group's own counter.
func holds(c *Client, group, counter string, used int) {
	c.T.Helper()
	counters(c, "group_id="+group+"&counter="+counter).Has(`items.#(scope_id=="`+group+`").used`, used)
}

func TestWhatWasAdmittedBeforeAMoveStaysWithTheOldAncestors(t *testing.T) {
	Both(t, func(t *testing.T, w *Weir) {
		limits := Policy(List(Limit("TOKEN", "MONTH", 10_000), TPM(10_000), Slots(10)))
		north, south, west := w.Group(Cascading, limits), w.Group(Cascading, limits), w.Group(Cascading, limits)
		shop := w.Group(Under(north), limits)
		key := w.Key(w.Group(Under(shop)))
		tokens := func(inNorth, inSouth, inWest int) {
			t.Helper()
			for group, used := range map[string]int{north: inNorth, south: inSouth, west: inWest, shop: inNorth + inSouth + inWest} {
				holds(w.B, group, "tpmo", used)
			}
		}
		w.Settle(w.Reserve(key, 1), 1).Is(200)
		grown, expiring, lost := w.Reserve(key, 100), w.Reserve(key, 200, M{"lease_seconds": 5}), w.Reserve(key, 400)

		moveUnder(w.Client, shop, south)
		inSouth := w.B.Reserve(key, 1000)
		moveUnder(w.B, shop, west)
		tokens(701, 1000, 0)
		holds(w.Client, north, "concurrency", 3)
		holds(w.Client, west, "concurrency", 0)

		grow(w.B, grown, 9300).Is(429)
		grow(w.B, grown, 50).Is(200)
		tokens(751, 1000, 0)
		w.Settle(grown, 10).Is(200)
		tokens(611, 1000, 0)
		holds(w.Client, north, "tpm", 611)
		holds(w.Client, north, "concurrency", 2)

		w.Clock.Advance(6 * time.Second)
		Eventually(t, "the expiry", func() bool {
			return w.Number("SELECT count(*) FROM ledger WHERE status = 'expired' AND group_path LIKE $1", "/"+north+"/"+shop+"/%") == 1
		})
		w.B.Settle(expiring, 20).Is(200)
		tokens(431, 1000, 0)

		moveUnder(w.Client, shop, north)
		w.Restart()
		w.Settle(lost, 40).Is(200)
		w.B.Settle(inSouth, 2000).Is(200)
		tokens(71, 2000, 0)

		moveUnder(w.Client, shop, west)
		orphan := w.Reserve(key, 5)
		moveUnder(w.Client, shop, nil)
		w.Write("DELETE", Groups+"/"+west, nil)
		w.B.Settle(orphan, 7).Is(200)
		holds(w.Client, shop, "tpmo", 2078)
		equal(t, "tokens under the deleted root", w.Number("SELECT sum(input_tokens) FROM ledger WHERE group_path LIKE $1", "/"+west+"/%"), 7)
		w.Get("/v1/audit-log?id="+shop).Has("items.0.action", "move")
	})
}

func TestAMovedIndependentGroupMeetsItsNewQuotasWithItsOwnUsage(t *testing.T) {
	Both(t, func(_ *testing.T, w *Weir) {
		old, strict := w.Group(), w.Group(Policy(List(Limit("TOKEN", "DAY", 1000))))
		shop := w.Group(Under(old))
		key := w.Key(w.Group(Under(shop)))
		w.Settle(w.Reserve(key, 300), 300).Is(200)
		open := w.Reserve(key, 500)
		moveUnder(w.Client, shop, strict)
		w.B.Admit(key, 0, dryRun).Is(200, left, 200)

		// The old parent has no say in the group's counters any more.
		w.Patch(old, Policy(List(Limit("TOKEN", "DAY", 5))))
		grow(w.B, open, 201).Is(429)
		w.Settle(open, 100).Is(200)
		w.B.Admit(key, 0, dryRun).Is(200, left, 600)

		moveUnder(w.Client, shop, nil)
		w.Settle(w.Reserve(key, 50), 50).Is(200)
		moveUnder(w.Client, shop, strict)
		w.B.Admit(key, 0, dryRun).Is(200, left, 550)
	})
}

func TestAMovedKeyKeepsItsSecretAndUsageAndIsBilledWhereItWasAdmitted(t *testing.T) {
	Both(t, func(_ *testing.T, w *Weir) {
		daily := Policy(List(Limit("TOKEN", "DAY", 1000)))
		from, to := w.Group(daily, M{"metadata": M{"external_entity_id": "from"}}), w.Group(daily, Cascading)
		key, once := w.Key(from, daily), M{"request_id": "once"}
		open := w.Reserve(key, 100, once)
		w.Do("POST", keyPath(from, key)+"/move", M{}).Is(400, param, "group_id")
		w.Do("POST", keyPath(from, key)+"/move", M{"group_id": "grp_none"}).Is(404)
		w.Write("POST", keyPath(from, key)+"/move", M{"group_id": to}).Has("group_id", to)
		w.B.Get(Groups+"/"+from+"/api_keys").Has("items.#", 0)
		w.B.Get(Groups+"/"+to+"/api_keys").Has("items.#", 1)

		w.B.Admit(key, 100, once).Is(200, "reservation", open, "group_id", from)
		w.B.Settle(open, 70).Is(200)
		w.Admit(key, 5).Is(200, "group_id", to, left, 925)
		holds(w.Client, from, "tpd", 70)
		holds(w.Client, to, "tpd", 5)
		w.Clock.Advance(time.Minute)
		w.Get("/v1/gateway/events?start_time=2020-01-01T00:00:00Z&external_entity_ids=from").Has("items.#", 1)
		w.Write("DELETE", Groups+"/"+from, nil)
		w.B.Admit(key, 0).Is(200)
	})
}

func TestAReplicaThatHasNotHeardOfAMoveSettlesInTheRightPlace(t *testing.T) {
	t.Parallel()
	w := Shared(t)
	daily := Policy(List(Limit("TOKEN", "DAY", 100_000)))
	roots := []string{w.Group(Cascading, daily), w.Group(Cascading, daily)}
	shop := w.Group(Under(roots[0]))
	key, want := w.Key(shop), map[string]int{}

	// This replica has a Redis of its own, so the others hear of its writes only when they next poll the database.
	config := w.Config
	config.Redis = testenv.StartRedis(t).URL()
	apart, err := server.Start(t.Context(), config)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = apart.Stop(context.Background()) })
	mover := Remote(t, apart.URL)
	for i := 1; i <= 6; i++ {
		moveUnder(mover, shop, roots[i%2])
		w.Clock.Advance(time.Millisecond)
		w.Settle(mover.Reserve(key, 1000), int64(i)).Is(200)
		want[roots[i%2]] += i
	}
	w.Clock.Advance(time.Millisecond)
	w.FlushRedis()
	for root, used := range want {
		holds(w.Client, root, "tpd", used)
	}
}

func TestAMoveKeepsTheRulesOfDepthModeAndCeiling(t *testing.T) {
	Both(t, func(_ *testing.T, w *Weir) {
		chain := []string{w.Group(Cascading, Policy(List(RPM(100))))}
		for range 3 {
			chain = append(chain, w.Group(Under(chain[len(chain)-1])))
		}
		shop := w.Group(Cascading)
		team := w.Group(Under(shop), Policy(List(RPM(101))))
		refused := func(parent any) Reply {
			return w.Do("POST", movePath(shop), M{"parent_group_id": parent}).Has(param, "parent_group_id")
		}
		for _, parent := range []string{shop, team, w.Group(), chain[3]} {
			refused(parent).Is(400, code, "invalid_argument")
		}
		refused("grp_none").Is(404)
		refused(chain[1]).Is(400, "error.message", "Child group exceeds parent group limit.")
		w.Do("POST", movePath(chain[1]), M{}).Is(400, param, "parent_group_id")

		// A deleted group is no level, though it is still stored.
		w.Write("DELETE", Groups+"/"+team, nil)
		moveUnder(w.Client, shop, chain[3])
		moveUnder(w.Client, shop, chain[3])
		w.RestartServers()
		w.B.Get(Groups+"?parent_group_id="+chain[3]).Has("items.#.id", []string{shop})
		moveUnder(w.Client, shop, chain[0])
		w.B.Get(Groups+"?parent_group_id="+chain[3]).Has("items.#", 0)
	})
}

func TestAnExportAppliesAfterAMoveAwayFromATier(t *testing.T) {
	t.Parallel()
	w := Embedded(t)
	child := w.Group(Under(w.Group(Policy(nil, M{"tiers": M{"paid": M{"limits": List(RPM(5))}}}))))
	w.Write("PUT", Groups+"/"+child+"/end_users/ann", M{"tier": "paid"})
	w.Write("POST", Groups+"/"+child+"/move", M{"parent_group_id": ""})
	Embedded(t).Write("POST", "/v1/config/apply", M{"config": JSON(w.Get("/v1/config").Raw)})
}
