package console

import (
	"strings"
	"time"

	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
	rpc "github.com/weir-limits/weir/gen/weir/v1/weirv1connect"
	"github.com/weir-limits/weir/server/internal/base/fault"
	"github.com/weir-limits/weir/server/internal/core/catalog"
	"github.com/weir-limits/weir/server/internal/edge/console/form"
)

// foundKeyRow is a key on the page of all keys.
type foundKeyRow struct {
	*weirv1.FoundKey
	Name, Group, User link
}

func listKeys(v *visit) error {
	status, statuses := v.choose("status", "", "", "All", catalog.KeyActive, "Active", catalog.KeyPaused, "Paused", catalog.KeyExpired, "Expired", catalog.KeyRevoked, "Revoked")
	found, err := call[*weirv1.SearchKeysResponse](v, rpc.KeyServiceSearchKeysProcedure, &weirv1.SearchKeysRequest{Query: v.query("q"), Status: status, Cursor: v.query("cursor")})
	if err != nil {
		return err
	}
	keys := listing[foundKeyRow]{Pager: v.paging("cursor", found.Pagination)}
	for _, item := range found.Items {
		row := foundKeyRow{item, v.keyLink(item.Key.Prefix), v.groupLink(item.Key.GroupId), v.linkTo("user", item.Key.GetUserId(), "")}
		// The row has a badge for what the link's text would add.
		row.Name.Text = keyName(item.Key)
		keys.Rows = append(keys.Rows, row)
	}
	return v.render(page{template: "keys", Title: "Keys", Section: "/keys", Data: map[string]any{"Query": v.query("q"), "Status": status, "Statuses": statuses, "Keys": keys}})
}

// requestRow is a request with its caller named.
type requestRow struct {
	*weirv1.LoggedRequest
	GroupLink, KeyLink, UserLink, EndUserLink link
	// Took is the time from admission to Settle. Cost has three digits at least, since most requests cost a few cents.
	Took, Cost string
}

func listRequests(v *visit) error {
	filters, inputs := v.filterForm(filterInput{Name: "request_id", Label: "Request id"}, filterInput{Name: "end_time", Label: "Before", Example: "2027-01-31T18:00:00"}), map[string]string{}
	for _, input := range filters.Inputs {
		inputs[input.Name] = v.query(input.Name)
	}
	request, found := &weirv1.ListRequestsRequest{Cursor: v.query("cursor"), Limit: new(int32(50))}, &weirv1.ListRequestsResponse{}
	typed, err := form.Parse(inputs)
	if err == nil {
		err = typed.Decode(request)
	}
	if err == nil {
		found, err = call[*weirv1.ListRequestsResponse](v, rpc.AnalyticsServiceListRequestsProcedure, request)
	}
	p, problem := page{template: "requests", Title: "Requests", Section: "/requests"}, ""
	if fault.Is(err, fault.Invalid) {
		p.status, problem = v.api.Explain(v.ctx, err)
		for _, input := range filters.Inputs {
			if rest, named := strings.CutPrefix(problem, input.Name+" "); named {
				problem = "“" + input.Label + "” " + rest
			}
		}
	} else if err != nil {
		return err
	}
	requests := listing[requestRow]{Pager: v.paging("cursor", found.GetPagination())}
	for _, r := range found.GetItems() {
		row := requestRow{r, v.groupLink(r.GroupId), v.keyLink(r.Key), v.linkTo("user", r.UserId, ""), v.linkTo("end_user", r.EndUser, r.GroupId), "", dollars(r.CostUsd)}
		if usd := number(r.CostUsd); usd < 1 {
			row.Cost = exactDollars(significant(usd))
		}
		if took := r.EndTime.AsTime().Sub(r.Time.AsTime()); r.Status == "settled" && took >= time.Minute {
			row.Took = duration(took)
		} else if r.Status == "settled" {
			row.Took = significant(max(0, took.Seconds())) + " s"
		}
		requests.Rows = append(requests.Rows, row)
	}
	denied := filter{"group_id": request.GroupId, "key": request.Key, "user_id": request.UserId, "end_user": request.EndUser, "model": request.Model}
	p.Data = map[string]any{"Filters": filters, "Requests": requests, "Problem": problem, "Denied": denied.address("/events", "kind", "denial")}
	return v.render(p)
}
