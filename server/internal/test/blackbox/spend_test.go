package blackbox

import (
	"fmt"
	"maps"
	"strings"
	"testing"

	. "github.com/weir-limits/weir/server/internal/test/servertest"
)

func labelled(name, layer string) M {
	return M{"metadata": M{"external_entity_id": name, "name": name, "layer": layer}}
}

func TestUsageSumsEachSubtreeIntoItsGroup(t *testing.T) {
	Both(t, func(t *testing.T, w *Weir) {
		w.Price(Model, dollar, "0")
		org := w.Group(labelled("org", "org"), Cascading)
		product, platform := w.Group(labelled("product", "team"), Under(org)), w.Group(labelled("platform", "team"), Under(org))
		web, chat := w.Group(labelled("web", "app"), Under(product)), w.Group(labelled("chat", "app"), Under(product), Policy(List(RPM(1))))
		lone, chatKey := w.Group(labelled("lone", "tenant")), w.Key(chat, M{"name": "bot"})
		for group, dollars := range map[string]int64{org: 1, platform: 50, web: 20, lone: 4} {
			spend(w.Client, w.Key(group), dollars)
		}
		spend(w.B, chatKey, 40)
		w.Admit(chatKey, 1).Is(429)
		awaitEvents(w, 1)

		const names, costs = "items.#.name", "items.#.traffic.cost_usd"
		w.Get(reports+"usage?rollup=team&by=cost").Has(names, []string{"product", "platform", ""}, costs, []string{"60", "50", "5"},
			"items.0.layer", "team", "items.0.traffic.denials", 1, "total.cost_usd", "115")
		w.Get(reports+"usage?rollup=1&by=cost").Has(names, []string{"org", "lone"}, costs, []string{"111", "4"})
		w.Get(reports+"topn?rollup=team&by=cost").Has("items.#.id", []string{product, platform})
		w.Get(reports+"topn?rollup=3&by=cost&n=1").Has(names, []string{"chat"})
		w.Get(reports+"topn?rollup=org").Has(names, []string{"org"}, "items.0.traffic.denials", 1)
		w.Get(reports+"usage?dim=key&by=cost").Has("items.1.id", prefixOf(chatKey), "items.1.name", "bot", "items.1.group_id", chat, "items.1.group_name", "chat")

		w.Get(reports+"usage?tree=true&by=cost").Has(names, []string{"org", "product", "chat", "web", "platform", "lone"}, costs, []string{"111", "60", "40", "20", "50", "4"},
			"items.#.branch.depth", []int{1, 2, 3, 3, 2, 1}, "items.0.branch.own.cost_usd", "1", "items.2.branch.parent_id", product, "total.cost_usd", "115")
		w.Get(reports+"usage?tree=true&by=cost&max_children=1").Has(names, []string{"org", "product", "chat", "lone"}, "items.0.branch.children", 2)
		w.Get(reports+"usage?tree=true&by=cost&max_children=1&group_id="+product).Has(names, []string{"product", "chat", "web"}, "items.0.branch.depth", 1)
		page := w.Get(reports+"usage?by=cost&limit=3").Has(names, []string{"platform", "chat", "web"})
		w.Get(reports+"usage?by=cost&limit=3&cursor="+page.Text("pagination.cursor")).Has(names, []string{"lone", "org"}, "pagination.has_more", false)

		// What was spent stays with the team that it was spent in, and a team's token sees its team as the root.
		w.Write("POST", Groups+"/"+web+"/move", M{"parent_group_id": platform})
		spend(w.Client, w.Key(web), 2)
		w.Get(reports+"topn?rollup=team&by=cost").Has(costs, []string{"60", "52"})
		lead := groupToken(w.Client, platform, "read")
		lead.Get(reports+"usage?rollup=1").Has(names, []string{"platform"}, costs, []string{"52"})
		lead.Do("GET", reports+"usage?rollup=org", nil).Is(400, param, "rollup")
	})
}

func TestEndUsersAreRankedByOneFigureAndListedWithAll(t *testing.T) {
	Both(t, func(t *testing.T, w *Weir) {
		w.Price(Model, dollar, "0")
		key := w.Key(w.Group(M{"policy": M{"end_user_limits": List(TPM(100))}}))
		for endUser, sizes := range map[string][]int64{"a": {1, 1, 1}, "b": {9}, "": {2, 3}} {
			for _, tokens := range sizes {
				spend(w.Client, key, tokens, M{"end_user": endUser})
			}
		}
		for _, endUser := range []string{"b", "c", "c"} {
			w.Admit(key, 101, M{"end_user": endUser}).Is(429)
		}
		awaitEvents(w, 3)
		const rows = "items.#.[id,traffic.requests,traffic.cost_usd,traffic.denials]"
		page := w.Get(reports+"usage?dim=end_user&by=cost&limit=2").Has(rows, JSON(`[["b",1,"9",1],["",2,"5",0]]`), "total.cost_usd", "17", "total.denials", 3, "total.requests", 6)
		w.Get(reports+"usage?dim=end_user&by=cost&limit=2&cursor="+page.Text("pagination.cursor")).Has(rows, JSON(`[["a",3,"3",0],["c",0,"0",2]]`))
		w.Get(reports+"usage?dim=end_user&by=denials").Has("items.#.id", []string{"c", "b", "", "a"})
		w.Get(reports+"topn?dim=end_user").Has(rows, JSON(`[["c",0,"0",2],["b",1,"9",1]]`))
		w.Get(reports+"topn?dim=end_user&by=requests&n=1").Has(rows, JSON(`[["a",3,"3",0]]`))
		w.Get(reports+"topn?dim=end_user&by=input_tokens").Has("items.#.id", []string{"b", "a"})
	})
}

