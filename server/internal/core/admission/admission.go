// Package admission decides whether requests may run and records what they used. It joins the
// catalog, the policies, the meter and the ledger, and is the same code in both modes.
package admission

import (
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/weir-limits/weir/server/internal/core/catalog"
	"github.com/weir-limits/weir/server/internal/core/identity"
	"github.com/weir-limits/weir/server/internal/core/ledger"
	"github.com/weir-limits/weir/server/internal/core/meter"
)

// Config is what a Service is made of.
type Config struct {
	Catalog    *catalog.Catalog
	Meter      meter.Meter
	Ledger     *ledger.Ledger
	SigningKey []byte
	Identity   *identity.Verifier
	// ProviderWait is the longest that a request waits for an identity provider's keys.
	ProviderWait time.Duration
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
	signer     *signer
	workspaces sync.Map
	rebuilds   atomic.Int64
	alerts     alertMemory
	// draining is closed when the replica stops holding calls in queues.
	draining  chan struct{}
	drainOnce sync.Once
}

// New returns a service. Leases end only while Run runs.
func New(config Config) *Service {
	s := &Service{Config: config, signer: newSigner(config.SigningKey), alerts: newAlertMemory(), draining: make(chan struct{})}
	config.Meter.OnFreed(func(workspace, scope string) {
		if found, ok := s.workspaces.Load(workspace); ok {
			found.(*workspaceState).queue.wake(scope)
		}
	})
	return s
}

// Rebuilds is how many bases of quotas this replica has summed from the ledger.
func (s *Service) Rebuilds() int64 { return s.rebuilds.Load() }

// Drain answers every waiter, and later would-be waiters, with an error that sends them to another
// replica.
func (s *Service) Drain() { s.drainOnce.Do(func() { close(s.draining) }) }

// Waiting is how many calls the queues of this replica hold.
func (s *Service) Waiting() (count int64) {
	for _, ws := range s.workspaces.Range {
		count += ws.(*workspaceState).queue.size.Load()
	}
	return count
}
