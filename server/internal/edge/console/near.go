package console

import (
	"net/http"
	"time"

	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
	rpc "github.com/weir-limits/weir/gen/weir/v1/weirv1connect"
)

// fullLimit is a gauge with whose it is, and where it is heading.
type fullLimit struct {
	gauge
	// Group is a key's.
	Group, Advice link
	Projected     string
	// RunsOut is empty if the limit lasts.
	RunsOut string
}

// fullest is the limits that are nearest to full. A browser asks for them again at URL.
type fullest struct {
	panel[[]fullLimit]
	URL       string
	Shortlist bool
}

// fullest takes the group, the layer and the counter of a filter. brief gives the overview's few.
func (v *visit) fullest(f filter, brief bool) *fullest {
	list := &fullest{URL: f.address("/limits/live")}
	request := &weirv1.ListFullestRequest{GroupId: f["group_id"], Layer: f["layer"], Counter: f["counter"], N: new(int32(50))}
	if brief {
		list.URL, *request.N = address(list.URL, "brief", "1"), ranked
	}
	list.panel = panelOf(v, func() (rows []fullLimit, _ error) {
		found, err := call[*weirv1.ListFullestResponse](v, rpc.CounterServiceListFullestProcedure, request)
		for _, item := range found.GetItems() {
			rows = append(rows, v.fullLimit(item))
		}
		list.Shortlist = err == nil && !found.Complete
		return rows, err
	})
	return list
}

func (v *visit) fullLimit(item *weirv1.FullLimit) fullLimit {
	own := filter{map[string]string{"group": "group_id", "key": "key", "user": "user_id"}[item.Kind]: item.Counter.ScopeId}
	row := fullLimit{gauge: v.gauge(item.Counter, own), Group: v.groupLink(item.GetGroupId())}
	row.Scope = v.linkTo(item.Kind, item.Counter.ScopeId, "")
	if item.Counter.Unit != total {
		row.Advice = link{"Size it", row.Scope.URL + "#sizing"}
	}
	if item.Projected != nil || item.ProjectedUsd != nil {
		row.Projected = amount(item.GetProjected(), item.GetProjectedUsd())
	}
	if zone, err := time.LoadLocation(item.GetTimeZone()); err == nil && item.RunsOutAt != nil && item.Utilization < 1 {
		at, now := item.RunsOutAt.AsTime().In(zone), v.api.Catalog.Now().In(zone)
		switch {
		case at.Sub(now) < 2*day:
			row.RunsOut = at.Format("Mon 2 Jan, 15:04 MST")
		case at.Year() == now.Year():
			row.RunsOut = at.Format("Mon 2 Jan")
		default:
			row.RunsOut = at.Format("2 Jan 2006")
		}
	}
	return row
}

// limitViews leads between the two pages about limits.
func (v *visit) limitViews() []choice {
	f := filter{"group_id": v.query("group_id")}
	return []choice{
		{link{"Fullest now", f.address("/limits")}, v.r.URL.Path == "/limits"},
		{link{"Recommended size", f.address("/advice")}, v.r.URL.Path == "/advice"},
	}
}

func listFullest(v *visit) error {
	_, layers := v.choose("layer", "", "", "Everyone", "group", "Groups", "key", "Keys", "user", "Users")
	_, counters := v.choose("counter", "", "", "All limits", "budget", "Budgets")
	var chips []link
	if id := v.query("group_id"); id != "" {
		chips = append(chips, link{"Group: " + v.groupLink(id).Text, v.here("group_id", "")})
	}
	return v.render(page{template: "fullest-page", Title: "Limits", Section: "/limits", Data: map[string]any{
		"Views": v.limitViews(), "Layers": layers, "Counters": counters, "Chips": chips, "Fullest": v.fullest(v.filter(), false),
	}})
}

func showFullestLive(v *visit) error {
	return v.write(http.StatusOK, "fullest", v.fullest(v.filter(), v.query("brief") != ""))
}
