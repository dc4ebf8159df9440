package console

import (
	"cmp"
	"net/http"
	"slices"
	"time"

	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
	rpc "github.com/weir-limits/weir/gen/weir/v1/weirv1connect"
)

// sizing is a limit beside the traffic that it has met.
type sizing struct {
	limitRow
	Peak, Projected, Verdict string
	// Size is empty if there is no advice, and Reason explains it or its absence.
	Size, Reason string
	Hits         int64
	Heirs        int
}

// sizings is the advice for some limits. While it is Pending, a browser asks for it again at URL.
type sizings struct {
	panel[listing[sizing]]
	URL     string
	Pending bool
}

var reasons = map[string]string{
	"open_requests":      "with room for what open requests reserve",
	"denied_demand":      "with room for what it turned away",
	"other_callers":      "for the busiest caller who has this limit",
	"upper_bound":        "Still searching the ledger for its peak",
	"too_little_history": "Too little history to project a whole period",
	"leaky_bucket":       "A leaky bucket spaces requests, so no size stops it from firing",
}

// sizings puts the limits that fire most first, and those without traffic last. A total has no recommended size.
func (v *visit) sizings(f filter, cursor string) *sizings {
	s := &sizings{URL: f.address("/advice/live", "cursor", cursor)}
	s.panel = panelOf(v, func() (list listing[sizing], _ error) {
		request := filtered(f, &weirv1.ListRecommendationsRequest{Cursor: cursor})
		found, err := call[*weirv1.ListRecommendationsResponse](v, rpc.AnalyticsServiceListRecommendationsProcedure, request)
		for _, r := range found.GetItems() {
			if s.Pending = s.Pending || r.Basis == "upper_bound"; r.Unit != total {
				list.Rows = append(list.Rows, v.sizing(r, f))
			}
		}
		idle := map[string]int{"no_traffic": 1}
		slices.SortStableFunc(list.Rows, func(a, b sizing) int {
			return cmp.Or(cmp.Compare(b.Hits, a.Hits), cmp.Compare(idle[a.Verdict], idle[b.Verdict]))
		})
		if cursor != "" {
			list.Pager.First = f.address("/advice")
		}
		if found.GetPagination().GetHasMore() {
			list.Pager.Next = f.address("/advice", "cursor", found.Pagination.GetCursor())
		}
		return list, err
	})
	return s
}

func (v *visit) sizing(r *weirv1.Recommendation, f filter) sizing {
	row := sizing{limitRow: v.limitRow(r, f), Peak: amount(r.GetPeak(), r.GetPeakUsd()), Verdict: r.Verdict, Hits: r.Hits, Heirs: int(r.Heirs)}
	if r.Tier != nil {
		row.Via = r.GetTier() + " tier"
	}
	if r.AskFrom != nil {
		// The range begins with the UTC day seven days back.
		sized := r.AskFrom.AsTime().Add(-time.Nanosecond).AddDate(0, 0, 8)
		row.Reason = "None until " + sized.Format("2\u00a0Jan") + ", since callers moved in from outside"
		return row
	}
	if r.GetRecommendedMin() == 0 && number(r.GetRecommendedMinUsd()) == 0 && r.Verdict == "no_traffic" {
		return row
	}
	if row.Reason = reasons[r.Basis]; (r.RecommendedMin != nil || r.RecommendedMinUsd != nil) && r.Basis != "upper_bound" {
		row.Size = amount(r.GetRecommendedMin(), r.GetRecommendedMinUsd()) + " – " + amount(r.GetRecommendedMax(), r.GetRecommendedMaxUsd())
	}
	if r.GetProjected() > r.GetPeak() || number(r.GetProjectedUsd()) > number(r.GetPeakUsd()) {
		row.Projected = amount(r.GetProjected(), r.GetProjectedUsd())
	}
	return row
}

func listAdvice(v *visit) error {
	return v.render(page{template: "advice", Title: "Recommended size", Section: "/limits", Data: map[string]any{
		"Views": v.limitViews(), "Chips": v.chips(), "Sizings": v.sizings(v.filter(), v.query("cursor")),
	}})
}

func showAdviceLive(v *visit) error {
	return v.write(http.StatusOK, "sizings", v.sizings(v.filter(), v.query("cursor")))
}
