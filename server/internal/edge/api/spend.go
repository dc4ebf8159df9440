package api

import (
	"cmp"
	"context"
	"math"
	"slices"
	"strconv"
	"strings"

	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
	"github.com/weir-limits/weir/server/internal/base/fault"
	"github.com/weir-limits/weir/server/internal/core/catalog"
	"github.com/weir-limits/weir/server/internal/core/ledger"
	"github.com/weir-limits/weir/server/internal/core/policy"
	"github.com/weir-limits/weir/server/internal/report/analytics"
)

// subjectsRequest asks for traffic by subject.
type subjectsRequest interface {
	filtered
	GetDim() string
	GetRollup() string
	GetPeriod() string
	GetTimeZone() string
}

// subjectsReport checks such a request. dim is the default without a rollup.
func (a *API) subjectsReport(ctx context.Context, request subjectsRequest, dim string) (report, error) {
	if request.GetRollup() != "" {
		dim = "group"
	}
	r, err := a.reportOf(ctx, request)
	if err := fault.First(err, r.setSplit(request.GetDim(), dim), fault.Text("rollup", request.GetRollup())); err != nil {
		return r, err
	}
	if request.GetRollup() != "" && r.Split != ledger.ByGroup {
		return r, fault.Field("rollup", "needs dim to be group")
	}
	return r, r.setPeriod(request)
}

func (r *report) setPeriod(request subjectsRequest) error {
	zone, err := policy.LoadZone("time_zone", request.GetTimeZone())
	switch period := request.GetPeriod(); {
	case err != nil:
		return err
	case period == "" && request.GetTimeZone() != "":
		return fault.Field("time_zone", "needs a period; start_time and end_time carry their own offsets")
	case period == "":
		return nil
	case request.GetStartTime() != nil || request.GetEndTime() != nil:
		return fault.Field("period", "cannot be given together with start_time or end_time")
	}
	start, end, err := analytics.ParsePeriod(request.GetPeriod(), zone, r.now)
	// The clocks can add an hour to the longest range.
	if r.From, r.Until = start.UnixMicro(), end.UnixMicro(); err == nil && r.Until-r.From > maxRangeDays*ledger.Day+ledger.Hour {
		return fault.Field("period", "must span at most %d days", maxRangeDays)
	}
	return err
}

// traffic returns that of each subject, in the order of their ids.
func (a *API) traffic(ctx context.Context, r *report, rollup string) ([]analytics.Traffic, error) {
	if rollup == "" {
		return a.Analytics.Traffic(ctx, r.Query)
	}
	if depth, err := strconv.Atoi(rollup); err == nil {
		if depth < 1 || depth > catalog.MaxDepth {
			return nil, fault.Field("rollup", "must be a layer, or a depth from 1 (the roots) to %d", catalog.MaxDepth)
		}
		return a.Analytics.RolledUp(ctx, r.Query, r.workspace.Top, func(_ string, at int) bool { return at == depth })
	}
	inLayer := func(g *catalog.Group) bool {
		return g != nil && cmp.Or(g.Scope.Label, string(policy.GroupScope)) == rollup
	}
	known := false
	all, err := a.Analytics.RolledUp(ctx, r.Query, r.workspace.Top, func(id string, _ int) bool {
		picked := inLayer(r.workspace.AnyGroup(id))
		known = known || picked
		return picked
	})
	if err == nil && !known && !slices.ContainsFunc(slices.Collect(r.workspace.Groups()), inLayer) {
		return nil, fault.Field("rollup", "must be a depth or the layer of some group, and no group has the layer %q", rollup)
	}
	return all, err
}

func (r *report) subjectOf(t analytics.Traffic) *weirv1.Subject {
	subject := &weirv1.Subject{Id: t.Value, Traffic: trafficOf(t)}
	if key := r.workspace.AnyKey(t.Value); key != nil && r.Split == ledger.ByKey {
		subject.Name, subject.GroupId = key.Spec.GetName(), &key.Spec.GroupId
		subject.GroupName = new(nameOf(r.workspace.AnyGroup(key.Spec.GroupId)))
	}
	if group := r.workspace.AnyGroup(t.Value); group != nil && r.Split == ledger.ByGroup {
		subject.Name, subject.Layer = nameOf(group), unlessZero(group.Scope.Label)
	}
	return subject
}

func (r *report) subjectsOf(all []analytics.Traffic) (subjects []*weirv1.Subject) {
	for _, t := range all {
		subjects = append(subjects, r.subjectOf(t))
	}
	return subjects
}

const rankings = "denials, cost, tokens, input_tokens, output_tokens or requests"

