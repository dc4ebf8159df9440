// Package admission decides whether requests may run and records what they used. It joins the
// catalog, the policies, the meter and the ledger, and is the same code in both modes.
package admission

import (
	"context"
	"errors"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sync/singleflight"

	"github.com/weir-limits/weir/server/internal/catalog"
	"github.com/weir-limits/weir/server/internal/fault"
	"github.com/weir-limits/weir/server/internal/ledger"
	"github.com/weir-limits/weir/server/internal/merge"
	"github.com/weir-limits/weir/server/internal/meter"
)

// Config is what a Service is made of.
type Config struct {
	Catalog    *catalog.Catalog
	Meter      meter.Meter
	Ledger     *ledger.Ledger
	SigningKey []byte
	// MeterTimeout bounds each call to the meter, its wait for a turn included.
	MeterTimeout time.Duration
	// AllowOnOutage admits known keys, marked degraded, while the meter does not answer.
	AllowOnOutage bool
	// Observe, if set, is told of each event. It runs on the request path and must not block.
	Observe func(Event)
	// Alert, if set, is offered each alert, and offered it again later if it returns false. It runs
	// on the request path and must not block.
	Alert func(Alert) bool
	Log   *slog.Logger
}

// Service admits, settles and renews.
type Service struct {
	Config
	signer *signer
	spaces sync.Map
	alerts alertMemory
	// draining is closed when the replica stops holding calls in queues.
	draining  chan struct{}
	drainOnce sync.Once
}

// New returns a service. Leases end only while Run runs.
func New(config Config) *Service {
	s := &Service{Config: config, signer: newSigner(config.SigningKey), alerts: newAlertMemory(), draining: make(chan struct{})}
	config.Meter.OnFreed(func(workspace, counter string) {
		if found, ok := s.spaces.Load(workspace); ok {
			found.(*space).queue.wake(counter)
		}
	})
	return s
}

// space is what a replica keeps of one workspace. Nothing in it is shared with another, so that one
// workspace's load does not hold up the rest.
type space struct {
	id     string
	calls  merge.Merger[*meter.Op]
	routes atomic.Pointer[routeCache]
	queue  queue
	// routeHits and routeMisses count the look-ups in routes.
	routeHits, routeMisses atomic.Int64

	rebuilds singleflight.Group
	flushed  flushMark
	// unmetered counts the times that usage has passed the meter by, and repaired how many of them a
	// reset has made up for.
	unmetered, repaired atomic.Int64
	// used says that the workspace has had traffic since the reaper last looked.
	used atomic.Bool
}

func (s *Service) space(workspace string) *space {
	if found, ok := s.spaces.Load(workspace); ok {
		return found.(*space)
	}
	sp := &space{id: workspace}
	sp.calls = merge.Merger[*meter.Op]{InFlight: 2, Batch: 256, Backlog: 20_000, Timeout: s.MeterTimeout,
		Run: func(ctx context.Context, ops []*meter.Op) error { return s.runOps(ctx, sp, ops) }}
	found, _ := s.spaces.LoadOrStore(workspace, sp)
	return found.(*space)
}

// runOps calls the meter. After an outage in which requests were let through, it first has the
// quotas rebuilt from the ledger.
func (s *Service) runOps(ctx context.Context, sp *space, ops []*meter.Op) error {
	if missed := sp.unmetered.Load(); missed > sp.repaired.Load() {
		if err := s.Meter.Do(ctx, sp.id, []*meter.Op{{Verb: meter.Reset}}); err != nil {
			return err
		}
		sp.repaired.Store(missed)
	}
	return s.Meter.Do(ctx, sp.id, ops)
}

// do applies operations, merged with those of other callers.
func (sp *space) do(ops ...*meter.Op) error {
	err := sp.calls.Do(ops)
	if errors.Is(err, merge.ErrFull) {
		return fault.ErrOverloaded
	}
	return fault.Down("counter store", err)
}

// catchUp follows the meter's word that this replica's configuration is old. If there is nothing
// newer, the database has been restored from a backup, and the meter must forget what it knew.
func (s *Service) catchUp(sp *space, stale int64) error {
	if s.Catalog.Refresh().Workspace(sp.id).Version > stale {
		return nil
	}
	snapshot, err := s.Catalog.Sync()
	if err != nil || snapshot.Workspace(sp.id).Version > stale {
		return err
	}
	return sp.do(&meter.Op{Verb: meter.Reset})
}

// Drain answers every waiter, and later would-be waiters, with an error that sends them to another
// replica.
func (s *Service) Drain() { s.drainOnce.Do(func() { close(s.draining) }) }

// Waiting is how many calls the queues of this replica hold.
func (s *Service) Waiting() (count int64) {
	for _, sp := range s.spaces.Range {
		count += sp.(*space).queue.size.Load()
	}
	return count
}
