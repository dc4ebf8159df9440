// Package webhook delivers billing events and alerts, signed and at least once. Everything that is
// still to be sent is in SQL, where any replica can claim it.
package webhook

import (
	"context"
	_ "embed"
	"log/slog"
	"net/netip"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/time/rate"

	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
	"github.com/weir-limits/weir/server/internal/base/guard"
	"github.com/weir-limits/weir/server/internal/core/admission"
	"github.com/weir-limits/weir/server/internal/core/catalog"
	"github.com/weir-limits/weir/server/internal/core/ledger"
	"github.com/weir-limits/weir/server/internal/store"
)

//go:embed webhook.sql
var queryFile string

const (
	sqlTimeout = 10 * time.Second
	// everyone owns the turns of work that is for no one workspace.
	everyone = ""
	// stopGrace is how long attempts get to finish when the replica stops.
	stopGrace = 2 * time.Second
)

// Result is how an attempt ended.
type Result string

// The results.
const (
	Delivered Result = "delivered"
	Retried   Result = "retried"
	GaveUp    Result = "failed"
)

// Config is what a Service is made of.
type Config struct {
	DB      *store.DB
	Catalog *catalog.Catalog
	Ledger  *ledger.Ledger
	// Allow has the networks that may be called although they are not public.
	Allow []netip.Prefix
	// Attempted is told how each attempt ended.
	Attempted func(weirv1.DeliveryType, Result)
	Log       *slog.Logger
}

// Service makes, sends and lists deliveries.
type Service struct {
	Config
	queries store.Queries
	sender  *sender

	// alerts have been raised and are not yet in SQL. unsaved were taken from there, and belong to
	// whoever is saving them.
	alerts  chan admission.Alert
	unsaved []admission.Alert

	// stirred says that this replica has made or ended work since the dispatcher last looked.
	stirred atomic.Bool
	// oldest is when the oldest unfinished delivery was made, in Unix milliseconds, or 0.
	oldest atomic.Int64

	sqlWarning, bugWarning, retryWarning, giveUpWarning rate.Sometimes
}

// New returns a service. It sends only while Run runs.
func New(config Config) *Service {
	s := &Service{Config: config, queries: config.DB.Queries(queryFile), sender: newSender(config.Allow),
		alerts: make(chan admission.Alert, maxUnsavedAlerts)}
	for _, warning := range []*rate.Sometimes{&s.sqlWarning, &s.bugWarning, &s.retryWarning, &s.giveUpWarning} {
		warning.Interval = time.Minute
	}
	return s
}

// Run saves alerts and sends deliveries until ctx ends.
func (s *Service) Run(ctx context.Context) {
	var running sync.WaitGroup
	running.Go(func() { s.keepSavingAlerts(ctx) })
	running.Go(func() { s.dispatch(ctx) })
	running.Wait()
	s.sender.close()
}

// Lag is the age of the oldest delivery that is still being tried, on any replica.
func (s *Service) Lag() time.Duration {
	oldest := s.oldest.Load()
	if oldest == 0 {
		return 0
	}
	return time.Duration(max(0, s.now()-oldest)) * time.Millisecond
}

func (s *Service) now() int64 { return s.Catalog.Now().UnixMilli() }

// inTurn runs background work on the database in a workspace's turn, and reports whether it succeeded.
// Such work is always tried again, so its failure is only logged.
func (s *Service) inTurn(ctx context.Context, workspace string, work func(context.Context) error) bool {
	err := s.DB.InTurn(ctx, store.Webhooks, workspace, func() error {
		bounded, cancel := context.WithTimeout(ctx, sqlTimeout)
		defer cancel()
		return work(bounded)
	})
	if guard.IsBug(err) {
		s.logBug(err)
	} else if err != nil && ctx.Err() == nil {
		s.sqlWarning.Do(func() { s.Log.Warn("Webhooks are held up by the database", "error", err) })
	}
	return err == nil
}

// contain runs work, and reports whether it ended without a panic.
func (s *Service) contain(work func()) bool {
	err := guard.Catch(func() error { work(); return nil })
	if err != nil {
		s.logBug(err)
	}
	return err == nil
}

func (s *Service) logBug(err error) {
	s.bugWarning.Do(func() { s.Log.Error("A webhook met a fault in Weir", "error", err) })
}

// outlive returns a context that ends some time after ctx does.
func outlive(ctx context.Context, by time.Duration) (context.Context, context.CancelFunc) {
	longer, cancel := context.WithCancel(context.WithoutCancel(ctx))
	stop := context.AfterFunc(ctx, func() { time.AfterFunc(by, cancel) })
	return longer, func() { stop(); cancel() }
}

// pause waits, and reports whether ctx is still live.
func pause(ctx context.Context, d time.Duration) bool {
	select {
	case <-time.After(d):
		return true
	case <-ctx.Done():
		return false
	}
}
