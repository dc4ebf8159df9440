package cli_test

import (
	"strings"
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

func TestARefusalNamesTheFlagAndNotTheField(t *testing.T) {
	t.Parallel()
	w := Embedded(t)
	group := w.Group()
	for line, want := range map[string]string{
		"usage --dim luck":                     "--dim must be key, group, user, end_user, ip or model",
		"usage --by luck":                      "--by must be id, denials",
		"usage --ip nowhere":                   "--ip must be",
		"usage --user \x01":                    "--user must",
		"usage --end-user \x01":                "--end-user must",
		"usage --model \x01":                   "--model must",
		"usage --period soon":                  "--period must be this_month",
		"usage --period 2026-01 --until 1h":    "--period cannot be given together with --since or --until",
		"usage --period 2026-01 --time-zone X": "--time-zone must be an IANA time zone",
		"usage --time-zone Asia/Tokyo":         "--time-zone needs --period; --since and --until carry",
		"usage --since 2026-02-01":             "--since must be before --until",
		"usage --since 2020-01-01":             "--since must be at most 400 days before --until",
		"usage --until 1960-01-01":             "--until must be a time",
		"usage --rollup 9":                     "--rollup must be a layer",
		"usage --rollup 1 --dim key":           "--rollup needs --dim to be group",
		"usage --tree --rollup 1":              "--tree needs --dim to be group, and no --rollup",
		"top -n 0":                             "--rows must be from 1",
		"fullest -n 101":                       "--rows must be from 1 to 100",
		"keys search --status lost":            "--status must be",
		"tokens create t --scope root":         "--scope",
		"dry-run m --ip x --group " + group:    "--ip must be",
		"groups update --name \x01 " + group:   "--name must",
	} {
		try(w.Client, strings.Fields(line)...).exits(3, "weir: "+want)
	}
}
