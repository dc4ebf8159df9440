package admission

import (
	"context"
	"errors"
	"sync/atomic"

	"github.com/weir-limits/weir/server/internal/base/fault"
	"github.com/weir-limits/weir/server/internal/base/merge"
	"github.com/weir-limits/weir/server/internal/core/meter"
)

// workspaceState is what a replica keeps of one workspace. Nothing in it is shared with another, so
// that one workspace's load does not hold up the rest.
type workspaceState struct {
	id string
	// calls merges the operations of each verb, since a call to Redis takes only one.
	calls    [meter.Reset + 1]merge.Merger[*meter.Op]
	routes   routeCache
	queue    queue
	rebuilds rebuilds
	// unmetered counts the times that usage has passed the meter by, and repaired how many of them a
	// reset has made up for.
	unmetered, repaired atomic.Int64
	// used says that the workspace has had traffic since the reaper last looked.
	used atomic.Bool
}

func (s *Service) workspace(id string) *workspaceState {
	if found, ok := s.workspaces.Load(id); ok {
		return found.(*workspaceState)
	}
	ws := &workspaceState{id: id}
	for verb := range ws.calls {
		ws.calls[verb] = merge.Merger[*meter.Op]{InFlight: 2, Batch: 256, Backlog: 20_000, Timeout: s.MeterTimeout,
			Run: func(ctx context.Context, ops []*meter.Op) error { return s.runOps(ctx, ws, ops) }}
	}
	ws.rebuilds.sums = merge.Merger[*baseJob]{InFlight: 2, Batch: 2000, Backlog: 20_000, Timeout: rebuildTimeout,
		Run: func(ctx context.Context, jobs []*baseJob) error { return s.sumBases(ctx, ws, jobs) }}
	found, _ := s.workspaces.LoadOrStore(id, ws)
	return found.(*workspaceState)
}

// runOps calls the meter. After an outage in which requests were let through, it first has the
// quotas rebuilt from the ledger.
func (s *Service) runOps(ctx context.Context, ws *workspaceState, ops []*meter.Op) error {
	if missed := ws.unmetered.Load(); missed > ws.repaired.Load() {
		if err := s.Meter.Do(ctx, ws.id, []*meter.Op{{Verb: meter.Reset}}); err != nil {
			return err
		}
		ws.repaired.Store(missed)
	}
	return s.Meter.Do(ctx, ws.id, ops)
}

// outage is the failure of a call that the meter did not answer.
type outage struct{ error }

func (o outage) Unwrap() error { return o.error }

func isOutage(err error) bool {
	_, found := errors.AsType[outage](err)
	return found
}

// meterError marks an error as an outage, unless it says what else went wrong.
func meterError(err error) error {
	if _, typed := errors.AsType[*fault.Error](err); typed || err == nil {
		return err
	}
	return outage{fault.Down("counter store", err)}
}

// do applies operations, merged with those of other callers.
func (ws *workspaceState) do(ops ...*meter.Op) error {
	if len(ops) == 0 {
		return nil
	}
	err := ws.calls[ops[0].Verb].Do(ops)
	if errors.Is(err, merge.ErrFull) {
		return fault.ErrOverloaded
	}
	return meterError(err)
}

// doAll is do for a caller to whom one failed operation is the failure of all.
func (ws *workspaceState) doAll(ops ...*meter.Op) error {
	err := ws.do(ops...)
	for i := 0; err == nil && i < len(ops); i++ {
		err = ops[i].Err
	}
	return err
}

// catchUp follows the meter's word that this replica's configuration is old. If there is nothing
// newer, the database has been restored from a backup, and the meter must forget what it knew.
func (s *Service) catchUp(ws *workspaceState, stale int64) error {
	if w := s.Catalog.Refresh().Workspace(ws.id); w.Version > stale || w.Err() != nil {
		return w.Err()
	}
	snapshot, err := s.Catalog.Sync()
	if w := snapshot.Workspace(ws.id); err != nil || w.Version > stale || w.Err() != nil {
		return fault.First(err, w.Err())
	}
	return ws.doAll(&meter.Op{Verb: meter.Reset})
}
