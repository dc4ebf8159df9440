package api

import (
	"cmp"
	"context"
	"time"

	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/weir-limits/weir/server/internal/base/fault"
	"github.com/weir-limits/weir/server/internal/core/admission"
	"github.com/weir-limits/weir/server/internal/core/auth"
	"github.com/weir-limits/weir/server/internal/core/catalog"
	"github.com/weir-limits/weir/server/internal/core/ledger"
	"github.com/weir-limits/weir/server/internal/report/analytics"
)

const maxRangeDays = 400

// filtered is a request with the filters that every report takes.
type filtered interface {
	GetGroupId() string
	GetKey() string
	GetUserId() string
	GetEndUser() string
	GetClientIp() string
	GetModel() string
	GetLayer() string
	GetCounter() string
	GetStartTime() *timestamppb.Timestamp
	GetEndTime() *timestamppb.Timestamp
}

// inTurn makes a report's handler wait for its turn.
func inTurn[Req, Res any](a *API, handle func(context.Context, *Req) (*Res, error)) func(context.Context, *Req) (*Res, error) {
	return func(ctx context.Context, request *Req) (response *Res, err error) {
		err = a.Analytics.InTurn(ctx, auth.From(ctx).Workspace, func(ctx context.Context) (err error) {
			response, err = handle(ctx, request)
			return err
		})
		return response, err
	}
}

// report is a checked request for a report.
type report struct {
	analytics.Query
	workspace *catalog.Workspace
	now       time.Time
}

// reportOf checks a report's filters and range.
func (a *API) reportOf(ctx context.Context, request filtered) (r report, err error) {
	if r.workspace, err = a.recentWorkspace(ctx); err != nil {
		return r, err
	}
	r.now = a.Catalog.Now()
	r.Workspace, r.Layer, r.Counter = r.workspace.ID, request.GetLayer(), request.GetCounter()
	r.Filter = ledger.Filter{Subtree: request.GetGroupId(), Key: request.GetKey(), User: request.GetUserId(), EndUser: request.GetEndUser(), Model: request.GetModel()}
	if err := checkFilter(r.workspace, r.Filter); err != nil {
		return r, err
	}
	r.Subtree, r.Within = cmp.Or(r.Subtree, r.workspace.Top), r.workspace.Top
	r.IP, err = admission.AddressOf("client_ip", request.GetClientIp())
	return r, fault.First(err, fault.Text("layer", r.Layer), fault.Text("counter", r.Counter), r.setRange(request.GetStartTime(), request.GetEndTime()))
}

// checkFilter checks a filter on history. A group or key that has been deleted still has its history.
func checkFilter(w *catalog.Workspace, f ledger.Filter) error {
	if f.Subtree != "" && w.AnyGroup(f.Subtree) == nil {
		return fault.Missing("group_id", "group")
	}
	if f.Key != "" && w.AnyKey(f.Key) == nil {
		return fault.Missing("key", "key")
	}
	return fault.First(fault.Text("user_id", f.User), fault.Text("end_user", f.EndUser), fault.Text("model", f.Model))
}

func (r *report) setRange(start, end *timestamppb.Timestamp) (err error) {
	if r.Until, err = microsOf("end_time", end, ledger.Ceil(r.now.UnixMicro()+1, ledger.Minute)); err != nil {
		return err
	}
	r.From, err = microsOf("start_time", start, max(0, r.Until-ledger.Day))
	switch {
	case err != nil:
		return err
	case r.From >= r.Until:
		return fault.Field("start_time", "must be before end_time, which is now by default")
	case r.Until-r.From > maxRangeDays*ledger.Day:
		return fault.Field("start_time", "must be at most %d days before end_time", maxRangeDays)
	}
	return nil
}

func microsOf(param string, at *timestamppb.Timestamp, otherwise int64) (int64, error) {
	if at == nil {
		return otherwise, nil
	}
	if !at.IsValid() || at.Seconds < 0 || at.AsTime().Year() > 9000 {
		return 0, fault.Field(param, "must be a time in the years from 1970 to 9000")
	}
	return at.AsTime().UnixMicro(), nil
}

var splits = map[string]ledger.Split{
	"key": ledger.ByKey, "group": ledger.ByGroup, "user": ledger.ByUser, "end_user": ledger.ByEndUser, "ip": ledger.ByIP, "model": ledger.ByModel,
}

func (r *report) setSplit(dim, otherwise string) error {
	if r.Split = splits[cmp.Or(dim, otherwise)]; r.Split == ledger.Together {
		return fault.Field("dim", "must be key, group, user, end_user, ip or model")
	}
	return nil
}

// setStep widens the range to whole steps.
func (r *report) setStep(seconds int64) error {
	const maxPoints = 1500
	if seconds < 0 || seconds%60 != 0 || seconds > maxRangeDays*ledger.Day/ledger.Second {
		return fault.Field("step_seconds", "must be a multiple of 60, from a minute to %d days", maxRangeDays)
	}
	r.Step = cmp.Or(seconds*ledger.Second, analytics.DefaultStep(r.Query, r.now))
	r.From, r.Until = ledger.Floor(r.From, r.Step), ledger.Ceil(r.Until, r.Step)
	if points := (r.Until - r.From) / r.Step; points > maxPoints {
		return fault.Field("step_seconds", "gives %d points, and must give at most %d", points, maxPoints)
	}
	return nil
}