func (a *API) listTop(ctx context.Context, request *weirv1.ListTopRequest) (*weirv1.ListTopResponse, error) {
	n := *cmp.Or(request.N, new(int32(10)))
	r, err := a.subjectsReport(ctx, request, "key")
	if err := fault.First(err, fault.Range("n", n, 1, 1000)); err != nil {
		return nil, err
	}
	rank := analytics.Rankings[cmp.Or(request.By, "denials")]
	if rank == nil {
		return nil, fault.Field("by", "must be "+rankings)
	}
	if r.IsCrowded(int(n)) {
		top, err := a.Analytics.TopOfCrowd(ctx, r.Query, rank, int(n))
		return &weirv1.ListTopResponse{Items: r.subjectsOf(top)}, err
	}
	all, err := a.traffic(ctx, &r, request.Rollup)
	return &weirv1.ListTopResponse{Items: r.subjectsOf(rank.Top(all, int(n)))}, err
}

func (a *API) listUsage(ctx context.Context, request *weirv1.ListUsageRequest) (*weirv1.ListUsageResponse, error) {
	r, err := a.subjectsReport(ctx, request, "group")
	page, pageErr := catalog.ParsePage(request.Limit, request.Cursor)
	if err := fault.First(err, pageErr, checkTree(request, &r)); err != nil {
		return nil, err
	}
	rank := analytics.Rankings[request.By]
	if rank == nil && cmp.Or(request.By, "id") != "id" {
		return nil, fault.Field("by", "must be id, "+rankings)
	}
	response := &weirv1.ListUsageResponse{StartTime: timestampAtMicros(r.From), EndTime: timestampAtMicros(r.Until)}
	if request.Tree {
		return response, a.fillTree(ctx, &r, rank, int(request.GetMaxChildren()), page, response)
	}
	if rank != nil && r.IsCrowded(page.Size) {
		rows, total, err := a.Analytics.PageOfCrowd(ctx, r.Query, rank, func(all []analytics.Traffic) (rows []analytics.Traffic, err error) {
			rows, response.Pagination, err = pageByPlace(all, page)
			return rows, err
		})
		response.Items, response.Total = r.subjectsOf(rows), trafficOf(total)
		return response, err
	}
	all, err := a.traffic(ctx, &r, request.Rollup)
	if err != nil {
		return nil, err
	}
	response.Total = trafficOf(analytics.Sum(all))
	if rank == nil {
		all, response.Pagination = pageByID(all, page)
	} else {
		rank.Sort(all)
		all, response.Pagination, err = pageByPlace(all, page)
	}
	response.Items = r.subjectsOf(all)
	return response, err
}

func checkTree(request *weirv1.ListUsageRequest, r *report) error {
	switch {
	case request.Tree && (r.Split != ledger.ByGroup || request.Rollup != ""):
		return fault.Field("tree", "needs dim to be group, and no rollup")
	case request.MaxChildren == nil:
		return nil
	case !request.Tree:
		return fault.Field("max_children", "needs tree")
	}
	return fault.Range("max_children", *request.MaxChildren, 1, 1000)
}

func (a *API) fillTree(ctx context.Context, r *report, rank *analytics.Ranking, maxChildren int, page catalog.Page, response *weirv1.ListUsageResponse) error {
	trunk, err := a.Analytics.Tree(ctx, r.Query)
	if err != nil {
		return err
	}
	branches := trunk.Flatten(rank, func(b *analytics.Branch) int {
		if b == trunk || b.Value == r.Subtree || maxChildren == 0 {
			return math.MaxInt
		}
		return maxChildren
	})
	response.Total = trafficOf(trunk.Traffic)
	branches, response.Pagination, err = pageByPlace(branches, page)
	for _, b := range branches {
		subject := r.subjectOf(b.Traffic)
		subject.Branch = &weirv1.Branch{Depth: int32(b.Depth), ParentId: b.Parent, Children: int32(len(b.Children)), Own: trafficOf(b.Own)}
		response.Items = append(response.Items, subject)
	}
	return err
}

// pageByID's cursor is the id with which the next page begins. That is never the empty one.
func pageByID(all []analytics.Traffic, page catalog.Page) ([]analytics.Traffic, *weirv1.Pagination) {
	first, _ := slices.BinarySearchFunc(all, page.After, func(t analytics.Traffic, id string) int { return strings.Compare(t.Value, id) })
	if all = all[first:]; len(all) > page.Size {
		return all[:page.Size], catalog.Continue(all[page.Size].Value)
	}
	return all, catalog.Continue("")
}

// pageByPlace's cursor is how many rows have gone before.
func pageByPlace[T any](all []T, page catalog.Page) ([]T, *weirv1.Pagination, error) {
	first, err := strconv.Atoi(cmp.Or(page.After, "0"))
	if err != nil || first < 0 {
		return nil, nil, catalog.ErrCursor
	}
	if all = all[min(first, len(all)):]; len(all) > page.Size {
		return all[:page.Size], catalog.Continue(strconv.Itoa(first + page.Size)), nil
	}
	return all, catalog.Continue(""), nil
}
