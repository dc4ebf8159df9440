package console

import (
	"cmp"
	"maps"
	"slices"
	"strings"
	"time"

	"google.golang.org/protobuf/types/known/timestamppb"

	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
	rpc "github.com/weir-limits/weir/gen/weir/v1/weirv1connect"
	"github.com/weir-limits/weir/server/internal/base/fault"
	"github.com/weir-limits/weir/server/internal/core/policy"
	"github.com/weir-limits/weir/server/internal/edge/console/chart"
)

const (
	// shownChildren is how many of a group's children the tree of usage lists before it leads to the rest.
	shownChildren = 10
	// shownLayers is the most layers that are offered to sum by.
	shownLayers = 6
)

// dates is the usage page's range: one of the overview's, a month, or the days that its form names.
type dates struct {
	Choices        []choice
	From, To, Zone string
	// Kept has the rest of the address, which the form sends back.
	Kept map[string]string
	name string
}

// setRange reads the range from the address.
func (v *visit) setRange(request *weirv1.ListUsageRequest) dates {
	d := dates{From: v.query("from"), To: v.query("to"), Zone: strings.TrimSpace(v.query("tz")), Kept: map[string]string{}}
	d.name, d.Choices = v.choose("range", "24h", append(periodLabels, "this_month", "This month", "last_month", "Last month")...)
	for i := range d.Choices {
		c := &d.Choices[i]
		c.URL, c.Current = address(c.URL, "from", "", "to", ""), c.Current && d.From+d.To == ""
	}
	for _, name := range append([]string{"range", "dim", "rollup", "by"}, filterNames...) {
		if value := v.query(name); value != "" {
			d.Kept[name] = value
		}
	}
	switch _, rolling := periods[d.name]; {
	case d.From+d.To != "":
		first, last := cmp.Or(d.From, d.To), cmp.Or(d.To, d.From)
		request.Period, request.TimeZone, d.name = first+"/"+last, d.Zone, "dates"
	case rolling:
		p := v.period()
		request.StartTime, request.EndTime = timestamppb.New(p.start), timestamppb.New(p.end)
	default:
		request.Period, request.TimeZone = d.name, d.Zone
	}
	return d
}

// usageRequest reads the filter, the range, the dimension and the layer to sum by from the address.
func (v *visit) usageRequest() (*weirv1.ListUsageRequest, dates, []choice) {
	dimension, choices := v.choose("dim", "group", dimensions...)
	request := filtered(v.filter(), &weirv1.ListUsageRequest{Dim: dimension})
	if dimension == "group" {
		request.Rollup = v.query("rollup")
	}
	return request, v.setRange(request), choices
}

// spender is a row of usage.
type spender struct {
	*weirv1.Subject
	Link, Group link
	// Keys leads to a group's keys, and Rest to all of its children if some are left out.
	Keys, Rest string
	Share      string
	Fill       chart.Percent
}

// spending is a page of usage.
type spending struct {
	listing[spender]
	Total *weirv1.Traffic
	// Range says in words what was summed.
	Range      string
	start, end time.Time
}

// spending lists usage. within gives the address of the usage page with further names and values.
func (v *visit) spending(request *weirv1.ListUsageRequest, within func(...string) string) (s spending, _ error) {
	found, err := call[*weirv1.ListUsageResponse](v, rpc.AnalyticsServiceListUsageProcedure, request)
	if err != nil {
		return s, err
	}
	s.Total, s.Pager = found.Total, v.paging("cursor", found.Pagination)
	for _, subject := range found.Items {
		row := spender{Subject: subject, Link: v.subjectLink(v.filter(), request.Dim, subject.Id), Group: v.groupLink(subject.GetGroupId())}
		if all := number(s.Total.GetCostUsd()); all > 0 {
			share := number(subject.Traffic.GetCostUsd()) / all
			row.Share, row.Fill = percent(share), chart.Percent(100*share)
		}
		if request.Dim == "group" && v.workspace.AnyGroup(subject.Id) != nil {
			row.Keys = within("group_id", subject.Id, "dim", "key", "rollup", "")
			if subject.Branch.GetChildren() > request.GetMaxChildren() && subject.Id != request.GroupId {
				row.Rest = within("group_id", subject.Id)
			}
		}
		s.Rows = append(s.Rows, row)
	}
	s.start, s.end = found.StartTime.AsTime(), found.EndTime.AsTime()
	return s, nil
}

