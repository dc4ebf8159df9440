package api

import (
	"cmp"
	"context"
	"net/http"
	"time"

	"connectrpc.com/connect"
	"google.golang.org/protobuf/types/known/timestamppb"

	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
	"github.com/weir-limits/weir/server/internal/base/fault"
	"github.com/weir-limits/weir/server/internal/config/reconcile"
	"github.com/weir-limits/weir/server/internal/config/warning"
	"github.com/weir-limits/weir/server/internal/core/auth"
	"github.com/weir-limits/weir/server/internal/core/catalog"
	"github.com/weir-limits/weir/server/internal/core/ledger"
	"github.com/weir-limits/weir/server/internal/report/simulate"
)

// These are for a simulation's max_seconds.
const (
	defaultSimulationSeconds = 60
	maxSimulationSeconds     = 600
)

type progressKey struct{}

// simulates gives a method the room and the time of a simulation. One that streams sends its progress.
func (a *API) simulates(m *Method) {
	m.MaxBody, m.workTime = maxConfigBody, maxSimulationSeconds*time.Second
	if !m.Descriptor.IsStreamingServer() {
		return
	}
	watch := func(ctx context.Context, request *weirv1.WatchSimulationRequest, stream *connect.ServerStream[weirv1.WatchSimulationResponse]) error {
		send := func(progress *weirv1.SimulationProgress) error {
			return stream.Send(&weirv1.WatchSimulationResponse{Progress: progress})
		}
		last, err := m.call(context.WithValue(ctx, progressKey{}, send), request)
		if err != nil {
			return a.rpcError(ctx, err)
		}
		return stream.Send(last.(*weirv1.WatchSimulationResponse))
	}
	m.rpc = func() http.Handler {
		return connect.NewServerStreamHandlerSimple(m.Procedure, watch, m.rpcOptions()...)
	}
}

func (a *API) watchSimulation(ctx context.Context, request *weirv1.WatchSimulationRequest) (*weirv1.WatchSimulationResponse, error) {
	if request.Simulation == nil {
		return nil, fault.Field("simulation", "is required")
	}
	result, err := a.simulateConfig(ctx, request.Simulation)
	return &weirv1.WatchSimulationResponse{Result: result}, err
}

func (a *API) simulateConfig(ctx context.Context, request *weirv1.SimulateConfigRequest) (*weirv1.SimulateConfigResponse, error) {
	page, pageErr := catalog.ParsePage(request.Limit, "")
	seconds := *cmp.Or(request.MaxSeconds, new(int32(defaultSimulationSeconds)))
	r, rangeErr := a.rangeOfSimulation(request)
	if err := fault.First(pageErr, fault.Range("max_seconds", seconds, 1, maxSimulationSeconds), rangeErr); err != nil {
		return nil, err
	}
	var warnings warning.List
	today, tx, err := a.Catalog.Propose(auth.From(ctx), func(tx *catalog.Tx) (err error) {
		warnings, err = propose(tx, request)
		return err
	})
	if err != nil {
		return nil, err
	}
	progress, watched := ctx.Value(progressKey{}).(func(*weirv1.SimulationProgress) error)
	if !watched {
		progress = func(*weirv1.SimulationProgress) error { return nil }
	}
	answer, err := a.Simulations.Run(ctx, simulate.Question{
		Today: today, Proposed: tx.Workspace, From: r.From, Until: r.Until, Listed: page.Size, Within: time.Duration(seconds) * time.Second, Progress: progress,
	})
	if err == nil {
		answer.Changes, answer.Warnings = int32(tx.Changes()), warnings
	}
	return answer, err
}

// rangeOfSimulation is that of a report, but a week long by default.
func (a *API) rangeOfSimulation(request *weirv1.SimulateConfigRequest) (r report, err error) {
	r.now = a.Catalog.Now()
	if err = r.setRange(request.StartTime, request.EndTime); err == nil && request.StartTime == nil {
		err = r.setRange(timestamppb.New(time.UnixMicro(max(0, r.Until-7*ledger.Day))), request.EndTime)
	}
	return r, err
}

// propose makes the write that a request proposes, with the handler that would make it for real.
func propose(tx *catalog.Tx, request *weirv1.SimulateConfigRequest) (warning.List, error) {
	var writes []func() (warning.List, error)
	if request.Config != nil {
		apply := &weirv1.ApplyConfigRequest{Config: request.Config, DryRun: true, Prune: request.Prune, PruneKeys: request.PruneKeys, Move: request.Move}
		writes = offer(writes, tx, apply, reconcile.Apply)
	} else if request.Prune || request.PruneKeys || request.Move {
		return nil, fault.Field("config", "is required with prune, prune_keys and move")
	}
	writes = offer(writes, tx, request.UpdateGroup, updateGroup)
	writes = offer(writes, tx, request.UpdateKey, updateKey)
	writes = offer(writes, tx, request.PutUser, putUser)
	writes = offer(writes, tx, request.PutEndUser, putEndUser)
	writes = offer(writes, tx, request.PutModel, putModel)
	if len(writes) != 1 {
		return nil, fault.Field("config", "or else exactly one of update_group, update_key, put_user, put_end_user and put_model must be given")
	}
	return writes[0]()
}

// offer adds a write to a list, if its request is given.
func offer[Req any, Res interface{ GetWarnings() warning.List }](
	writes []func() (warning.List, error), tx *catalog.Tx, request *Req, write func(*catalog.Tx, *Req) (Res, error),
) []func() (warning.List, error) {
	if request == nil {
		return writes
	}
	return append(writes, func() (warning.List, error) {
		response, err := write(tx, request)
		return response.GetWarnings(), err
	})
}
