package console

import (
	"time"

	"github.com/dustin/go-humanize"
	"google.golang.org/protobuf/types/known/timestamppb"

	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
	rpc "github.com/weir-limits/weir/gen/weir/v1/weirv1connect"
	"github.com/weir-limits/weir/server/internal/edge/console/chart"
)

// report is what happened under a filter in a period.
type report struct {
	Period period
	Trends panel[*trends]
	// Dimensions chooses what Denied and Spent rank.
	Dimensions    []choice
	Denied, Spent panel[[]rank]
	Events        panel[listing[eventRow]]
	// EventsURL and UsageURL lead to the full lists.
	EventsURL, UsageURL string
	// Answers is set on the overview.
	Answers *answers
}

// dimensions are the kinds of subject, each with its label.
var dimensions = []string{"group", "Groups", "key", "Keys", "user", "Users", "end_user", "End users", "ip", "Addresses", "model", "Models"}

// report ranks the subjects of one dimension, unless the address names another.
func (v *visit) report(f filter, dimension string) *report {
	r := &report{Period: v.period()}
	if p := &r.Period; f["end_user"] != "" && p.end.Sub(p.start) > 2*day && p.step < day {
		// An end user's older traffic is rolled up only by the day.
		p.step, p.end = day, v.api.Catalog.Now().Truncate(day).Add(day)
		p.start = p.end.Add(-periods[p.Name].length)
	}
	dimension, r.Dimensions = v.choose("dim", dimension, dimensions...)
	r.EventsURL, r.UsageURL = f.address("/events", "range", r.Period.Name), f.address("/usage", "range", r.Period.Name, "dim", dimension)
	r.Trends = panelOf(v, func() (*trends, error) { return v.trends(f, r.Period) })
	r.Denied = panelOf(v, func() ([]rank, error) { return v.top(f, r.Period, dimension, "denials") })
	r.Spent = panelOf(v, func() ([]rank, error) { return v.top(f, r.Period, dimension, "cost") })
	r.Events = panelOf(v, func() (listing[eventRow], error) {
		return v.events(f, r.Period, &weirv1.ListEventsRequest{Limit: new(int32(8))})
	})
	return r
}

// trends is traffic over time.
type trends struct {
	Total                               *weirv1.Traffic
	Bursts                              int64
	Requests, DenialRate, Tokens, Spend *chart.Chart
	// Utilization is nil if the filter names no limit.
	Utilization *chart.Chart
	ByLimit     []rank
}

func (v *visit) trends(f filter, p period) (*trends, error) {
	request := &weirv1.GetTimeseriesRequest{StartTime: timestamppb.New(p.start), EndTime: timestamppb.New(p.end), StepSeconds: int64(p.step / time.Second)}
	found, err := call[*weirv1.GetTimeseriesResponse](v, rpc.AnalyticsServiceGetTimeseriesProcedure, filtered(f, request))
	if err != nil {
		return nil, err
	}
	series := func(name, tone string, value func(*weirv1.Point) float64) chart.Series {
		s := chart.Series{Name: name, Tone: tone}
		for _, point := range found.Points {
			s.Values = append(s.Values, value(point))
		}
		return s
	}
	axis := chart.Axis{Start: p.start, Step: p.step}
	t := &trends{
		Total: found.Total,
		Requests: chart.New("Requests admitted and denied", axis, 4, compact,
			series("Admitted", "water", func(p *weirv1.Point) float64 { return float64(p.Traffic.GetRequests()) }),
			series("Denied", "coral", func(p *weirv1.Point) float64 { return float64(p.Traffic.GetDenials()) })),
		DenialRate: chart.New("Denial rate", axis, 0.04, percent,
			series("Denied", "coral", func(p *weirv1.Point) float64 { return p.Traffic.GetHitRate() })),
		Tokens: chart.New("Tokens", axis, 4, compact,
			series("Tokens", "indigo", func(p *weirv1.Point) float64 { return float64(p.Traffic.GetTokens()) })),
		Spend: chart.New("Spend", axis, 0.004, briefDollars,
			series("Spend", "amber", func(p *weirv1.Point) float64 { return number(p.Traffic.GetCostUsd()) })),
	}
	for _, point := range found.Points {
		t.Bursts += point.Bursts
		// Utilisation is of a group's limits as a whole, which would mislead on an end user's page.
		if point.Utilization != nil && t.Utilization == nil && f["end_user"] == "" {
			t.Utilization = chart.New("Utilisation of the fullest limit", axis, 1, percent, series("Used", "indigo", (*weirv1.Point).GetUtilization))
		}
	}
	for _, hits := range found.DenialsByLimit[:min(len(found.DenialsByLimit), ranked)] {
		row := rank{link: link{Text: "No limit"}, Note: "bad key, model or request", Value: humanize.Comma(hits.Denials)}
		if hits.Counter == "" && hits.Layer != "" {
			row.Text, row.Note = layerWords(hits.Layer), "paused"
		} else if hits.Counter != "" {
			row.link = link{layerWords(hits.Layer) + " · " + hits.Counter, f.address("/events", "layer", hits.Layer, "counter", hits.Counter, "range", p.Name, "kind", "denial")}
			row.Note = percent(float64(hits.Denials)/float64(found.Total.GetRequests()+found.Total.GetDenials())) + " of requests"
		}
		row.Fill = chart.Percent(100 * float64(hits.Denials) / float64(found.DenialsByLimit[0].Denials))
		t.ByLimit = append(t.ByLimit, row)
	}
	return t, nil
}