// column is a heading by which the table can be sorted.
type column struct {
	choice
	By string
}

var errDates = fault.Field("From", "and To must be dates in order, from 1971 on and at most 400 days apart")

func listUsage(v *visit) error {
	request, dates, dimensions := v.usageRequest()
	sorts := []string{"cost", "Spend", "requests", "Requests", "denials", "Denials", "input_tokens", "Input tokens", "output_tokens", "Output tokens"}
	by, headings := v.choose("by", "cost", sorts...)
	var columns []column
	for i, heading := range headings {
		columns = append(columns, column{heading, sorts[2*i]})
	}
	var rollups []choice
	if request.By, request.Cursor = by, v.query("cursor"); request.Dim == "group" {
		if rollups = v.rollups(); request.Rollup == "" {
			request.Tree, request.MaxChildren = true, new(int32(shownChildren))
		}
	}
	usage := panelOf(v, func() (spending, error) {
		zone, err := policy.LoadZone("The zone", dates.Zone)
		if err != nil {
			return spending{}, err
		}
		s, err := v.spending(request, func(more ...string) string { return v.here(append(more, "cursor", "")...) })
		if err != nil && fault.From(err).Param == "period" {
			return s, errDates
		}
		const layout = "2 Jan 2006, 15:04"
		s.Range = s.start.In(zone).Format(layout) + " to " + s.end.In(zone).Format(layout) + ", " + zone.String()
		return s, err
	})
	return v.render(page{template: "usage", Title: "Usage", Section: "/usage", Data: map[string]any{
		"Dates": dates, "Dimensions": dimensions, "Rollups": rollups, "Chips": v.chips(), "Columns": columns, "By": by, "Usage": usage,
		"Rollup": request.Rollup, "Keys": request.Dim == "key", "Download": strings.Replace(v.here("cursor", ""), "/usage", "/usage.csv", 1),
	}})
}

// rollups offers the tree, and the layers that most groups have.
func (v *visit) rollups() []choice {
	counts := map[string]int{}
	for g := range v.workspace.Groups() {
		counts[g.Scope.Label]++
	}
	delete(counts, "")
	if len(counts) == 0 {
		return nil
	}
	layers := slices.SortedFunc(maps.Keys(counts), func(a, b string) int { return cmp.Or(cmp.Compare(counts[b], counts[a]), cmp.Compare(a, b)) })
	offered := []string{"", "Tree"}
	for _, layer := range slices.Backward(layers[:min(len(layers), shownLayers)]) {
		offered = append(offered, layer, "By "+layer)
	}
	_, choices := v.choose("rollup", "", offered...)
	return choices
}

// answers is what only the overview has: who is near a limit, and who spends.
type answers struct {
	Fullest  *fullest
	Spending panel[spending]
	UsageURL string
}

func (v *visit) answers(p period) *answers {
	const rows, children = 9, 3
	a := &answers{Fullest: v.fullest(nil, true), UsageURL: address("/usage", "range", p.Name)}
	a.Spending = panelOf(v, func() (spending, error) {
		return v.spending(&weirv1.ListUsageRequest{
			Dim: "group", By: "cost", Tree: true, MaxChildren: new(int32(children)), Limit: new(int32(rows)), StartTime: timestamppb.New(p.start), EndTime: timestamppb.New(p.end),
		}, func(more ...string) string { return address(a.UsageURL, more...) })
	})
	return a
}
