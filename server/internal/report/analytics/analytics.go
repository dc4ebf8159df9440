// Package analytics counts what happens to requests in bounded memory, stores the counts, and
// reports on them together with the ledger.
package analytics

import (
	"cmp"
	"context"
	"crypto/rand"
	_ "embed"
	"errors"
	"log/slog"
	"sync"
	"time"

	"github.com/weir-limits/weir/server/internal/base/fault"
	"github.com/weir-limits/weir/server/internal/base/guard"
	"github.com/weir-limits/weir/server/internal/core/admission"
	"github.com/weir-limits/weir/server/internal/core/catalog"
	"github.com/weir-limits/weir/server/internal/core/ledger"
	"github.com/weir-limits/weir/server/internal/store"
)

//go:embed analytics.sql
var queryFile string

const (
	// MinRetention is the least time for which events may be kept.
	MinRetention = 24 * time.Hour
	// MinLedgerRetention is the least time for which the ledger's rows may be kept. A row must
	// outlive its reservation, which could otherwise be settled twice.
	MinLedgerRetention = admission.MaxReservationAge + 7*24*time.Hour

	// eventsJob owns the turns in which events are stored and pruned.
	eventsJob = "events"

	flushEvery   = time.Second
	flushTimeout = 10 * time.Second
	foldEvery    = 2 * time.Second
	// lookEvery is how often hourly jobs look at the clock.
	lookEvery = time.Second

	// maxReports bounds the memory of reports. Each of their queries also waits for a turn at the database.
	maxReports    = 4
	reportTimeout = time.Minute
)

// Config is what a Service works with.
type Config struct {
	DB     *store.DB
	Ledger *ledger.Ledger
	// Catalog gives the time and the workspaces.
	Catalog *catalog.Catalog
	// Retention is how long events are kept, and LedgerRetention the ledger's rows, 0 being for ever.
	Retention, LedgerRetention time.Duration
	Log                        *slog.Logger
}

// Service records events and answers reports.
type Service struct {
	Config
	queries store.Queries
	tally   *tally
	turns   *store.Turns

	searches    *searches
	patience    patience
	shortlists  kept[[]admission.Probe]
	modelsInUse kept[map[string][]string]

	// flushing guards the fields below it.
	flushing sync.Mutex
	// writer names this process, and written counts its batches that are known to be stored.
	writer  string
	written int64
	// unsent has the batches that follow those. One that may have been stored never changes, so it can
	// safely be sent again.
	unsent []string
}

// New returns a service. Run does its work.
func New(config Config) *Service {
	return &Service{
		Config: config, queries: config.DB.Queries(queryFile), tally: newTally(), turns: store.NewTurns(maxReports), writer: rand.Text(),
		searches: newSearches(), patience: usualPatience, shortlists: newKept[[]admission.Probe](), modelsInUse: newKept[map[string][]string](),
	}
}

// Observe counts an event. It does no I/O, and allocates only for the first event of a row.
func (s *Service) Observe(event admission.Event) { s.tally.add(&event) }

// InTurn runs a workspace's report once few enough others are running, and bounds its time.
func (s *Service) InTurn(ctx context.Context, workspace string, report func(context.Context) error) (err error) {
	ctx, cancel := context.WithTimeout(ctx, reportTimeout)
	defer cancel()
	waitErr := s.turns.Do(ctx, workspace, func() error {
		err = guard.Catch(func() error { return report(ctx) })
		return nil
	})
	return cmp.Or(err, fault.Down("database", waitErr))
}

// Run stores events, folds and partitions the ledger, and prunes both, until ctx ends. Then it stores what is left.
func (s *Service) Run(ctx context.Context) {
	flush := func(ctx context.Context) error {
		ctx, cancel := context.WithTimeout(ctx, flushTimeout)
		defer cancel()
		return s.flush(ctx, s.Catalog.Now())
	}
	var jobs sync.WaitGroup
	jobs.Go(func() {
		guard.Repeat(ctx, flushEvery, s.Log, "Cannot store events for now; they are kept in memory", flush)
	})
	jobs.Go(func() {
		guard.Repeat(ctx, foldEvery, s.Log, "Cannot fold the ledger for now", func(ctx context.Context) error { return s.Ledger.Fold(ctx, s.Catalog.Now()) })
	})
	jobs.Go(func() { s.hourly(ctx, "Cannot prune events or the ledger for now", s.prune) })
	jobs.Go(func() {
		s.hourly(ctx, "Cannot make the ledger's partitions for now; no row is refused for that", func(ctx context.Context, now time.Time) error {
			return s.Ledger.Partition(ctx, now, s.LedgerRetention)
		})
	})
	jobs.Wait()
	s.searches.stop()
	if err := guard.Catch(func() error { return flush(context.WithoutCancel(ctx)) }); err != nil {
		s.Log.Warn("The last events could not be stored, and are lost", "error", err)
	}
}

// hourly runs a job soon after the start, whenever the clock has moved by an hour, and a minute after
// it has failed.
func (s *Service) hourly(ctx context.Context, complaint string, job func(context.Context, time.Time) error) {
	var last time.Time
	var wait time.Duration
	var failure error
	guard.Repeat(ctx, lookEvery, s.Log, complaint, func(ctx context.Context) error {
		now := s.Catalog.Now()
		if now.Sub(last).Abs() < wait {
			return failure
		}
		last, wait = now, time.Hour
		if failure = guard.Catch(func() error { return job(ctx, now) }); failure != nil {
			wait = time.Minute
		}
		if errors.Is(failure, ledger.ErrBusy) {
			failure = nil
		}
		return failure
	})
}

func (s *Service) prune(ctx context.Context, now time.Time) error {
	before := ledger.Floor(max(0, now.Add(-s.Retention).UnixMicro()), ledger.Minute)
	for w := range s.Catalog.Snapshot().Workspaces() {
		if err := s.DB.Drain(ctx, eventsJob, s.queries.Get("drop_events"), w.ID, before); err != nil {
			return err
		}
	}
	if err := s.DB.Drain(ctx, eventsJob, s.queries.Get("drop_writers"), before); err != nil || s.LedgerRetention == 0 {
		return err
	}
	var lasting []ledger.Lasting
	for w := range s.Catalog.Snapshot().Workspaces() {
		endUsers, addresses := w.HasTotalsPerSubject()
		lasting = append(lasting, ledger.Lasting{Workspace: w.ID, EndUsers: endUsers, Addresses: addresses})
	}
	return s.Ledger.Prune(ctx, now, s.LedgerRetention, lasting...)
}