func TestUsageTakesMonthsAndDatesInATimeZone(t *testing.T) {
	t.Parallel()
	w := Embedded(t)
	key := w.Key(w.Group())
	for i, at := range []string{"2026-01-31T22:30:00Z", "2026-01-31T23:30:00Z", "2026-02-01T05:30:00Z"} {
		w.Clock.Set(at)
		spend(w.Client, key, 1<<i)
	}
	for query, tokens := range map[string]int{
		"this_month": 4, "last_month": 3, "this_month&time_zone=Europe/Berlin": 6, "last_month&time_zone=America/New_York": 3,
		"this_month&time_zone=America/Chicago": 7, "2026-01&time_zone=Europe/Berlin": 1, "2026-01-31/2026-02-01": 7, "2026-02-01&time_zone=Asia/Tokyo": 7,
	} {
		w.Get(reports+"usage?period="+query).Has("total.tokens", tokens)
		w.Get(reports+"topn?by=tokens&period="+query).Has("items.0.traffic.tokens", tokens)
	}
	w.Get(reports+"usage?period=last_month&time_zone=Europe/Berlin").Has("start_time", "2025-12-31T23:00:00Z", "end_time", "2026-01-31T23:00:00Z")

	for query, field := range map[string]string{
		"usage?period=soon": "period", "usage?period=2020-01-01/2026-01-01": "period", "topn?period=2026-01&start_time=2026-01-05T00:00:00Z": "period",
		"usage?period=2026-01&time_zone=Mars/Base": "time_zone", "usage?time_zone=Asia/Tokyo": "time_zone", "usage?by=spend": "by",
		"usage?rollup=teem": "rollup", "usage?rollup=0": "rollup", "topn?rollup=6": "rollup", "topn?rollup=1&dim=key": "rollup", "usage?rollup=%00": "rollup",
		"usage?tree=true&dim=key": "tree", "usage?tree=true&rollup=1": "tree", "usage?max_children=3": "max_children", "usage?tree=true&max_children=0": "max_children",
		"usage?by=cost&cursor=dzE6eA": "cursor", "fullest?n=0": "n", "fullest?n=101": "n", "fullest?layer=%00": "layer",
	} {
		w.Do("GET", reports+query, nil).Is(400, param, field)
	}
}

func TestGroupsInTheTopTwoLevelsHaveSeriesForThoseWhoMaySeeThem(t *testing.T) {
	Both(t, func(t *testing.T, w *Weir) {
		w.Price(Model, dollar, dollar)
		org := w.Group(labelled("org", "org"), Cascading, Policy(List(Budget("MONTH", "100"), RPM(1, M{"soft": true}))))
		team := w.Group(labelled(`"team"`, "team"), Under(org), OnModel(RPM(4)))
		app := w.Group(Under(team))
		reservation := w.Reserve(w.Key(app), 1)
		for range 2 {
			w.Settle(reservation, 0, M{"usage": M{"input_tokens": 20, "output_tokens": 5}}).Is(200)
		}
		ofOrg := `group="org",group_id="` + org + `",`
		ofTeam := `group="\"team\"",group_id="` + team + `",`
		const first, second = `level="1",workspace="default"}`, `level="2",workspace="default"}`
		teams := map[string]float64{
			`weir_group_tokens_total{direction="input",` + ofTeam + second: 20, `weir_group_tokens_total{direction="output",` + ofTeam + second: 5,
			`weir_group_spend_usd_total{` + ofTeam + second: 25, `weir_group_utilization_ratio{` + ofTeam + `kind="rate",` + second: 0.25,
		}
		all := groupSeries(w.Client)
		equal(t, "series", len(all), 8)
		equal(t, "the org's spend", all[`weir_group_spend_usd_total{`+ofOrg+first], 25)
		equal(t, "the org's budget, on the other replica", groupSeries(w.B)[`weir_group_utilization_ratio{`+ofOrg+`kind="budget",`+first], 0.25)

		if got := scrape(groupToken(w.Client, team, "read")); !maps.Equal(got, teams) {
			t.Errorf("the team's token sees %v", got)
		}
		equal(t, "series of the app's token", len(scrape(groupToken(w.Client, app, "read"))), 0)
		equal(t, "series of another workspace", len(groupSeries(w.NewWorkspace("other"))), 0)
	})
}

func groupSeries(c *Client) map[string]float64 {
	all := scrape(c)
	maps.DeleteFunc(all, func(name string, _ float64) bool { return !strings.HasPrefix(name, "weir_group_") })
	return all
}

func TestAWorkspaceHasSeriesForTwoHundredGroupsAtMost(t *testing.T) {
	t.Parallel()
	w := Embedded(t)
	var tenants []M
	for i := range 210 {
		tenants = append(tenants, M{"external_entity_id": fmt.Sprint("tenant-", i), "parent": "plan", "models": List(M{"slug": Model})})
	}
	plan := M{"external_entity_id": "plan", "models": List(M{"slug": Model}), "policy": M{"limits": List(RPM(1), Slots(1), Limit("TOKEN", "DAY", 1), Budget("DAY", "1"))}}
	w.Write("POST", "/v1/config/apply", M{"config": M{"groups": append(List(plan), tenants...)}})
	equal(t, "series", len(groupSeries(w.Client)), 200*7)
}
