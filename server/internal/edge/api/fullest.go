package api

import (
	"cmp"
	"context"
	"time"

	"google.golang.org/protobuf/types/known/timestamppb"

	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
	"github.com/weir-limits/weir/server/internal/base/fault"
	"github.com/weir-limits/weir/server/internal/core/admission"
	"github.com/weir-limits/weir/server/internal/core/catalog"
	"github.com/weir-limits/weir/server/internal/core/policy"
	"github.com/weir-limits/weir/server/internal/report/analytics"
)

// watch selects all of the live limits that the holder of w may see.
func (a *API) watch(w *catalog.Workspace) analytics.Watch {
	return analytics.Watch{
		Seen: w, Top: w.AnyGroup(w.Top),
		Read: func(probes []admission.Probe) ([][]admission.Reading, error) { return a.read(w, probes) },
	}
}

func (a *API) listFullest(ctx context.Context, request *weirv1.ListFullestRequest) (*weirv1.ListFullestResponse, error) {
	n := *cmp.Or(request.N, new(int32(20)))
	w, err := a.recentWorkspace(ctx)
	if err := fault.First(err, fault.Range("n", n, 1, 100), fault.Text("layer", request.Layer), fault.Text("counter", request.Counter)); err != nil {
		return nil, err
	}
	watch := a.watch(w)
	if watch.Layer, watch.Counter = request.Layer, request.Counter; request.GroupId != "" {
		if watch.Top, err = w.Group(request.GroupId); err != nil {
			return nil, err
		}
	}
	readings, complete, err := a.Analytics.Fullest(ctx, watch, int(n))
	if err != nil {
		return nil, err
	}
	outlooks, err := a.Analytics.Outlooks(ctx, w, readings)
	if err != nil {
		return nil, err
	}
	response := &weirv1.ListFullestResponse{Complete: complete}
	for i, r := range readings {
		item := fullLimitOf(w, r)
		if response.Items = append(response.Items, item); !r.Rule.IsCalendar() {
			continue
		}
		outlook := outlooks[i]
		if item.TimeZone = new(r.Rule.Zone().String()); !r.Rule.IsTotal() {
			item.Projected, item.ProjectedUsd = amountOf(r.Rule, outlook.Projected)
		}
		if !outlook.RunsOut.IsZero() {
			item.RunsOutAt, item.RunsOutOn = timestamppb.New(outlook.RunsOut), new(outlook.RunsOut.Format(time.DateOnly))
		}
	}
	return response, nil
}

func fullLimitOf(w *catalog.Workspace, r admission.Reading) *weirv1.FullLimit {
	scope := r.Counter.Scope
	item := &weirv1.FullLimit{Counter: counterOf(r), Utilization: analytics.Share(r), Kind: string(scope.Kind)}
	switch scope.Kind {
	case policy.GroupScope:
		item.Name = nameOf(w.AnyGroup(scope.ID))
	case policy.KeyScope:
		key := w.AnyKey(scope.ID)
		item.Name, item.GroupId = key.Spec.GetName(), &key.Spec.GroupId
	}
	return item
}