// ranked is the length of a ranking.
const ranked = 6

// rank is a line of a ranking, with a bar as long as its share of the first.
type rank struct {
	link
	Note, Value string
	Fill        chart.Percent
}

func (v *visit) top(f filter, p period, dimension, by string) (rows []rank, _ error) {
	request := &weirv1.ListTopRequest{StartTime: timestamppb.New(p.start), EndTime: timestamppb.New(p.end), Dim: dimension, By: by, N: new(int32(ranked))}
	found, err := call[*weirv1.ListTopResponse](v, rpc.AnalyticsServiceListTopProcedure, filtered(f, request))
	most := 0.0
	for _, subject := range found.GetItems() {
		traffic := subject.Traffic
		row := rank{link: v.subjectLink(f, dimension, subject.Id), Value: humanize.Comma(traffic.GetDenials()), Note: percent(traffic.GetHitRate()) + " denied"}
		size := float64(traffic.GetDenials())
		if by == "cost" {
			size, row.Value, row.Note = number(traffic.GetCostUsd()), dollars(traffic.GetCostUsd()), compact(float64(traffic.GetTokens()))+" tokens"
		}
		most = max(most, size)
		row.Fill = chart.Percent(100 * size / most)
		rows = append(rows, row)
	}
	return rows, err
}

// subjectLink names a subject. Under an end user's filter, a group leads to their page in that group.
func (v *visit) subjectLink(f filter, dimension, id string) link {
	to := v.linkTo(dimension, id, f["group_id"])
	if dimension == "group" && f["end_user"] != "" && to.URL != "" {
		to.URL = v.linkTo("end_user", f["end_user"], id).URL
	}
	return to
}

// eventRow is an event with its subjects named.
type eventRow struct {
	*weirv1.Event
	GroupLink, KeyLink, UserLink, EndUserLink, ScopeLink link
	Amount, Wait                                         string
}

func (v *visit) events(f filter, p period, request *weirv1.ListEventsRequest) (list listing[eventRow], _ error) {
	request.StartTime, request.EndTime = timestamppb.New(p.start), timestamppb.New(p.end)
	found, err := call[*weirv1.ListEventsResponse](v, rpc.AnalyticsServiceListEventsProcedure, filtered(f, request))
	for _, e := range found.GetItems() {
		row := eventRow{
			Event: e, GroupLink: v.groupLink(e.GroupId), KeyLink: v.keyLink(e.Key), UserLink: v.linkTo("user", e.UserId, ""),
			EndUserLink: v.linkTo("end_user", e.EndUser, e.GroupId), ScopeLink: v.scopeLink(e.Layer, e.ScopeId, e.GroupId),
		}
		if e.Limit != nil || e.LimitUsd != nil {
			row.Amount = amount(e.GetLimit(), e.GetLimitUsd())
		}
		if e.WaitedMs > 0 {
			row.Wait = significant(float64(e.WaitedMs)/float64(max(e.Count, 1))/1000) + " s"
		}
		list.Rows = append(list.Rows, row)
	}
	list.Pager = v.paging("cursor", found.GetPagination())
	return list, err
}

func showOverview(v *visit) error {
	for range v.workspace.Groups() {
		r := v.report(nil, "key")
		r.Answers = v.answers(r.Period)
		return v.render(page{template: "overview", Title: "Overview", Section: "/", Data: r})
	}
	return v.render(page{template: "welcome", Title: "Overview", Section: "/"})
}

func listEvents(v *visit) error {
	p := v.period()
	kind, kinds := v.choose("kind", "", "", "All", "denial", "Denials", "wait", "Waits", "fallback", "Fallbacks", "soft_breach", "Soft breaches", "burst", "Bursts")
	events, err := v.events(v.filter(), p, &weirv1.ListEventsRequest{Kind: kind, Cursor: v.query("cursor")})
	if err != nil {
		return err
	}
	return v.render(page{template: "events", Title: "Events", Section: "/events", Data: map[string]any{"Period": p, "Kinds": kinds, "Chips": v.chips(), "Filters": v.filterForm(filterInput{Name: "client_ip", Label: "Address"}), "Events": events}})
}
