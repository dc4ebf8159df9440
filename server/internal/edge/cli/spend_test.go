package cli_test

import (
	"testing"
	"time"

	. "github.com/weir-limits/weir/server/internal/test/servertest"
)

func TestTheCommandLineSaysWhoSpendsWhoIsNearALimitAndHowLargeItShouldBe(t *testing.T) {
	t.Parallel()
	w := Embedded(t)
	w.Price(Model, "1000000", "0")
	named := func(name, layer string) M { return M{"metadata": M{"external_entity_id": name, "layer": layer}} }
	org := w.Group(named("acme", "org"), Cascading, Policy(List(Budget("MONTH", "96")), M{"time_zone": "Europe/Berlin"}))
	small, large := w.Group(named("small", "team"), Under(org)), w.Group(named("large", "team"), Under(org))
	key := w.Key(w.Group(named("web", "app"), Under(large)), M{"name": "bot"})
	w.Settle(w.Reserve(w.Key(small), 1), 4).Is(200)
	w.Settle(w.Reserve(key, 1), 20).Is(200)
	w.Clock.Advance(24 * time.Hour)

	weir(w, "usage", "--tree", "--period", "this-month").shows("acme acme 2 0 0.0% 24 $24.00 large large 1 0 0.0% 20 $20.00 web web 1 0 0.0% 20 $20.00 small")
	weir(w, "usage", "--rollup", "team", "--period", "2026-01-15", "--time-zone", "Pacific/Auckland").shows("COST large large 1 0 0.0% 20 $20.00 small").hides("web")
	weir(w, "top", "--rollup", "1", "--by", "cost", "--period", "2026-01").shows("acme acme 2")
	weir(w, "usage", "--dim", "key", "--period", "this_month").shows("GROUP " + prefix(key) + " bot 1 0 0.0% 20 $20.00 web")
	equal(t, "the first row for a script", weir(w, "usage", "--rollup", "team", "--period", "this_month", "--json").json("0.id"), min(small, large))
	try(w.Client, "usage", "--rollup", "squad").exits(3, "squad")
	try(w.Client, "usage", "--tree", "--csv").exits(2, "--rollup")

	weir(w, "fullest").shows("org acme monthly_budget_usd $24.00 $96.00 25.0% $419.00 2026-01-18 13:00 CET")
	weir(w, "advice").shows("org acme monthly_budget_usd $96.00 $24.00 $744.00 $1488.00 to $2232.00 never")
}
